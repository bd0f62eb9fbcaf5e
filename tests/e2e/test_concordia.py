"""Receipts and attestations, both ways with the real `concordia-protocol` SDK."""

import json

import pytest
from concordia.approval_receipt import verify_approval_receipt
from concordia.schema_validator import validate_fulfillment_attestation
from concordia.signing import KeyPair, sign_message, verify_signature
from market import (
    LARGE,
    Market,
    asked,
    assert_log_sound,
    assert_violates,
    logged,
    passed,
    verify,
)

from parties import concordia
from parties.identity import Identity, without
from peer import jose

IN_LINE = {
    "fulfilled_clean": {"status": "fulfilled", "mediator_invoked": False},
    "fulfilled_with_mediation": {"status": "fulfilled", "mediator_invoked": True},
    "failed": {"status": "unfulfilled"},
    "disputed_unresolved": {"status": "disputed"},
}


def public(key):
    return key.get_op_key("verify")


def sdk_signed(by, artifact):
    value = sign_message(artifact, KeyPair(by.key.get_op_key("sign"), public(by.key)))
    return artifact | {"signature": {"alg": "Ed25519", "value": value}}


def sdk_accepts_attestation(attestation, key):
    signed, value = without(attestation, "signature"), attestation["signature"]["value"]
    return not validate_fulfillment_attestation(attestation) and verify_signature(
        signed, value, public(key)
    )


@pytest.mark.parametrize("api", ["a2cn", "oap"])
@pytest.mark.parametrize("verb", ["approve", "deny"])
def test_the_sdk_accepts_our_receipt_for_that_offer_alone(lab, api, verb):
    market = Market(lab, api)
    deal, person = market.countered(LARGE), market.person
    offer = (deal.session.acts if api == "a2cn" else deal.negotiation.proposals)[-1]
    receipt = person.approve(market.gate, asked(deal.accept()), verb=verb)
    result = verify_approval_receipt(receipt, offer, issuer_public_key=public(person.key))
    assert (result.valid, result.decision, result.approver) == (True, verb, person.did)
    assert receipt["scope"]["amount"] == "1100.00 USD"
    other = verify_approval_receipt(receipt, deal.draft(1000), issuer_public_key=public(person.key))
    assert other.failure_reason == "offer_hash_mismatch"
    assert verify(lab, logged(market.gate, "approval", 2)[1], offer=offer)["valid"]


def test_a_receipt_that_the_sdk_signed_settles_an_approval(lab):
    market = Market(lab, "a2cn")
    deal, person = market.buyer.open(), market.person
    offer = deal.draft(0, terms={"total_value": LARGE, "currency": "USD", "é😀": [1.5, 12.0, None]})
    question = asked(deal.send(offer))
    subject = json.loads(market.gate.command("approve", question, "--json").stdout)["subject"]
    assert subject == offer
    done = person.hand_in(
        market.gate, question, sdk_signed(person, concordia.receipt(person, offer))
    )
    assert done.returncode == 0, done.stderr
    passed(deal.send(offer))


def test_verify_agrees_with_the_sdk_on_receipts_but_takes_unpadded_signatures(lab):
    person, offer = Identity(), {"terms": {"total_value": LARGE}, "signature": "x"}
    draft = concordia.receipt(person, offer)
    cites, sound = draft["references"][0], sdk_signed(person, draft)
    valid = [
        draft,
        concordia.receipt(person, offer, "deny"),
        draft | {"references": [cites | {"type": "a2cn:negotiation_session"}]},
    ]
    invalid = [
        concordia.receipt(person, without(offer, "signature")),
        concordia.receipt(person, offer, "perhaps"),
        draft | {"expires_at": person.when(-3600)},
        draft | {"references": [cites | {"relationship": "references"}]},
        draft | {"references": [cites | {"type": "mandate"}]},
        draft | {"scope": without(draft["scope"], "amount")},
        draft | {"scope": draft["scope"] | {"amount": 5}},
        *(without(draft, name) for name in ("id", "issued_at", "expires_at", "references")),
    ]
    cases = [(sdk_signed(person, artifact), artifact in valid) for artifact in valid + invalid]
    cases += [(sound | {"id": "urn:other"}, False), (sdk_signed(Identity(), draft), False)]
    for receipt, expected in cases:
        theirs = verify_approval_receipt(receipt, offer, issuer_public_key=public(person.key))
        assert theirs.valid == verify(lab, receipt, offer=offer)["valid"] == expected, receipt

    sound["signature"]["value"] = sound["signature"]["value"].rstrip("=")
    assert not verify_approval_receipt(sound, offer, issuer_public_key=public(person.key)).valid
    assert verify(lab, sound, offer=offer)["valid"]


