"""A2CN's rules, with the gate before the buyer unless a test says otherwise."""

import pytest
from market import (
    CAP,
    LARGE,
    SMALL,
    Market,
    asked,
    assert_beyond,
    assert_log_sound,
    assert_stopped,
    assert_violates,
    logged,
    passed,
    verify,
)

from parties.a2cn import digest
from parties.identity import Identity, without

versions = pytest.mark.parametrize("version", ["0.2", "0.3"])
sides = pytest.mark.parametrize("side", ["buyer", "seller"])


def start(lab, side="buyer", version="0.3", **policy):
    market = Market(lab, "a2cn", side, **policy)
    market.buyer.version = version
    return market


@versions
@sides
def test_the_record_is_rebuilt_compared_and_logged(lab, side, version):
    market = start(lab, side, version)
    deal = market.agreed(subject_reference="PO-7", basis="net")
    record = deal.session.record()
    assert logged(market.gate, "agreement")[0]["record"] == record
    assert passed(deal.call("record")) == record
    assert logged(market.gate, "record_matched")[0]["record_hash"] == record["record_hash"]
    assert verify(lab, logged(market.gate, "agreement")[0])["valid"]
    assert_log_sound(market.gate)


@versions
@sides
def test_a_record_that_differs_from_what_was_seen_is_withheld(lab, side, version):
    market = start(lab, side, version)
    deal = market.agreed()
    for lie in (
        deal.session.record(agreed_terms={"total_value": 1, "currency": "USD"}),
        deal.session.record(offer_chain_hash=digest([])),
        deal.session.record() | {"subject": "Something else"},
        {"record": "none"},
    ):
        market.seller.rewrite = lambda _, lie=lie: lie
        assert_violates(deal.call("record"), "INVALID_RECORD_HASH", "withheld")


@versions
def test_the_hosts_acceptance_completes_the_deal(lab, version):
    market = start(lab, version=version)
    deal = market.offered()
    market.seller.accept(deal)
    assert passed(deal.call())["state"] == "COMPLETED"
    passed(deal.refresh())
    assert passed(deal.call("record")) == logged(market.gate, "agreement")[0]["record"]


@versions
def test_an_offer_that_cannot_be_priced_never_leaves(lab, version):
    market = start(lab, version=version)
    deal = market.buyer.open()
    euros, goods = (
        market.buyer.open(currency="EUR"),
        market.buyer.open(deal_type="goods_procurement"),
    )
    with market.unheard():
        for total in (None, -1, 10.5, "100", True, [100], 1e20):
            assert_beyond(deal.offer(total), "total_value")
        assert_beyond(deal.offer(0, terms={"currency": "USD"}), "total_value")
        assert_beyond(deal.offer(0, terms={"total_value": 100}), "currency")
        twice = {"total_value": 100, "Total_Value": CAP + 1, "currency": "USD"}
        assert_beyond(deal.offer(0, terms=twice))
        changed = {"total_value": 100, "currency": "EUR"}
        assert_violates(deal.offer(0, terms=changed), "SESSION_PARAM_CHANGED")
        assert_beyond(euros.offer(100), "EUR")
        assert_beyond(goods.offer(100), "deal_types")
    passed(deal.offer(0))


def test_an_acceptance_is_priced_by_the_offer_that_it_names(lab):
    market = start(lab)
    deal = market.countered(CAP + 1)
    cheap, unpriced = deal.session.offers[0], market.countered("100")
    with market.unheard():
        assert_beyond(deal.accept(terms={"total_value": 1, "currency": "USD"}))
        assert_beyond(unpriced.accept(), "total_value")
        for names in (
            {"accepted_offer_id": cheap["message_id"]},
            {"accepted_protocol_act_hash": cheap["protocol_act_hash"]},
            {"accepted_offer_id": "unseen", "accepted_protocol_act_hash": digest("unseen")},
        ):
            assert_violates(deal.accept(**names), "OFFER_HASH_MISMATCH")


def test_an_offer_that_came_by_another_way_cannot_be_accepted_until_it_is_listed(lab):
    market = start(lab)
    deal = market.offered()
    deal.session.acts.append(market.seller.offer(deal, SMALL))
    with market.unheard():
        assert_violates(deal.accept(), "NOT_YOUR_TURN", "list the messages")
    passed(deal.refresh())
    passed(deal.accept())


