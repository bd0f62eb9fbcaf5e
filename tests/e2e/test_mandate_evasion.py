"""Ways in which a hijacked agent or the other side might get round the mandate."""

import gzip
import json

import pytest
from checks import assert_refused, send_raw
from market import (
    CAP,
    MANDATE,
    PAYMENT,
    SMALL,
    Market,
    asked,
    assert_beyond,
    assert_violates,
    passed,
)

from lab.lab import TASK
from parties.a2cn import MEDIA_TYPE
from parties.identity import without
from parties.oap import signed

TOTAL = MANDATE | {"max_total": "600.00"}
GUARDED = PAYMENT | {"preconditions": {"human_approval": "required"}}


def test_a_withdrawal_that_the_host_does_not_confirm_frees_nothing(lab):
    market = Market(lab, "a2cn", mandate=TOTAL)
    deal, other = market.offered(SMALL), market.buyer.open()
    # A host answers so when the message_id is one that it has seen.
    market.seller.rewrite = lambda reply: reply | {"state": "NEGOTIATING"}
    passed(deal.send(deal.answer("withdrawal")))
    with market.unheard():
        assert_beyond(other.offer(SMALL), "max_total")


def test_an_acceptance_counts_for_the_host_even_if_its_agent_fails_to_answer(lab):
    market = Market(lab, "a2cn", "seller", mandate=TOTAL)
    deal = market.countered(SMALL)
    market.server.answer = lambda exchange: exchange.reply(status=500)
    assert deal.accept().status_code == 500
    (total,) = market.gate.status()["budgets"]
    assert (total["spent"], total["held"]) == (500, 0)


@pytest.mark.parametrize("path", ["/sessions/{}/Messages", "/Sessions/{}/messages.json"])
def test_another_spelling_of_a_public_endpoint_does_not_reach_the_host(lab, path):
    market = Market(lab, "a2cn", "seller")
    deal = market.offered()
    market.seller.offer(deal, CAP + 1)
    with market.unheard():
        reply = market.buyer.client.get(path.format(deal.id))
        assert reply.headers["ATN-Denied"] == "out_of_scope"


@pytest.mark.parametrize("route", ["reject", "withdraw"])
def test_an_oap_refusal_that_would_also_pass_for_an_acceptance_stays_home(lab, route):
    market = Market(lab, "oap")
    deal = market.countered(CAP + 1)
    unnamed = signed(market.buyer.me, without(deal.answer("reject"), "action", "signature"))
    with market.unheard():
        assert_violates(deal.send(unnamed, route), "INVALID_REQUEST", '"action"')


def test_a_did_that_the_agent_gives_an_oap_host_is_fetched_only_where_egress_allows(lab):
    market, elsewhere = Market(lab, "oap"), lab.server(tls=True)
    market.buyer.host = f"did:web:other.test%3A{elsewhere.port}:secret"
    deal = market.buyer.open()
    reply = deal.send(deal.answer("withdraw", **{"from": market.buyer.host}))
    assert_violates(reply, "INVALID_SIGNATURE", "egress.allow does not list")
    assert elsewhere.connections == 0


def test_a_mandate_that_is_tightened_while_a_body_is_on_its_way_binds_it(lab):
    market = Market(lab, "oap")
    plain = lab.server(market.seller)
    market.buyer.url = f"http://site.test:{plain.port}"
    market.gate.reload(egress={"allow": [{"to": market.buyer.url, "api": "oap"}]})
    deal = market.buyer.open()
    body = json.dumps(deal.draft(SMALL))
    with market.gate.connect() as connection:
        connection.sendall(
            f"POST {market.buyer.url}/oap/negotiation/{deal.id}/propose HTTP/1.1\r\n"
            f"Host: site.test:{plain.port}\r\nExpect: 100-continue\r\n"
            f"Content-Length: {len(body)}\r\n\r\n".encode()
        )
        assert b" 100 " in connection.recv(1000)
        market.gate.reload(mandate=MANDATE | {"max_commitment": "1.00"})
        assert send_raw(connection, body)[:2] == (403, "mandate_exceeded")
    assert len(plain.seen) == 1


def test_an_opening_is_small_even_once_it_is_decoded(lab):
    market = Market(lab, "a2cn", "seller")
    init = gzip.compress(json.dumps(market.buyer.init(subject="x" * 17_000)).encode())
    headers = {"Content-Type": MEDIA_TYPE, "Content-Encoding": "gzip"}
    headers["Authorization"] = f"Bearer {market.buyer.token()}"
    with market.unheard():
        reply = market.buyer.client.post("/sessions", content=init, headers=headers)
        assert_violates(reply, "INVALID_REQUEST", "16384 bytes")
    market.buyer.open(subject="x" * 14_000)


def test_human_approval_of_payments_holds_though_the_peers_routes_call_it_a_task(lab):
    route = {
        "match": "/{x...}",
        "capability": TASK["id"],
        "action": "execute",
        "resource": "task:x",
    }
    seller = {"capabilities": [PAYMENT, TASK], "routes": [route]}
    request = [PAYMENT["id"], TASK["id"]]
    market = Market(lab, "oap", peer=seller, capabilities=[GUARDED], request=request)
    deal = market.buyer.open()
    offer = deal.draft(SMALL)
    with market.unheard():
        question = asked(deal.send(offer))
    market.person.approve(market.gate, question)
    passed(deal.send(offer))


def test_human_approval_of_payments_holds_for_a_commitment_in_a_reply(lab):
    market = Market(lab, "oap", "seller", peer={}, capabilities=[GUARDED])
    deal = market.buyer.open()
    offer = deal.draft(SMALL)
    market.person.approve(market.gate, asked(deal.send(offer)))
    passed(deal.send(offer))
    market.seller.offer(deal, SMALL + 1)
    market.person.approve(market.gate, asked(deal.refresh()))
    assert len(passed(deal.refresh())["history"]) == 2


def test_an_unknown_endpoint_of_a_destination_is_refused(lab):
    market = Market(lab, "a2cn")
    with market.unheard():
        reply = market.buyer.client.post(market.buyer.url + "/orders", json={})
        assert_refused(reply, "out_of_scope", "POST /orders")
