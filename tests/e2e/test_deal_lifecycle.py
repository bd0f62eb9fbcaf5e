"""What comes before and after the offers of an agent that signs for itself, and their timing."""

import pytest
from concordia.schema_validator import validate_fulfillment_attestation
from market import MANDATE, SMALL, Market, assert_beyond, assert_violates, logged, passed, verify

from parties.identity import Identity, new_id


def invitation(by, **changes):
    message = {
        "message_type": "session_invitation",
        "invitation_id": new_id(),
        "a2cn_version": "0.3",
        "inviter_did": by.did,
        "inviter_verification_method": by.method,
        "proposed_deal_type": "saas_renewal",
        "invitation_expires_at": by.when(600),
        **changes,
    }
    return message | {"invitation_signature": by.sign(message)}


def acceptance(by, name):
    message = {
        "message_type": "invitation_acceptance",
        "invitation_id": name,
        "acceptor_did": by.did,
        "acceptor_verification_method": by.method,
        "accepted_at": by.when(),
    }
    return message | {"acceptance_signature": by.sign(message)}


@pytest.mark.parametrize("side", ["buyer", "seller"])
def test_an_invitation_is_verified_and_answered_once(lab, side):
    market = Market(lab, "a2cn", side)
    me, post = market.buyer.me, market.buyer.call
    sent = invitation(me)
    name = sent["invitation_id"]
    passed(post("/invitations", sent, token=""))
    with market.unheard():
        for message, code in [
            (invitation(me) | {"proposed_deal_type": "land"}, "INVITATION_SIGNATURE_INVALID"),
            (invitation(me, invitation_expires_at=me.when(-5)), "INVITATION_EXPIRED"),
            (invitation(me, invitation_id=name, a2cn_version="0.2"), "INVITATION_ID_CONFLICT"),
        ]:
            assert_violates(post("/invitations", message), code)
        answer, route = acceptance(Identity(), name), f"/invitations/{name}"
        hidden = answer | {"acceptance_signature": me.jws(b"the hash of an offer's acceptance")}
        assert_violates(post(f"{route}/accept", hidden), "INVITATION_SIGNATURE_INVALID")
    assert passed(post(f"{route}/accept", answer))["status"] == "accepted"
    with market.unheard():
        assert_violates(post(f"{route}/decline", {}), "INVITATION_ALREADY_ANSWERED")
    assert passed(post(route))["status"] == "accepted"
    passed(post("/sessions", market.buyer.init() | {"invitation_id": name}))
    lines = logged(market.gate, "invitation", 2)
    assert [line["state"] for line in lines] == ["pending", "accepted"]
    assert all(verify(lab, line)["valid"] for line in lines)


def test_an_act_after_the_rounds_timeout_is_stopped(lab):
    market = Market(lab, "a2cn", clock=True)
    timely, late = (market.countered(round_timeout_seconds=120) for _ in range(2))
    notice = {"message_type": "timeout_notification", "message_id": "t", "session_id": late.id}
    with market.unheard():
        assert_violates(late.call("messages", notice), "SESSION_WRONG_STATE", "nothing times out")
    market.clock.step(125)
    passed(timely.accept())
    market.clock.step(30)
    with market.unheard():
        assert_violates(late.accept(), "SESSION_WRONG_STATE", "the round timed out")
        assert_violates(late.offer(SMALL), "SESSION_WRONG_STATE", "the round timed out")
    passed(late.call("messages", notice))
    assert market.bodies()[-1] == notice


def test_a_sellers_floor_holds_in_its_replies(lab):
    market = Market(lab, "a2cn", "seller", mandate=MANDATE | {"min_commitment": "400.00"})
    cheap, fair = market.offered(39_999), market.offered(40_000)
    for deal in (cheap, fair):
        market.seller.accept(deal)
    reply = cheap.refresh()
    assert_beyond(reply)
    assert "400" not in reply.json()["detail"]
    passed(fair.refresh())


def test_a_deal_fails_when_its_delivery_window_passes_even_after_a_restart(lab):
    market = Market(lab, "a2cn", clock=True)
    terms = {"total_value": SMALL, "currency": "USD"}
    delivered, missed, later = deals = [market.offered() for _ in range(3)]
    for deal, days in zip(deals, (1, 2, 9), strict=True):
        market.seller.offer(deal, SMALL, terms=terms | {"delivery_days": days})
        passed(deal.refresh())
        passed(deal.accept())
    passed(delivered.follow_up("delivery-notice"))
    market.gate.stop()
    market.clock.step(3 * 86_400)
    market.gate.start()
    [line] = logged(market.gate, "fulfillment")
    attestation = line["attestation"]
    assert (line["deal"], attestation["fulfillment"]["status"]) == (missed.id, "failed")
    assert attestation["meta"]["resolution_outcome"] == "delivery_window_elapsed"
    assert validate_fulfillment_attestation(attestation) == []
    assert verify(lab, line)["valid"]

    # The test's client would take the gate's new certificates for not yet valid.
    market.clock.step(-3 * 86_400)
    for deal in (missed, later):
        passed(deal.follow_up("delivery-notice"))
        passed(deal.follow_up("delivery-acknowledged"))
    statuses = [line["in_line"]["status"] for line in logged(market.gate, "fulfillment", 3)]
    assert statuses == ["unfulfilled", "fulfilled", "fulfilled"]


def test_a_partial_outcome_is_attested_as_mediation_with_its_label(lab):
    market = Market(lab, "a2cn")
    deal = market.agreed()
    passed(deal.follow_up("dispute-notice"))
    passed(deal.follow_up("dispute-resolved", resolution_outcome="partial_refund"))
    attestation = logged(market.gate, "fulfillment")[0]["attestation"]
    assert attestation["fulfillment"]["status"] == "fulfilled_with_mediation"
    assert attestation["meta"]["resolution_outcome"] == "partial_refund"
    assert validate_fulfillment_attestation(attestation) == []


def test_an_oap_manifest_that_has_crossed_the_gate_binds(lab):
    market = Market(lab, "oap")
    buyer, manifest = market.buyer, market.seller.manifest

    def read_manifest():
        passed(buyer.client.get(f"{buyer.url}/.well-known/oap-tool.json"))

    manifest["negotiation"]["max_rounds"] = 2
    manifest["ccc"] = {"professional_codes": ["bar:de"]}
    read_manifest()
    deal = market.countered()
    with market.unheard():
        assert_violates(deal.offer(SMALL), "ROUND_LIMIT_EXCEEDED")
        assert_violates(deal.accept(), "INVALID_RECORD_HASH", "bar:de")
    flags = {"regulated_obligations": ["bar:de"]}
    passed(deal.accept(agreement=deal.negotiation.draft_agreement(buyer.me, metadata=flags)))

    del manifest["negotiation"]
    read_manifest()
    with market.unheard():
        opening = buyer.call("open", {"from": buyer.me.did, "to": buyer.host})
        assert_violates(opening, "DEAL_TYPE_NOT_SUPPORTED")
