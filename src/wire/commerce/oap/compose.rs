//! The messages of a negotiation's guest, where the gate writes and signs them itself.

use serde_json::{Value, json};

use super::{Negotiation, agreement_hash};
use crate::atn::Time;
use crate::jose::{Embedded, json};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::{Offer, Signer, Violation, new_id};

/// RFC 0002 §3.5 and §3.7.
const AGREEMENT: [&str; 9] = [
    "agreement_id",
    "negotiation_id",
    "parties",
    "terms",
    "effective_from",
    "effective_until",
    "metadata",
    "agreement_hash",
    "signatures",
];

fn signed(mut message: Value, signer: &Signer) -> Value {
    message["signature"] = Embedded::bare_value(&signer.key, &message).into();
    message
}

impl Negotiation {
    /// The next proposal, not yet signed.
    pub fn draft(&self, category: &str, terms: Value, expires_at: Time) -> Offer {
        let table = &self.table;
        let message = json!({
            "proposal_id": new_id(),
            "negotiation_id": table.id,
            "previous_proposal_id": table.offer.as_ref().map(|offer| &offer.message["proposal_id"]),
            "from": table.guest,
            "to": table.host,
            "round": self.round.saturating_add(1),
            "category": category,
            "terms": terms,
            "valid_until": expires_at.whole_seconds(),
        });
        Offer { by: table.guest.clone(), deal_type: category.into(), message, expires_at }
    }

    pub fn sign(draft: Offer, signer: &Signer) -> Value {
        signed(draft.message, signer)
    }

    /// `action` is `accept`, `reject` or `withdraw`.
    pub fn compose(&self, action: &str, signer: &Signer, now: Time) -> Result<Value, Violation> {
        let mut message =
            json!({"action": action, "negotiation_id": self.table.id, "from": signer.did});
        if action != "withdraw" {
            let offer = self.table.named(|_| true)?;
            message["proposal_id"] = offer.message["proposal_id"].clone();
            if action == "accept" {
                let mut agreement = match &self.document {
                    Some(theirs) => check_understood(theirs).map(|()| theirs.clone())?,
                    None => self.draft_agreement(offer, now),
                };
                let signature =
                    Embedded::bare_value(&signer.key, &json::without(&agreement, &["signatures"]));
                agreement["signatures"][&signer.did] = signature.into();
                message["agreement"] = agreement;
            }
        }
        Ok(signed(message, signer))
    }

    fn draft_agreement(&self, offer: &Offer, now: Time) -> Value {
        let mut agreement = json!({
            "agreement_id": new_id(),
            "negotiation_id": self.table.id,
            "parties": [self.table.guest, self.table.host],
            "terms": offer.message["terms"],
            "effective_from": now.whole_seconds(),
        });
        if !self.bounds.obligations.is_empty() {
            agreement["metadata"] = json!({"regulated_obligations": self.bounds.obligations});
        }
        agreement["agreement_hash"] = agreement_hash(&agreement).into();
        agreement
    }
}

/// Nobody reads a host's draft before the gate signs it, so it may hold nothing that was not judged.
fn check_understood(agreement: &Value) -> Result<(), Violation> {
    let members = |object: &Value| {
        object.as_object().into_iter().flat_map(|all| all.keys().cloned()).collect::<Vec<_>>()
    };
    let is_plain = members(agreement).iter().all(|name| AGREEMENT.contains(&&**name))
        && members(&agreement["metadata"]).iter().all(|name| name == "regulated_obligations")
        && (agreement["metadata"].is_null() || agreement["metadata"].is_object())
        && agreement["agreement_id"].as_str().is_some_and(|id| id.len() <= 128)
        && ["effective_from", "effective_until"]
            .iter()
            .all(|name| json::member::<Option<Time>>(agreement, name).is_ok());
    require!(
        is_plain,
        "INVALID_RECORD_HASH",
        "the host's Agreement holds more than RFC 0002 gives one, so the gate does not sign it"
    );
    Ok(())
}