@pytest.mark.parametrize("status", IN_LINE)
def test_verify_knows_each_status_and_its_in_line_form(lab, status):
    signer = Identity()
    attestation = sdk_signed(signer, concordia.attestation(signer, "deal-1", status))
    assert sdk_accepts_attestation(attestation, signer.key)
    report = verify(lab, attestation, jose.public(signer.key))
    assert report["valid"]
    (note,) = (text for text in report["notes"] if status in text)
    assert json.loads(note[note.index("{") :]) == IN_LINE[status]


def test_verify_agrees_with_the_sdk_on_flawed_attestations(lab):
    signer = Identity()
    draft = concordia.attestation(signer, "deal-1", "fulfilled_with_mediation")
    flawed = [
        without(draft, "meta"),
        draft | {"meta": {"mediator_invoked": False}},
        draft | {"agreement_attestation_id": "deal-2"},
        draft | {"fulfillment": {"status": "partial"}},
        draft | {"references": []},
        without(draft, "issued_at"),
    ]
    signed = [sdk_signed(signer, artifact) for artifact in flawed]
    signed += [sdk_signed(Identity(), draft), sdk_signed(signer, draft) | {"id": "urn:other"}]
    for attestation in signed:
        assert not sdk_accepts_attestation(attestation, signer.key)
        assert not verify(lab, attestation, jose.public(signer.key))["valid"], attestation


@pytest.mark.parametrize("side", ["buyer", "seller"])
def test_the_gate_attests_each_outcome_and_the_sdk_accepts_it(lab, side):
    key = lab.key("b")
    agent = {"agent": {"key": str(lab.folder / "b.jwk")}} if side == "buyer" else {}
    market = Market(lab, "a2cn", side, **agent)
    clean, disputed = market.agreed(), market.agreed()
    for deal in (clean, disputed):
        passed(deal.follow_up("delivery-notice", market.seller.me))
        passed(deal.follow_up("delivery-acknowledged", accepted=deal is clean))
    passed(disputed.follow_up("dispute-notice"))
    passed(disputed.follow_up("dispute-resolved", Identity()))

    expected = [
        (clean, "fulfilled_clean"),
        (disputed, "disputed_unresolved"),
        (disputed, "fulfilled_with_mediation"),
    ]
    for line, (deal, status) in zip(logged(market.gate, "fulfillment", 3), expected, strict=True):
        attestation = line["attestation"]
        assert (line["by"], line["in_line"]) == ("gate", IN_LINE[status])
        assert attestation["fulfillment"]["status"] == status
        assert attestation["agreement_attestation_id"] == deal.id
        assert deal.session.record()["record_hash"] in str(attestation["references"])
        assert sdk_accepts_attestation(attestation, key)
        assert verify(lab, line, jose.public(key))["valid"]
    assert attestation["meta"]["resolution_outcome"] == "buyer_prevails"
    assert_log_sound(market.gate)


def test_an_agent_without_an_ed25519_key_attests_with_another(lab):
    agent = {"key": lab.write("p256.jwk", jose.new_key("ES256").export())}
    market = Market(lab, "a2cn", agent=agent)
    deal = market.agreed()
    passed(deal.follow_up("delivery-notice"))
    passed(deal.follow_up("delivery-acknowledged"))
    key = jose.JWK.from_json((market.gate.state / "attestation.jwk").read_text())
    assert sdk_accepts_attestation(logged(market.gate, "fulfillment")[0]["attestation"], key)


def test_the_hosts_attestation_is_verified_before_the_agent_sees_it(lab):
    market = Market(lab, "a2cn")
    deal, host, stranger = market.agreed(), market.seller.me, Identity()

    def fetch(attestation):
        market.seller.rewrite = lambda _: attestation
        return deal.call("fulfillment-attestation")

    draft = concordia.attestation(host, deal.id, "failed")
    for false, code in [
        (stranger.seal(draft, signer_did=host.did), "INVALID_SIGNATURE"),
        (stranger.seal(draft, signer_did=stranger.did), "INVALID_SIGNATURE"),
        (host.seal(draft) | {"fulfillment": {"status": "fulfilled_clean"}}, "INVALID_SIGNATURE"),
        (host.seal(concordia.attestation(host, "other", "failed")), "SESSION_ID_MISMATCH"),
    ]:
        assert_violates(fetch(false), code, "withheld")
    for status in IN_LINE:
        attestation = sdk_signed(host, concordia.attestation(host, deal.id, status))
        assert passed(fetch(attestation)) == attestation
    lines = logged(market.gate, "fulfillment", 4)
    assert [(line["by"], line["in_line"]) for line in lines] == [
        ("party", outcome) for outcome in IN_LINE.values()
    ]