@versions
@sides
def test_turn_sequence_and_round_are_kept(lab, side, version):
    market = start(lab, side, version)
    deal = market.buyer.open(max_rounds=2)
    first = deal.session.act(deal.buyer.me, "counteroffer", terms={})
    with market.unheard():
        assert_violates(deal.send(first), "WRONG_MESSAGE_TYPE")
        assert_violates(deal.offer(SMALL, sequence_number=2), "SEQUENCE_ERROR")
        assert_violates(deal.offer(SMALL, round_number=2), "SESSION_WRONG_STATE")
        assert_violates(deal.offer(SMALL, session_id="other"), "SESSION_ID_MISMATCH")
    passed(deal.offer(SMALL))
    with market.unheard():
        assert_violates(deal.offer(SMALL), "NOT_YOUR_TURN")
        assert_violates(deal.accept(), "NOT_YOUR_TURN")
    market.seller.offer(deal, SMALL)
    passed(deal.refresh())
    with market.unheard():
        assert_violates(deal.offer(SMALL), "ROUND_LIMIT_EXCEEDED")
        assert_violates(deal.accept(round_number=3), "SESSION_WRONG_STATE")
    passed(deal.send(deal.answer("rejection")))
    with market.unheard():
        assert_violates(deal.accept(), "SESSION_WRONG_STATE", "ended")


@versions
def test_a_rejection_keeps_the_turn_and_a_withdrawal_needs_none(lab, version):
    market = start(lab, version=version)
    deal = market.countered()
    passed(deal.send(deal.answer("rejection")))
    with market.unheard():
        assert_violates(deal.accept(), "OFFER_HASH_MISMATCH")
    passed(deal.offer(SMALL))
    passed(deal.send(deal.answer("withdrawal")))
    with market.unheard():
        assert_violates(deal.offer(SMALL), "SESSION_WRONG_STATE")


def test_a_repeated_act_passes_but_its_id_cannot_carry_another(lab):
    market = start(lab)
    deal = market.countered()
    first = deal.session.acts[0]
    passed(deal.send(first))
    with market.unheard():
        assert_violates(deal.offer(SMALL, message_id=first["message_id"]), "INVALID_REQUEST")


@sides
def test_offers_and_sessions_run_out(lab, side):
    market = start(lab, side, clock=True)
    deal = market.countered()
    market.clock.step(1800)
    with market.unheard():
        assert_violates(deal.accept(), "OFFER_EXPIRED")
        assert_violates(deal.offer(SMALL, expires_at=deal.buyer.me.when(-600)), "OFFER_EXPIRED")
        market.clock.step(3600)
        assert_violates(deal.offer(SMALL), "SESSION_WRONG_STATE", "timed out")


@versions
@sides
def test_an_act_needs_its_own_hash_and_its_senders_signature(lab, side, version):
    market = start(lab, side, version)
    deal, stranger = market.countered(), Identity()
    impostor = Identity(did=deal.buyer.me.did)
    offer, other = deal.draft(SMALL), deal.draft(1)
    with market.unheard():
        for act in (
            offer | {"terms": other["terms"]},
            offer | {"protocol_act_signature": other["protocol_act_signature"]},
            without(offer, "protocol_act_signature"),
            deal.session.offer(impostor, SMALL),
            deal.session.offer(stranger, SMALL, sender_did=impostor.did),
            deal.session.act(impostor, "acceptance"),
            without(deal.answer(), "acceptance_signature"),
        ):
            reply = deal.send(act)
            assert_stopped(reply, "protocol_violation")
            assert reply.json()["error"]["code"] in ("INVALID_SIGNATURE", "OFFER_HASH_MISMATCH")
        if version == "0.3":
            for kind in ("rejection", "withdrawal"):
                assert_violates(deal.send(deal.session.act(impostor, kind)), "INVALID_SIGNATURE")
    passed(deal.send(offer))


@sides
def test_a_request_needs_a_current_token_of_its_sender(lab, side):
    market = start(lab, side)
    buyer, deal = market.buyer, market.buyer.open()
    offer, now = deal.draft(SMALL), int(buyer.me.time())
    with market.unheard():
        for token in (
            "",
            "not.a.token",
            buyer.token(iat=now - 900, exp=now - 600),
            buyer.token(iat=now + 600, exp=now + 900),
            buyer.token(exp=now + 86400),
            buyer.token(jti=None),
            buyer.token(aud=Identity().did),
            buyer.token(session_id="other"),
            buyer.token(Identity(did=buyer.me.did)),
            buyer.token(Identity(), iss=buyer.me.did),
        ):
            assert_violates(deal.send(offer, token), "INVALID_JWT")
        assert_violates(deal.call("messages", token=buyer.token(Identity())), "NOT_SESSION_PARTY")
        assert_violates(deal.send(offer, buyer.token(market.seller.me)), "SENDER_DID_MISMATCH")
        strangers = buyer.token(Identity())
        assert_violates(buyer.call("/sessions", buyer.init(), strangers), "SENDER_DID_MISMATCH")
    passed(deal.send(offer))


