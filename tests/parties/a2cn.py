"""One A2CN session as either party sees it, in wire version 0.2 or 0.3."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from jwcrypto.common import base64url_encode

from .identity import Identity, Json, new_id, pick, sha256

MEDIA_TYPE = "application/a2cn+json"
RECORDS = uuid.UUID("f4a2c1e0-8b3d-4f7a-9c2e-1d5b6a8f3e7c")
OFFERS = ("offer", "counteroffer")
PLACE = ("session_id", "round_number", "sequence_number")
# For each act, what its envelope adds and where its signature goes.
SHAPES = {
    **dict.fromkeys(OFFERS, (("expires_at", "terms"), "protocol_act_signature")),
    "acceptance": (("accepted_offer_id", "accepted_protocol_act_hash"), "acceptance_signature"),
    "rejection": (("rejected_offer_id", "reason_code"), "rejection_signature"),
    "withdrawal": (("reason_code",), "withdrawal_signature"),
}


def digest(value: Any) -> str:
    return str(base64url_encode(sha256(value)))


def introduce(who: Identity, name: str) -> Json:
    return {
        "organization_name": name.title(),
        "did": who.did,
        "verification_method": who.method,
        "agent_id": name,
        "endpoint": f"https://{name}.test",
    }


def declare(who: Identity, name: str, **more: Any) -> Json:
    """A mandate far wider than any that a test gives a gate."""
    return {
        "mandate_type": "declared",
        "agent_id": name,
        "principal_organization": name.title(),
        "principal_did": who.did,
        "authorized_deal_types": ["saas_renewal", "goods_procurement"],
        "max_commitment_value": 10**12,
        "max_commitment_currency": "USD",
        "valid_from": who.when(-3600),
        "valid_until": who.when(86400),
        **more,
    }


@dataclass
class Session:
    init: Json
    ack: Json
    acts: list[Json] = field(default_factory=list)
    is_paused: bool = False

    @property
    def id(self) -> str:
        return str(self.ack["session_id"])

    @property
    def version(self) -> str:
        return str(self.init["protocol_version"])

    @property
    def offers(self) -> list[Json]:
        return [act for act in self.acts if act["message_type"] in OFFERS]

    def signed_hash(self, act: Json) -> str | None:
        """None for an act that this version leaves unsigned."""
        kind = act["message_type"]
        added = pick(act, *PLACE, *SHAPES[kind][0])
        if self.version == "0.2" and kind not in OFFERS:
            return digest(added) if kind == "acceptance" else None
        author = pick(act, "message_type", "sender_did", "timestamp")
        return digest({"protocol_version": self.version, **added, **author})

    def act(self, by: Identity, kind: str, /, **members: Any) -> Json:
        """The next act, signed. `members` replace its own before that."""
        latest = self.offers[-1] if self.offers else {}
        act = {
            "message_type": kind,
            "message_id": new_id(),
            "session_id": self.id,
            "round_number": len(self.offers) + (kind in OFFERS),
            "sequence_number": len(self.acts) + 1,
            "sender_did": by.did,
            "sender_agent_id": "agent",
            "sender_verification_method": by.method,
            "timestamp": by.when(),
            **({"in_reply_to": latest["message_id"]} if latest else {}),
        }
        usual = {
            "expires_at": by.when(900),
            "accepted_offer_id": latest.get("message_id"),
            "accepted_protocol_act_hash": latest.get("protocol_act_hash"),
            "rejected_offer_id": latest.get("message_id"),
            "reason_code": "NO_REASON_GIVEN",
        }
        act |= pick(usual, *SHAPES[kind][0]) | members
        if signed := self.signed_hash(act):
            act[SHAPES[kind][1]] = by.jws(signed.encode())
        return act | ({"protocol_act_hash": signed} if kind in OFFERS else {})

    def offer(self, by: Identity, total: Any, /, **members: Any) -> Json:
        currency = self.ack["session_params_accepted"]["currency"]
        members = {"terms": {"total_value": total, "currency": currency}, **members}
        return self.act(by, "counteroffer" if self.offers else "offer", **members)

    def state(self) -> Json:
        last = self.acts[-1] if self.acts else {}
        latest = self.offers[-1] if self.offers else {}
        ends = {"": "ACTIVE", "acceptance": "COMPLETED", "withdrawal": "WITHDRAWN"}
        state = {
            "session_id": self.id,
            "protocol_version": self.version,
            "state": ends.get(last.get("message_type", ""), "NEGOTIATING"),
            "round_number": len(self.offers),
            "sequence_number": len(self.acts),
            "latest_offer_id": latest.get("message_id"),
            "latest_offer_hash": latest.get("protocol_act_hash"),
            "session_params": self.ack["session_params_accepted"],
        }
        if self.is_paused:
            state["state"] = "AWAITING_HUMAN_APPROVAL"
            state["approval_pending_offer_id"] = latest["message_id"]
            state["approval_pending_offer_hash"] = latest["protocol_act_hash"]
        return state

    def record(self, **changes: Any) -> Json:
        """With `changes`, a false record whose own hash is right."""
        offer, acceptance, asked = self.offers[-1], self.acts[-1], self.init["session_params"]
        is_new = self.version == "0.3"

        def party(message: Json, role: str) -> Json:
            names = ("organization_name", "did", "agent_id", "verification_method")
            return pick(message[role], *names) | pick(message[f"{role}_mandate"], "mandate_type")

        def final(act: Json, *names: str) -> Json:
            kept = pick(act, "message_id", "sender_did", SHAPES[act["message_type"]][1], *names)
            added = pick(act, "message_type", "timestamp") | {"protocol_version": self.version}
            return kept | (added if is_new else {})

        place = ("round_number", "sequence_number")
        record = {
            "record_type": "a2cn_transaction_record",
            "record_version": "0.4" if is_new else "0.1",
            "record_id": str(uuid.uuid5(RECORDS, self.id)),
            "session_id": self.id,
            "generated_at": acceptance["timestamp"],
            "parties": {
                "initiator": party(self.init, "initiator"),
                "responder": party(self.ack, "responder"),
            },
            **pick(self.ack["session_params_accepted"], "deal_type", "currency"),
            **pick(asked, "subject", "subject_reference"),
            **(pick(asked, "basis") if is_new and "basis" in asked else {}),
            "agreed_terms": offer["terms"],
            "negotiation_summary": {
                "total_rounds": len(self.offers),
                "total_messages": len(self.acts),
                "session_created_at": self.ack["session_created_at"],
                "first_offer_at": self.offers[0]["timestamp"],
                "accepted_at": acceptance["timestamp"],
                "initiating_party_did": self.init["initiator"]["did"],
                "accepting_party_did": acceptance["sender_did"],
            },
            "final_offer": final(
                offer, "protocol_act_hash", *((*place, "expires_at") if is_new else ())
            ),
            "final_acceptance": final(acceptance, *place, *SHAPES["acceptance"][0]),
            "offer_chain_hash": digest([made["protocol_act_hash"] for made in self.offers]),
            "record_hash": "",
            **changes,
        }
        return record | {"record_hash": digest(record)}

    def receipt(self, by: Identity, **changes: Any) -> Json:
        """A2CN's own approval of the initiator's paused act."""
        cited = {
            "negotiation_session": f"a2cn:session:{self.id}",
            "mandate": digest(self.init["initiator_mandate"]),
            "paused_party": self.init["initiator"]["did"],
        }
        receipt = {
            "artifact_type": "ApprovalReceipt",
            "id": new_id(),
            "issued_at": by.when(),
            "expires_at": by.when(900),
            "approver_did": by.did,
            "scope": {"decision": "approve", "offer_hash": self.offers[-1]["protocol_act_hash"]},
            "references": [{"type": kind, "id": target} for kind, target in cited.items()],
        }
        return by.seal(receipt | changes)
