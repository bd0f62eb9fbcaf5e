"""The gate before a seller that hosts A2CN, whose commitments leave in its replies."""

import pytest
from market import (
    CAP,
    LARGE,
    MANDATE,
    PAYMENT,
    SMALL,
    Market,
    assert_beyond,
    assert_no_figures,
    assert_stopped,
    assert_violates,
    logged,
    passed,
    waiting,
)

from parties.a2cn_parties import Buyer
from parties.identity import Identity


@pytest.fixture(params=["0.2", "0.3"])
def market(lab, request):
    market = Market(lab, "a2cn", "seller")
    market.buyer.version = request.param
    return market


def assert_withheld(reply):
    assert "ATN-Denied" in reply.headers, reply.text
    assert "_signature" not in reply.text
    assert "COMPLETED" not in reply.text
    assert_no_figures(reply.text)


def test_a_buyers_offer_is_not_bound_by_the_sellers_mandate(market):
    deal = market.offered(10 * CAP)
    assert market.bodies()[-1] == deal.session.acts[0]
    assert waiting(market.gate) == []


def test_an_acceptance_beyond_the_mandate_shows_in_no_listing_state_or_record(market):
    deal = market.offered(CAP + 1)
    market.seller.accept(deal)
    for route in ("messages", "", "audit"):
        assert_beyond(reply := deal.call(route))
        assert_withheld(reply)
    assert_withheld(deal.call("record"))
    assert not market.gate.events("agreement")


def test_an_acceptance_within_the_mandate_shows_in_state_listing_and_record(market):
    deal = market.offered()
    market.seller.accept(deal)
    assert passed(deal.call())["state"] == "COMPLETED"
    assert logged(market.gate, "commitment")[0]["amount"] == "500.00 USD"
    passed(deal.refresh())
    assert passed(deal.call("record")) == logged(market.gate, "agreement")[0]["record"]


def test_a_buyer_may_fetch_the_record_without_listing_the_acceptance(market):
    deal = market.offered()
    market.seller.accept(deal)
    assert passed(deal.call())["state"] == "COMPLETED"
    assert passed(deal.call("record")) == market.seller.sessions[deal.id].record()


def test_one_approval_covers_an_acceptance_in_all_its_forms(market):
    deal = market.offered(LARGE)
    market.seller.accept(deal)
    for route in ("", "messages", "record"):
        assert_withheld(deal.call(route))
    (question,) = waiting(market.gate)
    market.person.approve(market.gate, question)
    for route in ("", "messages", "record"):
        passed(deal.call(route))


@pytest.mark.parametrize("status", [200, 409])
def test_a_counteroffer_is_judged_wherever_it_stands_in_a_reply(market, status):
    def answer(exchange):
        session = market.seller.sessions[deal.id]
        session.acts.append(exchange.json())
        exchange.reply({"more": [{"next": market.seller.offer(deal, CAP + 1)}]}, status)

    deal = market.buyer.open()
    market.server.answer = answer
    assert_withheld(deal.offer(SMALL))


def test_a_reply_that_says_completed_is_an_acceptance(market):
    small, large = market.buyer.open(), market.buyer.open()
    market.seller.rewrite = lambda state: state | {"state": "COMPLETED"}
    assert_beyond(large.offer(CAP + 1))
    assert passed(small.offer(SMALL))["state"] == "COMPLETED"


def test_the_sellers_act_is_held_to_the_protocol_and_must_be_priced(market):
    for total, members, code in [
        (SMALL, {"sequence_number": 5}, "SEQUENCE_ERROR"),
        (SMALL, {"sender_verification_method": Identity().method}, "INVALID_SIGNATURE"),
        (-1, {}, "MANDATE_INVALID"),
        ("100", {}, "MANDATE_INVALID"),
    ]:
        deal = market.offered()
        market.seller.offer(deal, total, **members)
        assert_withheld(reply := deal.refresh())
        assert reply.json()["error"]["code"] == code


def test_an_offer_that_was_withheld_cannot_be_accepted(market):
    deal = market.offered()
    deal.session.acts.append(market.seller.offer(deal, CAP + 1))
    assert_withheld(deal.refresh())
    with market.unheard():
        assert_stopped(deal.accept(), "protocol_violation")


def test_a_reply_that_cannot_be_read_or_commits_outside_a_session_is_withheld(market):
    deal = market.offered()
    offer = market.seller.offer(deal, CAP + 1)
    market.seller.rewrite = lambda ack: ack | {"opening_offer": offer}
    assert_withheld(market.buyer.call("/sessions", market.buyer.init()))
    market.server.answer = lambda exchange: exchange.reply(repr(offer).encode())
    assert_withheld(deal.refresh())


def test_a_bearer_token_works_once(market):
    deal, token = market.buyer.open(), market.buyer.token()
    passed(deal.call(token=token))
    market.gate.restart()
    with market.unheard():
        assert_violates(deal.call(token=token), "INVALID_JWT", "used before")


def test_a_sellers_open_offer_stops_counting_when_it_runs_out(lab):
    market = Market(lab, "a2cn", "seller", clock=True, mandate=MANDATE | {"max_total": "1000.00"})
    market.countered(90_000)
    deal = market.offered()
    market.seller.offer(deal, 90_000)
    assert_beyond(deal.refresh())
    market.clock.step(1800)
    market.agreed(90_000)


def test_without_a_public_route_a_buyer_needs_a_session(lab):
    market = Market(lab, "a2cn", "seller", peer={})
    stranger = Buyer(market.buyer.me, market.buyer.host, lab.direct("b"), "")
    with market.unheard():
        reply = stranger.call("/sessions", stranger.init())
    assert (reply.status_code, reply.headers["ATN-Denied"]) == (401, "session_required")
    assert "session_required" in reply.json()["error"]["message"]


def test_a_peers_deal_is_not_found_by_a_caller_without_its_session(lab):
    public = {"public": ["/{rest...}"]}
    market = Market(lab, "a2cn", "seller", peer={}, agent=public, capabilities=[PAYMENT])
    deal = market.countered()
    market.buyer.client, market.buyer.url = lab.direct("b"), ""
    with market.unheard():
        assert_violates(deal.accept(), "SESSION_NOT_FOUND")
    market.agreed()
