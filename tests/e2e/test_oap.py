"""OAP's state machine and Agreement, under our profile of RFC 0002."""

import json

import pytest
from market import (
    CAP,
    MANDATE,
    SMALL,
    Market,
    assert_beyond,
    assert_log_sound,
    assert_stopped,
    assert_violates,
    logged,
    passed,
    verify,
)

from parties import oap
from parties.identity import Identity, without


@pytest.fixture(params=["buyer", "seller"])
def market(lab, request):
    return Market(lab, "oap", request.param)


def test_the_agreement_is_logged_and_verifies(lab, market):
    agreement = passed(market.countered().accept())
    (line,) = logged(market.gate, "agreement")
    assert line["agreement"] == agreement
    assert verify(lab, line)["valid"]
    assert not verify(lab, agreement | {"terms": oap.terms(1000)})["valid"]
    one = without(agreement["signatures"], market.seller.me.did)
    assert not verify(lab, agreement | {"signatures": one})["valid"]
    proposal = market.bodies()[1]
    assert verify(lab, proposal)["valid"]
    assert not verify(lab, proposal | {"round": 2})["valid"]


def test_the_host_accepts_a_first_proposal_and_the_buyer_countersigns(market):
    deal = market.offered()
    draft = market.seller.accept(deal)
    assert passed(deal.refresh())["agreement"] == draft
    assert not market.gate.events("agreement")
    with market.unheard():
        assert_violates(deal.send(deal.answer("withdraw")), "SESSION_WRONG_STATE")
    whole = passed(deal.accept())
    assert logged(market.gate, "agreement")[0]["agreement"] == whole


def test_proposals_take_turns_rise_in_round_and_name_the_one_before(market):
    deal = market.countered()
    first = deal.negotiation.proposals[0]["proposal_id"]
    with market.unheard():
        for members in (
            {"round": 2},
            {"round": 1},
            {"previous_proposal_id": first},
            {"previous_proposal_id": None},
            {"proposal_id": first},
        ):
            assert_violates(deal.offer(SMALL, **members), "SEQUENCE_ERROR")
        assert_violates(deal.offer(SMALL, negotiation_id="other"), "SESSION_ID_MISMATCH")
        assert_violates(deal.offer(SMALL, to=Identity().did), "UNAUTHORIZED_SENDER")
        assert_violates(deal.accept(proposal_id=first), "OFFER_HASH_MISMATCH")
        assert_violates(deal.accept(proposal_id="unseen"), "OFFER_HASH_MISMATCH")
    passed(deal.offer(SMALL, round=7))
    with market.unheard():
        assert_violates(deal.offer(SMALL), "NOT_YOUR_TURN")
        assert_violates(deal.accept(), "NOT_YOUR_TURN")


def test_the_longest_negotiation_can_be_accepted_but_not_prolonged(lab):
    market = Market(lab, "oap")
    deal = market.offered()
    hosted = market.seller.negotiations[deal.id]
    for _ in range(249):
        market.seller.offer(deal, SMALL)
        # Only the news, so that the test stays quick.
        market.seller.rewrite = lambda reply: reply | {"history": hosted.proposals[-1:]}
        passed(deal.refresh())
        passed(deal.offer(SMALL))
    market.seller.offer(deal, SMALL)
    market.seller.rewrite = lambda reply: reply
    assert len(passed(deal.refresh())["history"]) == 500
    with market.unheard():
        assert_violates(deal.offer(SMALL), "ROUND_LIMIT_EXCEEDED")
    passed(deal.accept())


def test_acceptance_rejection_and_withdrawal_are_final(market):
    for action in ("accept", "reject", "withdraw"):
        deal = market.countered()
        passed(deal.send(deal.answer(action)))
        with market.unheard():
            assert_violates(deal.offer(SMALL), "SESSION_WRONG_STATE")
            for later in ("accept", "reject", "withdraw"):
                assert_violates(deal.send(deal.answer(later)), "SESSION_WRONG_STATE")
        assert passed(deal.refresh())["state"].startswith(action.upper())


def test_an_end_that_the_host_reports_is_final(market):
    for state in ("REJECTED", "WITHDRAWN", "EXPIRED"):
        deal = market.countered()
        market.seller.negotiations[deal.id].state = state
        passed(deal.refresh())
        with market.unheard():
            assert_violates(deal.accept(), "SESSION_WRONG_STATE")


@pytest.mark.parametrize("side", ["buyer", "seller"])
def test_a_negotiation_expires_with_its_latest_proposal(lab, side):
    market = Market(lab, "oap", side, clock=True)
    deal, fresh = market.countered(), market.buyer.open()
    stale = fresh.draft(SMALL)
    market.clock.step(1800)
    with market.unheard():
        for reply in (deal.accept(), deal.offer(SMALL), fresh.send(stale)):
            assert_violates(reply, "OFFER_EXPIRED")
    passed(fresh.offer(SMALL))


@pytest.mark.parametrize(
    ("total", "grace"), [({}, 86_400), ({"max_total": "5000.00", "per": "1h"}, 3600)]
)
def test_an_agreement_is_not_countersigned_long_after_its_proposal_expired(lab, total, grace):
    market = Market(lab, "oap", clock=True, mandate=MANDATE | total)
    timely, late = market.offered(), market.offered()
    for deal in (timely, late):
        market.seller.accept(deal)
    market.clock.step(grace)
    passed(timely.refresh())
    passed(timely.accept())
    market.clock.step(1800)
    passed(late.refresh())
    with market.unheard():
        assert_violates(late.accept(), "OFFER_EXPIRED")


