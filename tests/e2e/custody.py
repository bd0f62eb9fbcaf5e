"""A market in which the buyer's gate holds its key, and a client of the gate's tools."""

import json
from types import SimpleNamespace

from market import MANDATE, Market
from rpc import request

from parties.identity import Identity
from peer import jose

TOOLS = "http://atn-gate.internal/mcp"


class Custody(Market):
    def __init__(self, lab, api, mandate=None, buyer=None, **policy):
        self.api, self.me = api, buyer or Identity()
        held = {"key": lab.write("deals.jwk", self.me.key.export()), **(mandate or {})}
        dids = self.me, Identity(jose.new_key("ES256"))
        super().__init__(lab, api, dids=dids, mandate=MANDATE | held, **policy)
        self.url, self.said = self.buyer.url, ""

    def attempt(self, tool, **arguments):
        message = request("tools/call", name=tool, arguments=arguments)
        reply = self.gate.client.post(TOOLS, json=message)
        self.said += reply.text
        result = reply.json()["result"]
        report = json.loads(result["content"][0]["text"])
        assert result["isError"] == ("error" in report)
        return report

    def use(self, tool, **arguments):
        report = self.attempt(tool, **arguments)
        assert "error" not in report, report
        return report

    def refuses(self, code, mentioning, tool, **arguments):
        """Nothing is posted to the seller."""
        before = len(self.bodies())
        report = self.attempt(tool, **arguments)
        assert (report.get("error"), self.bodies()[before:]) == (code, []), report
        assert mentioning in report["reason"]
        return report

    def start(self, **more):
        """The seller's methods take what this returns, and `named` is the tools' argument."""
        if self.api == "a2cn":
            more = {"deal_type": "saas_renewal", **more}
            name, opened = "session_id", self.use("a2cn_start_session", endpoint=self.url, **more)
        else:
            name, opened = "negotiation_id", self.use("oap_open_negotiation", endpoint=self.url)
        return SimpleNamespace(id=opened[name], named={name: opened[name]})


def theirs(report):
    return report["from_the_other_side"]["content"]
