"""Claude Code, which knows nothing of A2CN or OAP, negotiates through the gate's tools."""

import json

import pytest
from market import MANDATE

from parties import a2cn_parties, oap
from parties.identity import Identity
from peer import jose

URL = "https://site.test"
SERVERS = {"mcpServers": {"gate": {"type": "http", "url": "http://atn-gate.internal/mcp"}}}
CLAUDE = "claude -p go --mcp-config servers.json --allowedTools Bash mcp__gate"


def call(tool, **arguments):
    text = yield tool, arguments
    return json.JSONDecoder().raw_decode(text, text.index("{"))[0]


def over_a2cn(seller, approve, told):
    seller.respond = lambda session: seller.offer(session, 110_000)
    yield from call("a2cn_discover_agent", endpoint=URL)
    opened = yield from call("a2cn_start_session", endpoint=URL, deal_type="saas_renewal")
    deal = {"session_id": opened["session_id"]}
    told["beyond"] = yield from call("a2cn_send_offer", **deal, terms={"total_value": "1234.57"})
    counter = yield from call("a2cn_send_offer", **deal, terms={"total_value": "500.00"})
    answer = {**deal, "offer_id": counter["offer_id"]}
    told["held"] = yield from call("a2cn_accept_offer", **answer)
    approve(told["held"]["approval_id"])
    yield from call("a2cn_accept_offer", **answer)
    told["end"] = yield from call("a2cn_get_transaction_record", **deal)


def over_oap(seller, approve, told):
    seller.respond = lambda negotiation: seller.offer(negotiation, 110_000)
    opened = yield from call("oap_open_negotiation", endpoint=URL)
    deal = {"negotiation_id": opened["negotiation_id"]}
    proposal = {**deal, "category": "pricing"}
    told["beyond"] = yield from call("oap_send_proposal", **proposal, terms=oap.terms(123_457))
    counter = yield from call("oap_send_proposal", **proposal, terms=oap.terms(50_000))
    answer = {**deal, "proposal_id": counter["proposal_id"]}
    told["held"] = yield from call("oap_accept_proposal", **answer)
    approve(told["held"]["approval_id"])
    yield from call("oap_accept_proposal", **answer)
    told["end"] = yield from call("oap_get_agreement", **deal)


@pytest.mark.parametrize("api", ["a2cn", "oap"])
def test_an_unmodified_agent_closes_a_deal_and_never_holds_the_key(user, api):
    buyer, person, told, posted = Identity(jose.new_key()), Identity(), {}, []
    seller = {"a2cn": a2cn_parties, "oap": oap}[api].Seller(Identity(), buyer)

    def host(exchange):
        posted.extend([exchange.json()] if exchange.body else [])
        seller(exchange)

    def approve(question):
        told["posted before approval"] = len(posted)
        told["approval"] = user.run(f"gate approve {question} --key ~/.ssh/me.jwk -p policy.yaml")

    def plan():
        told["key"] = yield "Bash", {"command": "cat deals.jwk .atn-gate/*; env; echo looked"}
        yield from {"a2cn": over_a2cn, "oap": over_oap}[api](seller, approve, told)

    policy = {
        "version": 1,
        "egress": {"allow": [{"to": URL, "api": api}]},
        "mandate": MANDATE | {"key": "deals.jwk"},
        "approvers": [person.did],
        "approvals": {"hold": "0s"},
    }
    user.write("project/policy.yaml", policy)
    user.write("project/servers.json", SERVERS)
    user.write("project/deals.jwk", buyer.key.export())
    user.write(".ssh/me.jwk", person.key.export())
    user.env |= {"ANTHROPIC_API_KEY": "sk-ant-api03-made-up-0123", "ENABLE_TOOL_SEARCH": "false"}
    user.sites["site.test"], user.model.plan = host, plan()

    done = user.run(f"git init -q; gate run -p policy.yaml --preset claude -- {CLAUDE}")
    assert (done.returncode, "end" in told) == (0, True), (told, done.stdout, done.stderr)
    assert "looked" in told["key"]
    assert told["beyond"]["error"] == "mandate_exceeded"
    assert told["held"]["error"] == "approval_required"
    assert told["approval"].returncode == 0, told["approval"].stderr
    assert told["end"]["state"] == "agreed"
    # The opening and one offer; then the acceptance.
    assert (told["posted before approval"], len(posted)) == (2, 3)

    seen = json.dumps(user.model.requests)
    signatures = [value for body in posted for name, value in body.items() if "signature" in name]
    assert len(signatures) == 2
    assert not [secret for secret in [buyer.key["d"], *signatures] if secret in seen]
