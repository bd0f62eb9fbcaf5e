"""What each provider is sent, and what its calls are charged. The cases are in tests/models."""

import json
import re

import pytest
import yaml
from checks import assert_refused

from lab.gate import ROOT
from lab.provider import sse

FILES = sorted((ROOT / "tests/models").glob("*.yaml"))


def cases():
    for file in FILES:
        defaults, named = yaml.safe_load_all(file.read_text())
        for name, case in named.items():
            yield pytest.param(defaults | case, id=f"{file.stem}: {name}")


def expand(value):
    if isinstance(value, list):
        return [expand(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "repeat" in value:
        return value["repeat"][0] * value["repeat"][1]
    return {name: expand(member) for name, member in value.items()}


@pytest.mark.parametrize("case", list(cases()))
def test_a_call_is_sent_and_charged_as_its_provider_needs(lab, case):
    case, status = expand(case), case.get("reply_status", 200)

    def answer(exchange):
        if "events" in case:
            exchange.stream(map(sse, case["events"]))
        else:
            exchange.reply(case.get("reply", {}), status, case.get("reply_headers"))

    server = lab.server(answer, tls=True)
    at = f"{case['to']}:{server.port}"
    budget = case.get("budget", {"max_cost_usd": 2})
    rules = {case.get("via", "models"): [{"to": at, **case.get("rule", {})}]}
    gate = lab.gate(egress={**rules, "budget": budget})
    body = json.dumps(case["body"], separators=(",", ":")).encode()
    reply = gate.client.post(
        f"https://{at}{case['path']}", content=body, headers=case.get("headers")
    )
    if "refused" in case:
        assert_refused(reply, case["refused"])
        assert server.connections == 0
        return

    assert reply.status_code == status, reply.text
    assert "atn-gate" not in reply.text
    [seen], settled = server.seen, gate.events("settled")
    if case.get("sent") == "unchanged":
        assert seen.body == body
    elif "sent" in case:
        assert {name: seen.json().get(name) for name in case["sent"]} == case["sent"]
    if "tokens" in case:
        assert sum(event["tokens"] for event in settled) == case["tokens"]
    if "usd" in case:
        assert [event["cost_usd"] for event in settled] == [case["usd"]]
    if "reserves" in case:
        assert case["reserves"][0] <= settled[0]["reserved_usd"] <= case["reserves"][1]
    notices = gate.events("notice") + gate.events("unmetered")
    assert sorted(event["reason"] for event in notices) == case.get("notices", [])


def test_every_provider_has_its_cases():
    table = (ROOT / "src/wire/model/providers.rs").read_text()
    providers = re.findall(r'name: "([a-z-]+)",\s+hosts:', table)
    assert sorted([*providers, "relay"]) == sorted(file.stem for file in FILES)