def test_a_guest_may_be_late_to_countersign_what_our_agent_accepted(lab):
    market = Market(lab, "oap", "seller", clock=True)
    deal = market.offered()
    market.seller.accept(deal)
    passed(deal.refresh())
    market.clock.step(86_400 + 1800)
    passed(deal.accept())


def test_a_message_needs_its_senders_signature_and_its_own_endpoint(market):
    deal, impostor = market.countered(), Identity(did=market.buyer.me.did)
    with market.unheard():
        for message in (
            deal.draft(SMALL) | {"terms": oap.terms(1000)},
            without(deal.draft(SMALL), "signature"),
            deal.negotiation.proposal(impostor, SMALL),
            oap.signed(impostor, without(deal.answer("withdraw"), "signature")),
        ):
            assert_violates(deal.send(message), "INVALID_SIGNATURE")
        outsider = deal.negotiation.proposal(Identity(), SMALL)
        assert_violates(deal.send(outsider), "UNAUTHORIZED_SENDER")
        assert_violates(deal.send(deal.answer("reject"), "accept"), "INVALID_REQUEST")
        assert_violates(deal.send(deal.draft(CAP + 1), "reject"), "INVALID_REQUEST")
        assert_violates(deal.buyer.call("unknown/propose", deal.draft(SMALL)), "SESSION_NOT_FOUND")
        assert_stopped(deal.send(deal.draft(SMALL), "haggle"), "out_of_scope")
    passed(deal.accept())


def test_a_draft_agreement_must_be_the_accepted_proposals(market):
    deal, me = market.countered(), market.buyer.me
    draft = deal.negotiation.draft_agreement
    with market.unheard():
        for agreement, code in [
            (draft(me, terms=oap.terms(CAP + 1)), "INVALID_RECORD_HASH"),
            (draft(me, negotiation_id="other"), "INVALID_RECORD_HASH"),
            (draft(me, parties=[me.did, Identity().did]), "INVALID_RECORD_HASH"),
            (draft(me) | {"agreement_id": "other"}, "INVALID_RECORD_HASH"),
            (draft(Identity(did=me.did)), "INVALID_SIGNATURE"),
        ]:
            assert_violates(deal.accept(agreement=agreement), code)


def test_a_false_agreement_from_the_host_is_withheld(market):
    host, me = market.seller.me, market.buyer.me

    def redrawn(deal, **members):
        return oap.countersigned(host, deal.negotiation.draft_agreement(me, **members))

    for lie in (
        lambda _, deal: redrawn(deal, terms=oap.terms(1000)),
        lambda _, deal: redrawn(deal),
        lambda true, _: true | {"signatures": without(true["signatures"], host.did)},
        lambda true, _: oap.countersigned(Identity(did=host.did), true),
        lambda *_: {"state": "ACCEPTED"},
    ):
        market.seller.rewrite = lambda reply: reply
        deal = market.countered()
        market.seller.rewrite = lambda true, lie=lie, deal=deal: lie(true, deal)
        assert_stopped(deal.accept(), "protocol_violation", mentioning="withheld")
    assert not market.gate.events("agreement")


def test_a_host_that_says_accepted_has_accepted(lab):
    market = Market(lab, "oap", "seller")
    small, large = market.buyer.open(), market.buyer.open()
    market.seller.rewrite = lambda reply: reply | {"state": "ACCEPTED"}
    assert_beyond(large.offer(CAP + 1))
    passed(small.offer(SMALL))


def test_the_formula_prices_the_terms_exactly_or_the_proposal_stays(lab):
    market = Market(lab, "oap")
    deal, usual = market.buyer.open(), oap.terms(SMALL)
    with market.unheard():
        for calls in (None, -1, "-1", "many", True, [1], 1e30):
            assert_beyond(deal.offer(0, terms=usual | {"calls": calls}), "cannot be priced")
        assert_beyond(deal.offer(0, terms=without(usual, "setup")), "cannot be priced")
        assert_beyond(deal.offer(0, terms=usual | {"Calls": 10**9}), "cannot be priced")
        assert_beyond(deal.offer(0, terms=usual | {"currency": "EUR"}), "currency")
        assert_beyond(deal.offer(0, terms=usual | {"calls": "9" * 28, "price_usd": "9" * 28}))
        assert_beyond(deal.offer(0, terms=oap.terms(CAP) | {"setup": {"fee_usd": "5.001"}}))
        assert_beyond(deal.offer(SMALL, category="exclusivity"), "deal_types")
    passed(deal.offer(0, terms=usual | {"calls": "3", "price_usd": 0.1, "currency": "USD"}))
    assert logged(market.gate, "commitment")[0]["amount"] == "5.30 USD"


def test_without_a_formula_nothing_can_be_proposed(lab):
    market = Market(lab, "oap", mandate=without(MANDATE, "oap"))
    deal = market.buyer.open()
    with market.unheard():
        assert_beyond(deal.offer(SMALL), "mandate.oap.amount")


@pytest.mark.parametrize("redact", ["contact", "*"])
def test_redacted_terms_stay_out_of_the_log_and_the_hash_stays_in(lab, redact):
    mandate = MANDATE | {"oap": {"amount": oap.AMOUNT, "redact": [redact]}}
    market = Market(lab, "oap", mandate=mandate)
    whole = passed(market.countered().accept())
    assert whole["terms"] == oap.terms(SMALL)
    (line,) = logged(market.gate, "agreement")
    assert without(line["agreement"], "terms") == without(whole, "terms")
    assert ("0.01" in json.dumps(line["agreement"]["terms"])) == (redact == "contact")
    assert "redacted" in verify(lab, line)["error"]
    assert_log_sound(market.gate)
    for log in (market.gate.state / "audit.jsonl", market.gate.log):
        assert "pat@buyer.test" not in log.read_text()