def test_did_web_keys_come_from_the_destination_or_a_local_copy(lab):
    me = Identity(did="did:web:other.test:agents:buyer")
    market = start(lab, dids=(me, Identity()))
    host = market.seller.me = Identity(did=f"did:web:site.test%3A{market.server.port}")
    market.buyer.host = host.did
    with market.unheard():
        reply = market.buyer.call("/sessions", market.buyer.init())
        assert_violates(reply, "INVALID_JWT", "did_documents")
    market.gate.restart(did_documents=[lab.write("buyer.json", me.document())])
    market.agreed()
    assert [request.path for request in market.server.seen].count("/.well-known/did.json") == 1

    deal = market.offered()
    market.seller.me = Identity(did=host.did)
    market.seller.offer(deal, SMALL)
    assert_violates(deal.refresh(), "INVALID_SIGNATURE", "withheld")


@pytest.mark.parametrize("flaw", [{"id": "did:web:other.test"}, {"assertionMethod": []}])
def test_a_did_document_must_be_the_dids_own_and_list_the_key_for_signing(lab, flaw):
    site = lab.server(tls=True)
    me = Identity(did=f"did:web:site.test%3A{site.port}:buyer")
    site.answer = lambda exchange: exchange.reply(without(me.document(), "authentication") | flaw)
    egress = {"allow": [f"site.test:{site.port}"]}
    market = start(lab, "seller", dids=(me, Identity()), egress=egress)
    with market.unheard():
        assert_violates(market.buyer.call("/sessions", market.buyer.init()), "INVALID_JWT")
    assert [request.path for request in site.seen] == ["/buyer/did.json"]
    site.answer = lambda exchange: exchange.reply(me.document())
    market.gate.restart()
    market.agreed()


def test_the_agent_cannot_make_its_gate_fetch_a_document_that_egress_does_not_allow(lab):
    site = lab.server(lambda exchange: exchange.reply(me.document()), tls=True)
    me = Identity(did=f"did:web:other.test%3A{site.port}")
    market = start(lab, dids=(me, Identity()))
    with market.unheard():
        assert_violates(market.buyer.call("/sessions", market.buyer.init()), "INVALID_JWT")
    assert site.connections == 0
    document = f"GET https://other.test:{site.port}/.well-known/did.json"
    market.gate.restart(egress={"allow": [*market.gate.policy["egress"]["allow"], document]})
    market.agreed()


def test_a_host_cannot_change_the_sessions_parameters(lab):
    market = start(lab)
    init = market.buyer.init()
    for change in ({"currency": "EUR"}, {"deal_type": "goods_procurement"}, {"max_rounds": 7}):
        params = {"session_params_accepted": init["session_params"] | change}
        market.seller.rewrite = lambda ack, params=params: ack | params
        assert_violates(market.buyer.call("/sessions", init), "SESSION_PARAM_CHANGED", "withheld")


def test_what_is_no_part_of_a_followed_session_is_refused(lab):
    market = start(lab)
    buyer, deal = market.buyer, market.buyer.open()
    offer, url = deal.draft(CAP + 1), f"{buyer.url}/sessions/{deal.id}/messages"
    with market.unheard():
        assert_violates(buyer.call("/sessions/unknown/messages", offer), "SESSION_NOT_FOUND")
        assert_violates(buyer.call("/sessions", buyer.init() | {"with": offer}), "INVALID_REQUEST")
        assert_violates(deal.send(deal.answer("withdrawal", also=offer)), "INVALID_REQUEST")
        assert_violates(deal.call("delivery-notice", offer), "INVALID_REQUEST")
        assert_stopped(deal.call("checkout", offer), "out_of_scope")
        for body in ("{", "[]", '{"message_type": "withdrawal", "message_type": "offer"}'):
            assert_stopped(buyer.client.post(url, content=body), "malformed")


def test_a_refusal_names_the_session_and_the_message(lab):
    market = start(lab)
    market.buyer.url += "/api/v1"
    deal = market.buyer.open()
    error = deal.offer(CAP + 1, message_id="m-1").json()["error"]
    assert (error["session_id"], error["message_id"]) == (deal.id, "m-1")
    assert "mandate_exceeded" in error["message"]


