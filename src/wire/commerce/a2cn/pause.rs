//! A2CN's own approval receipts, which end a pause at the host. They never satisfy the gate's
//! mandate: the approvers that they rest on are the ones that an agent declared.

use serde_json::Value;

use super::{Session, Version, hash};
use crate::jose::{Embedded, did};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::time;
use crate::wire::commerce::{Findings, Proof, Signed, Violation};

const INVALID: &str = "APPROVAL_RECEIPT_INVALID";

/// The first of these members that is there.
fn first<'a>(object: &'a Value, names: [&str; 3]) -> &'a Value {
    names
        .map(|name| &object[name])
        .into_iter()
        .find(|member| !member.is_null())
        .unwrap_or(&Value::Null)
}

pub fn proof(receipt: &Value) -> Result<Proof, Violation> {
    let approver = first(receipt, ["approver_did", "operator_did", "signed_by"]).as_str();
    let approver = approver.ok_or_else(|| Violation::new(INVALID, "it names no approver"))?;
    let signed = Embedded::labelled(receipt);
    Ok(Proof {
        did: did::without_fragment(approver).into(),
        method: approver.contains('#').then(|| approver.into()),
        signed: Signed::Embedded(
            signed.map_err(|why| Violation::new("APPROVAL_RECEIPT_UNSIGNED", why))?,
        ),
        what: "the receipt",
        code: "APPROVAL_RECEIPT_SIGNATURE_INVALID",
    })
}

impl Session {
    pub(super) fn release(
        &mut self,
        receipt: &Value,
        sender: &str,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        // Ending the pause is also what keeps a receipt from working twice.
        let Some(awaited) = self.paused_on.take() else {
            return Err(Violation::new("NOT_IN_AWAITING_HUMAN_APPROVAL", "no approval is awaited"));
        };
        let scope = &receipt["scope"];
        require!(scope["decision"] == "approve", INVALID, "it does not approve");
        require!(scope["offer_hash"] == awaited, INVALID, "it is for another offer");
        let cites = |kind: &str, prefix: &str, id: &str| {
            let references = receipt["references"].as_array().into_iter().flatten();
            let mut ids = references
                .filter(|reference| reference["type"] == kind)
                .filter_map(|reference| reference["id"].as_str());
            ids.any(|named| named.strip_prefix(prefix).unwrap_or(named) == id)
        };
        require!(
            cites("negotiation_session", "a2cn:session:", &self.table.id),
            INVALID,
            "it is for another session"
        );
        if self.version == Version::V03 || !receipt["expires_at"].is_null() {
            let expires_at = time(receipt, "expires_at")?;
            require!(
                found.now <= expires_at,
                "APPROVAL_RECEIPT_EXPIRED",
                "it expired at {expires_at}"
            );
        }

        // An offer that we have seen has passed the turn on. An acceptance has not.
        let actor = match &self.table.offer {
            Some(offer) if !self.table.is_agreed && self.offer_hashes.last() == Some(&awaited) => {
                [&offer.by, &self.turn]
            }
            _ => [&self.turn, &self.turn],
        };
        let proof = proof(receipt)?;
        let may_approve = |actor: &&String| {
            let mandate = match **actor == self.table.guest {
                true => &self.init["initiator_mandate"],
                false => &self.ack["responder_mandate"],
            };
            let listed = first(
                mandate,
                ["approval_operator_dids", "trusted_approver_dids", "human_approver_dids"],
            );
            let approvers =
                listed.as_array().into_iter().flatten().chain([&mandate["principal_did"]]);
            let names = [Some(hash(mandate)), mandate["mandate_id"].as_str().map(Into::into)];
            approvers
                .filter_map(Value::as_str)
                .any(|approver| did::without_fragment(approver) == proof.did)
                && (self.version == Version::V02
                    || (proof.did != **actor
                        && cites("paused_party", "", actor)
                        && names.iter().flatten().any(|id| cites("mandate", "a2cn:mandate:", id))))
        };
        require!(
            actor.iter().any(may_approve),
            "UNAUTHORIZED_APPROVER",
            "{} is no approver under the paused party's mandate, or the receipt does not cite the two",
            proof.did
        );
        require!(
            self.table.has_party(sender) || sender == proof.did,
            "NOT_SESSION_PARTY",
            "{sender} is no party to the session"
        );
        found.proofs.push(proof);
        Ok(())
    }
}
