"""Concordia's two artifacts, not yet signed."""

from typing import Any

from .identity import Identity, Json, new_id, sha256


def receipt(by: Identity, offer: Json, decision: str = "approve", **changes: Any) -> Json:
    session = {"type": "negotiation_session", "id": "urn:a2cn:session:1"}
    return {
        "artifact_type": "ApprovalReceipt",
        "id": f"urn:concordia:receipt:{new_id()}",
        "issued_at": by.when(-7200),
        "expires_at": by.when(3600),
        "approver": {"identity": by.did},
        "scope": {
            "decision": decision,
            "offer_hash": f"sha256:{sha256(offer).hex()}",
            "amount": "1100.00 USD",
            "threshold_crossed": "1000.00 USD",
        },
        "references": [session | {"relationship": "approves"}],
        **changes,
    }


def attestation(by: Identity, session: str, status: str, **changes: Any) -> Json:
    return {
        "attestation_type": "FulfillmentAttestation",
        "id": f"urn:concordia:fulfillment:{new_id()}",
        "issued_at": by.when(),
        "agreement_attestation_id": session,
        "fulfillment": {"status": status, "settled_at": by.when()},
        "references": [{"type": "receipt", "id": session, "relationship": "fulfills"}],
        **({"meta": {"mediator_invoked": True}} if status == "fulfilled_with_mediation" else {}),
        **changes,
    }
