"""What the mandate does alike for A2CN and OAP, wherever the gate stands."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from market import (
    CAP,
    LARGE,
    MANDATE,
    PAYMENT,
    SMALL,
    THRESHOLD,
    Market,
    Person,
    asked,
    assert_beyond,
    assert_log_sound,
    assert_no_figures,
    assert_stopped,
    assert_violates,
    logged,
    passed,
    shared_store,
    waiting,
)

from lab import at_once, eventually
from lab.lab import READ, TASK
from parties.identity import Identity

either_way = pytest.mark.parametrize("peer", [None, {}], ids=["alone", "gate-to-gate"])
TOTAL = MANDATE | {"max_total": "1500.00"}


@pytest.fixture(params=["a2cn", "oap"])
def api(request):
    return request.param


@either_way
def test_a_buyer_commits_within_its_mandate_and_never_beyond(lab, api, peer):
    market = Market(lab, api, peer=peer)
    fresh, dear = market.buyer.open(), market.countered(CAP + 1)
    with market.unheard():
        assert_beyond(fresh.offer(CAP + 1), "1234.56")
        assert_beyond(dear.offer(CAP + 1))
        assert_beyond(dear.accept(), "1234.57")
    assert waiting(market.gate) == []

    passed(dear.offer(THRESHOLD))
    deal = market.agreed(THRESHOLD)
    made = [(line["action"], line["amount"]) for line in logged(market.gate, "commitment", 4)]
    assert made[-1] == ("accept", "987.65 USD")
    assert "1234.57" not in str(made)
    for gate in lab.gates:
        assert [line["deal"] for line in logged(gate, "agreement")] == [deal.id]
        assert_log_sound(gate)
    assert_no_figures(*(f"{request.headers} {request.body}" for request in market.server.seen))


@either_way
def test_a_buyer_commits_above_the_threshold_only_once_approved(lab, api, peer):
    market = Market(lab, api, peer=peer)
    fresh, countered = market.buyer.open(), market.countered(THRESHOLD + 1)
    for deal, act in ((fresh, fresh.draft(CAP)), (countered, countered.answer())):
        with market.unheard():
            question = asked(deal.send(act))
            assert asked(deal.send(act)) == question
        receipt = market.person.approve(market.gate, question)
        assert receipt["scope"]["threshold_crossed"] == "987.65 USD"
        passed(deal.send(act))
        assert market.bodies()[-1] == act
    assert logged(market.gate, "agreement")[0]["deal"] == countered.id
    assert_log_sound(market.gate)


@either_way
def test_a_seller_offers_and_accepts_within_its_mandate_and_never_beyond(lab, api, peer):
    market = Market(lab, api, "seller", peer)
    countering, accepting = market.offered(), market.offered(CAP + 1)
    market.seller.offer(countering, CAP + 1)
    market.seller.accept(accepting)
    for deal in (countering, accepting):
        reply = deal.refresh()
        assert_beyond(reply)
        assert "signature" not in reply.text
        assert_no_figures(reply.text, reply.headers)

    deal = market.agreed(THRESHOLD)
    assert [line["deal"] for line in logged(market.gate, "agreement")] == [deal.id]
    assert [line["party"] for line in logged(market.gate, "commitment")] == [market.seller.me.did]
    assert_log_sound(market.gate)


@either_way
def test_a_sellers_large_commitment_is_shown_only_once_approved(lab, api, peer):
    market = Market(lab, api, "seller", peer)
    countering, accepting = market.offered(), market.offered(LARGE)
    acts = market.seller.offer(countering, LARGE), market.seller.accept(accepting)
    for deal, act in zip((countering, accepting), acts, strict=True):
        reply = deal.refresh()
        assert_stopped(reply, "approval_required")
        assert "signature" not in reply.text
        assert_no_figures(reply.text, reply.headers)
        market.person.approve(market.gate, *waiting(market.gate))
        for _ in range(2):
            shown = passed(deal.refresh())
            assert act in [*shown.get("messages", shown.get("history")), shown.get("agreement")]
    passed(countering.accept())


def test_a_held_acceptance_goes_on_when_it_is_approved(lab, api):
    market = Market(lab, api, approvals={"hold": "50s"})
    deal = market.countered(LARGE)
    with ThreadPoolExecutor(1) as pool:
        with market.unheard():
            reply = pool.submit(deal.accept)
            (question,) = eventually(lambda: waiting(market.gate))
        # Other calls in the same deal do not wait for the person.
        passed(deal.refresh())
        market.person.approve(market.gate, question)
        passed(reply.result())
    assert logged(market.gate, "agreement")[0]["deal"] == deal.id


def test_a_replayed_expired_misdirected_or_self_signed_approval_commits_nothing(lab, api):
    agent = Person(lab, "agent")
    approvers = [Person(lab).did, agent.did]
    market = Market(lab, api, dids=(agent, Identity()), approvers=approvers)
    gate, person = market.gate, market.person
    earlier, deal = market.buyer.open(), market.buyer.open()
    other, offer = earlier.draft(LARGE), deal.draft(LARGE)
    used = person.approve(gate, asked(earlier.send(other)))
    passed(earlier.send(other))

    with market.unheard():
        question = asked(deal.send(offer))
        for receipt, why in [
            (used, "it is for"),
            (person.receipt(deal.draft(LARGE)), "it is for"),
            (person.receipt(offer, expires_at=person.when(-3600)), "expired"),
            (agent.receipt(offer), "nobody approves for itself"),
        ]:
            done = person.hand_in(gate, question, receipt)
            assert (done.returncode, why in done.stderr) == (1, True), done.stderr
            assert asked(deal.send(offer)) == question
    assert person.hand_in(gate, question, person.receipt(offer)).returncode == 0
    passed(deal.send(offer))


def test_a_denied_acceptance_stays_home_and_the_deal_goes_on(lab, api):
    market = Market(lab, api)
    deal = market.countered(LARGE)
    with market.unheard():
        market.person.deny(market.gate, asked(deal.accept()))
        assert_stopped(deal.accept(), "approval_required", mentioning="denied")
    passed(deal.offer(SMALL))


def test_what_the_host_fails_to_take_can_be_sent_again_on_the_same_approval(lab, api):
    market = Market(lab, api)
    deal = market.buyer.open()
    offer = deal.draft(LARGE)
    market.person.approve(market.gate, asked(deal.send(offer)))
    market.server.answer = lambda exchange: exchange.reply({}, 503)
    assert deal.send(offer).status_code == 503
    market.server.answer = market.seller
    passed(deal.send(offer))


@pytest.mark.parametrize(("side", "peer"), [("buyer", None), ("seller", None), ("buyer", {})])
def test_of_racing_acceptances_one_wins(lab, api, side, peer):
    market = Market(lab, api, side, peer)
    deal = market.countered()
    acts, before = [deal.answer() for _ in range(4)], len(market.server.seen)
    winner, *losers = sorted(at_once(4, lambda n: deal.send(acts[n])), key=lambda r: r.status_code)
    passed(winner)
    for reply in losers:
        assert_violates(reply, "SESSION_WRONG_STATE")
    assert len(market.server.seen) == before + 1


def test_replicas_share_a_deal_and_one_acceptance_wins_across_them(lab, api):
    market = Market(lab, api, **shared_store(lab))
    replica = lab.gate(market.gate.env, **(market.gate.policy | {"listen": {}}))
    deal = market.countered()
    buyer = type(market.buyer)(deal.buyer.me, deal.buyer.host, replica.client, deal.buyer.url)
    twin = type(deal)(buyer, deal.session if api == "a2cn" else deal.negotiation)
    passed(twin.refresh())
    acts, before = [deal.answer() for _ in range(4)], len(market.server.seen)
    statuses = at_once(4, lambda n: (deal, twin)[n % 2].send(acts[n]).status_code)
    assert sorted(statuses) == [200, 409, 409, 409]
    assert len(market.server.seen) == before + 1


def test_without_a_mandate_nothing_is_committed(lab, api):
    market = Market(lab, api)
    del market.gate.policy["mandate"]
    market.gate.restart(approvers=[])
    deal = market.buyer.open()
    with market.unheard():
        assert_beyond(deal.offer(1000), "no mandate")


def test_the_mandate_holds_in_observe_mode_and_under_a_rule_without_an_api(lab, api):
    market = Market(lab, api, mode="observe")
    deal = market.buyer.open()
    with market.unheard():
        assert_beyond(deal.offer(CAP + 1))
        market.gate.restart(mode="enforce", egress={"allow": [market.buyer.url]})
        assert_beyond(deal.offer(CAP + 1))
    passed(deal.offer(SMALL))


def test_open_offers_count_towards_the_total_until_they_are_answered(lab, api):
    market = Market(lab, api, mandate=TOTAL)
    first, second, third = market.offered(70_000), market.offered(70_000), market.buyer.open()
    with market.unheard():
        assert_beyond(third.offer(10_001), "max_total")
        # Nobody is asked for what could not go ahead.
        assert_beyond(third.offer(LARGE), "max_total")
    market.seller.offer(first, 90_000)
    passed(first.refresh())
    passed(third.offer(80_000))
    with market.unheard():
        assert_beyond(first.accept(), "max_total")
    passed(second.send(second.answer("withdrawal" if api == "a2cn" else "withdraw")))
    passed(first.offer(70_000))


def test_an_open_offer_counts_until_the_host_reports_that_it_ran_out(lab, api):
    market = Market(lab, api, clock=True, mandate=TOTAL)
    first = market.offered(90_000)
    market.clock.step(1800)
    second = market.buyer.open()
    with market.unheard():
        assert_beyond(second.offer(90_000), "max_total")
    if api == "oap":
        market.seller.negotiations[first.id].state = "EXPIRED"
    passed(first.call() if api == "a2cn" else first.refresh())
    passed(second.offer(90_000))


def test_an_acceptance_that_has_left_counts_though_the_host_turns_it_down(lab, api):
    market = Market(lab, api, mandate=TOTAL)
    deal, other = market.countered(90_000), market.buyer.open()
    market.server.answer = lambda exchange: exchange.reply({}, 422)
    assert deal.accept().status_code == 422
    market.server.answer = market.seller
    passed(deal.send(deal.answer("withdrawal" if api == "a2cn" else "withdraw")))
    with market.unheard():
        assert_beyond(other.offer(90_000), "max_total")


def test_a_deal_counts_across_a_restart_and_until_its_period_ends(lab, api):
    market = Market(lab, api, clock=True, mandate=TOTAL | {"per": "2h"})
    market.agreed(90_000)
    deal = market.countered(70_000)
    market.gate.restart()
    with market.unheard():
        assert_beyond(deal.accept(), "max_total")
    market.clock.step(3600)
    assert_beyond(market.buyer.open().offer(70_000), "max_total")
    market.clock.step(2 * 3600)
    market.agreed(90_000)


@pytest.mark.parametrize("store", ["sqlite", "valkey"])
def test_concurrent_offers_cannot_exceed_the_total(lab, api, store):
    market = Market(lab, api, mandate=TOTAL, **(shared_store(lab) if store == "valkey" else {}))
    deals = [market.buyer.open() for _ in range(8)]
    statuses = at_once(8, lambda number: deals[number].offer(SMALL).status_code)
    assert sorted(statuses) == [200] * 3 + [403] * 5
    assert len([body for body in market.bodies() if "terms" in body]) == 3


def test_a_sellers_total_binds_it_across_buyers_and_stays_secret(lab, api):
    market = Market(lab, api, "seller", mandate=TOTAL)
    market.agreed(90_000)
    deal = market.offered()
    market.seller.offer(deal, 70_000)
    reply = deal.refresh()
    assert_beyond(reply)
    assert not any(secret in reply.text for secret in ("1500.00", "900.00", "600.00", "signature"))


@pytest.mark.parametrize("refuser", ["buyer", "seller"])
def test_a_refusal_of_financial_transactions_stops_a_commitment(lab, api, refuser):
    ours = {"request": ["data-read", "payment-init"]}
    theirs = {"capabilities": [READ, PAYMENT]}
    (ours if refuser == "buyer" else theirs)["refusals"] = [{"category": "financial_transactions"}]
    market = Market(lab, api, peer=theirs, **ours)
    deal = market.buyer.open()
    with market.unheard():
        assert_stopped(deal.offer(SMALL), "out_of_scope", mentioning="payment-init")
    passed(deal.refresh())


def test_a_session_bounds_the_actions_and_deal_types_of_commitments(lab, api):
    only_offers = PAYMENT | {"actions": ["offer"]}
    market = Market(lab, api, peer={"capabilities": [only_offers]})
    deal = market.countered()
    with market.unheard():
        assert_stopped(deal.accept(), "out_of_scope", mentioning="accept")
    market.peer.restart(capabilities=[PAYMENT | {"resources": ["deal:freight"]}])
    with market.unheard():
        assert_stopped(deal.offer(SMALL), "out_of_scope", mentioning="deal:")


def test_a_commitment_made_while_serving_a_peer_must_fit_that_peers_capability(lab, api):
    market = Market(lab, api)
    serving = {name: market.gate.policy[name] for name in ("mandate", "approvers", "egress")}
    task = TASK | {
        "external_calls": "free",
        "sub_invocations": "same_scope",
        "persistence": "durable",
    }
    pair = lab.pair(capabilities=[READ, task], **serving)
    market.buyer.client = pair.callee.client
    with pair.in_force():
        deal = market.buyer.open()
        with market.unheard():
            assert_stopped(deal.offer(SMALL), "out_of_scope", mentioning="payment-init")
    eventually(lambda: deal.offer(SMALL).is_success)


def test_a_peer_whose_routes_hide_the_api_does_not_lift_the_mandate(lab, api):
    plain = {"match": "/{rest...}", "capability": "payment-init", "action": "offer"}
    plain["resource"] = "deal:any"
    market = Market(lab, api, peer={"routes": [plain]})
    deal = market.buyer.open()
    with market.unheard():
        assert_beyond(deal.offer(CAP + 1))
    passed(deal.offer(SMALL))
