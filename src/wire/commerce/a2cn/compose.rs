//! The messages of a session's initiator, where the gate writes and signs them itself.

use std::time::Duration;

use serde_json::{Value, json};

use super::act::{Kind, signed_hash};
use super::{Session, Version};
use crate::atn::Time;
use crate::wire::commerce::{Offer, Signer, Violation, merge, new_id};

pub enum Move {
    Offer { terms: Value, valid_for: Duration },
    Accept,
    Reject { reason: &'static str },
    Withdraw { reason: &'static str },
}

/// A message after the commitment: its route, and what it adds to the members that all have.
pub struct FollowUp {
    pub route: &'static str,
    pub members: Value,
}

impl Session {
    /// The offer that a move would bind the initiator to.
    pub fn offer_in(&self, next: &Move, now: Time) -> Option<Offer> {
        match next {
            Move::Offer { terms, valid_for } => Some(Offer {
                by: self.table.guest.clone(),
                deal_type: self.params()["deal_type"].as_str()?.into(),
                message: json!({"terms": terms}),
                expires_at: now + *valid_for,
            }),
            Move::Accept => self.table.offer.clone(),
            _ => None,
        }
    }

    pub fn compose(&self, next: Move, signer: &Signer, now: Time) -> Result<Value, Violation> {
        let latest = || self.table.named(|_| true).map(|offer| &offer.message);
        let (kind, members) = match next {
            Move::Offer { terms, valid_for } => (
                if self.round == 0 { Kind::Offer } else { Kind::Counteroffer },
                json!({"round_number": self.round + 1, "expires_at": (now + valid_for).whole_seconds(), "terms": terms}),
            ),
            Move::Accept => (
                Kind::Acceptance,
                json!({"accepted_offer_id": latest()?["message_id"], "accepted_protocol_act_hash": latest()?["protocol_act_hash"]}),
            ),
            Move::Reject { reason } => (
                Kind::Rejection,
                json!({"rejected_offer_id": latest()?["message_id"], "reason_code": reason}),
            ),
            Move::Withdraw { reason } => (Kind::Withdrawal, json!({"reason_code": reason})),
        };
        let common = json!({
            "message_type": kind,
            "message_id": new_id(),
            "session_id": self.table.id,
            "round_number": self.round,
            "sequence_number": self.acts.len() + 1,
            "sender_did": signer.did,
            "sender_agent_id": self.init["initiator"]["agent_id"],
            "timestamp": now.whole_seconds(),
        });
        let mut message = merge(common, members);
        if let Some((_, id)) = self.acts.last() {
            message["in_reply_to"] = id.as_str().into();
        }
        if self.version == Version::V02 && kind > Kind::Acceptance {
            return Ok(message);
        }
        let hash = signed_hash(&message, kind, self.version, self.version.as_str())?;
        message["sender_verification_method"] = signer.method.as_str().into();
        message[kind.shape().1] = signer.jws(hash.clone().into()).into();
        if kind <= Kind::Counteroffer {
            message["protocol_act_hash"] = hash.into();
        }
        Ok(message)
    }

    pub fn compose_follow_up(
        &self,
        FollowUp { route, members }: FollowUp,
        now: Time,
    ) -> Result<Value, Violation> {
        let mut common = json!({
            "message_type": route.replace('-', "_"),
            "message_id": new_id(),
            "session_id": self.table.id,
            "protocol_version": self.version,
            "transaction_record_hash": self.record()?["record_hash"],
        });
        let stamp = match route {
            "delivery-notice" => "delivery_timestamp",
            "delivery-acknowledged" => {
                common["delivery_notice_message_id"] = json!(self.aftermath.notice);
                "acknowledgment_timestamp"
            }
            "dispute-notice" => "dispute_timestamp",
            _ => "timestamp",
        };
        common[stamp] = json!(now.whole_seconds());
        Ok(merge(common, members))
    }
}
