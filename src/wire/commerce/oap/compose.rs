//! The messages of a negotiation's guest, where the gate writes and signs them itself.

use std::time::Duration;

use serde_json::{Value, json};

use super::Negotiation;
use super::signed::agreement_hash;
use crate::atn::Time;
use crate::jose::{Embedded, json};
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

const DAY: Duration = Duration::from_secs(86_400);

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
                    Some(theirs) => check_understood(theirs, now).map(|()| theirs.clone())?,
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
            // However often it is signed, an offer makes one Agreement.
            "agreement_id": format!("agr_{}", &offer.digest().hex()[..26]),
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
fn check_understood(agreement: &Value, now: Time) -> Result<(), Violation> {
    let has_only = |object: &Value, names: &[&str]| {
        object
            .as_object()
            .is_some_and(|members| members.keys().all(|name| names.contains(&&**name)))
    };
    let is_label = |value: &Value| {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
        value.as_str().is_some_and(|text| text.len() <= 80 && text.bytes().all(is_plain))
    };
    let is_near = |name: &str, days: u32| {
        let stated = json::member::<Option<Time>>(agreement, name);
        stated.is_ok_and(|time| {
            time.is_none_or(|time| (now - DAY * 31..=now + DAY * days).contains(&time))
        }) || agreement[name] == agreement["terms"][name]
    };
    let (metadata, flags) =
        (&agreement["metadata"], &agreement["metadata"]["regulated_obligations"]);
    let fault = if !has_only(agreement, &AGREEMENT)
        || !(metadata.is_null() || has_only(metadata, &["regulated_obligations"]))
    {
        "more members than RFC 0002 gives one"
    } else if !is_label(&agreement["agreement_id"])
        || !(flags.is_null() || flags.as_array().is_some_and(|all| all.iter().all(is_label)))
    {
        "an id or a flag that is not a short label"
    } else if !is_near("effective_from", 31) || !is_near("effective_until", 400) {
        "a distant date that its terms do not state"
    } else {
        return Ok(());
    };
    Err(Violation::new(
        "INVALID_RECORD_HASH",
        format!("the host's Agreement has {fault}, so the gate does not sign it"),
    ))
}