@versions
def test_a2cns_own_receipt_ends_the_hosts_pause(lab, version):
    market, operator = start(lab, version=version), Identity()
    market.buyer.declared = {"approval_operator_dids": [operator.did]}
    market.seller.pause_above = 10_000
    deal = market.countered()
    session = deal.session
    receipt = session.receipt(operator)
    with market.unheard():
        assert_violates(deal.call("approval-receipt", receipt), "NOT_IN_AWAITING_HUMAN_APPROVAL")
    assert passed(deal.accept())["state"] == "AWAITING_HUMAN_APPROVAL"

    scope, expiry = receipt["scope"], operator.when(-600)
    flawed = [
        (session.receipt(operator, scope=scope | {"decision": "deny"}), "INVALID"),
        (session.receipt(operator, scope=scope | {"offer_hash": digest(1)}), "INVALID"),
        (session.receipt(operator, references=[]), "INVALID"),
        (session.receipt(operator, expires_at=expiry), "EXPIRED"),
        (without(receipt, "signature"), "UNSIGNED"),
        (session.receipt(Identity(did=operator.did)), "SIGNATURE_INVALID"),
    ]
    with market.unheard():
        for bad, code in flawed:
            assert_violates(deal.call("approval-receipt", bad), f"APPROVAL_RECEIPT_{code}")
        unlisted = session.receipt(Identity())
        assert_violates(deal.call("approval-receipt", unlisted), "UNAUTHORIZED_APPROVER")
        assert_violates(deal.follow_up("delivery-notice"), "SESSION_WRONG_STATE")
    assert not market.gate.events("agreement")

    assert passed(deal.call("approval-receipt", receipt))["state"] == "COMPLETED"
    assert logged(market.gate, "agreement")[0]["record"] == session.record()
    with market.unheard():
        assert_violates(deal.call("approval-receipt", receipt), "NOT_IN_AWAITING_HUMAN_APPROVAL")


def test_a_party_cannot_end_its_own_pause(lab):
    market = start(lab, dids=(Identity(), Identity()))
    market.seller.pause_above = 10_000
    deal = market.offered()
    with market.unheard():
        self_approval = deal.session.receipt(deal.buyer.me)
        assert_violates(deal.call("approval-receipt", self_approval), "UNAUTHORIZED_APPROVER")
    passed(deal.send(deal.answer("withdrawal")))


def test_a2cns_own_receipt_does_not_stand_in_for_the_gates_approval(lab):
    market = start(lab)
    market.buyer.declared = {"approval_operator_dids": [market.person.did]}
    deal = market.countered(LARGE)
    receipt = deal.session.receipt(market.person)
    with market.unheard():
        assert market.person.hand_in(market.gate, asked(deal.accept()), receipt).returncode == 1
        asked(deal.accept())


@sides
def test_delivery_and_dispute_name_the_record_and_come_in_order(lab, side):
    market = start(lab, side)
    deal, resolver = market.agreed(), Identity()
    with market.unheard():
        reply = deal.follow_up("delivery-notice", transaction_record_hash=digest(1))
        assert_violates(reply, "INVALID_RECORD_HASH")
        assert_violates(deal.follow_up("delivery-notice", resolver), "NOT_SESSION_PARTY")
        assert_violates(deal.follow_up("delivery-notice", message_type="x"), "WRONG_MESSAGE_TYPE")
        assert_violates(deal.follow_up("delivery-acknowledged"), "NO_DELIVERY_NOTICE")
        assert_violates(deal.follow_up("dispute-resolved"), "NOT_IN_DISPUTED_STATUS")
    passed(deal.follow_up("delivery-notice", market.seller.me))
    with market.unheard():
        reply = deal.follow_up("delivery-acknowledged", delivery_notice_message_id="other")
        assert_violates(reply, "INVALID_REFERENCE")
    passed(deal.follow_up("dispute-notice"))
    with market.unheard():
        assert_violates(deal.follow_up("delivery-acknowledged"), "SESSION_WRONG_STATE")
        reply = deal.follow_up("dispute-resolved", resolution_outcome="coin_toss")
        assert_violates(reply, "INVALID_RESOLUTION_OUTCOME")
    passed(deal.follow_up("dispute-resolved", resolver))
    with market.unheard():
        assert_violates(deal.follow_up("dispute-notice"), "SESSION_WRONG_STATE")


def test_nothing_is_delivered_before_there_is_a_deal(lab):
    market = start(lab)
    deal = market.countered()
    deal.session.acts.append(deal.answer())
    with market.unheard():
        assert_stopped(deal.follow_up("delivery-notice"), "protocol_violation")
