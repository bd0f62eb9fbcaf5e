"""`verify` on A2CN records that one party has made up."""

import pytest
from market import verify

from parties import a2cn_parties
from parties.a2cn import digest
from parties.identity import Identity
from peer import jose

FORGER = Identity(jose.new_key(), "did:web:forger.test")
VICTIM = Identity(jose.new_key(), "did:web:victim.test")


def record(accepter, version="0.2"):
    buyer, seller = (
        a2cn_parties.Buyer(FORGER, VICTIM.did, None, ""),
        a2cn_parties.Seller(accepter, FORGER),
    )
    buyer.version = version
    session = seller.sessions[seller.open(buyer.init())["session_id"]]
    session.acts.append(session.offer(FORGER, 100))
    session.acts.append(session.act(accepter, "acceptance"))
    return session.record()


def test_an_acceptance_cannot_shed_its_signature_by_another_name(lab):
    forged = record(VICTIM)
    assert verify(lab, forged, FORGER.document(), VICTIM.document())["valid"]
    forged["final_acceptance"] |= {"message_type": "withdrawal", "acceptance_signature": None}
    forged["record_hash"] = digest(forged | {"record_hash": ""})
    assert "no acceptance" in verify(lab, forged, FORGER.document(), VICTIM.document())["error"]


@pytest.mark.parametrize("version", ["0.2", "0.3"])
def test_one_key_cannot_sign_for_both_parties(lab, version):
    forged = record(Identity(FORGER.key, VICTIM.did), version)
    forger, victim = (identity.key.export_public(as_dict=True) for identity in (FORGER, VICTIM))
    assert verify(lab, record(VICTIM, version), forger, victim)["valid"]
    for keys in [(forger, victim), (FORGER.document(), victim), (forger, VICTIM.document())]:
        assert not verify(lab, forged, *keys)["valid"]


def test_a_false_record_cannot_hide_behind_a_true_one_inside_it(lab):
    true = record(VICTIM)
    false = true | {"agreed_terms": {"total_value": 1}, "seq": 1, "record": true}
    assert "record_hash" in verify(lab, false, FORGER.document(), VICTIM.document())["error"]
