//! The initiator's last step: checking that the receipt says what was agreed.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::initiator::read_answer;
use super::message::artifacts;
use super::{Agreement, Artifacts, HandshakeError, Message, Negotiation, artifact_digests};
use crate::atn::RejectCode::ArtifactInvalid;
use crate::atn::url::AgentId;
use crate::atn::{Capability, Fault, Time, clip};
use crate::jose::{PublicKey, json};

pub struct AcceptSent {
    pub(super) nonce: String,
    sent_at: Time,
    initiator: AgentId,
    responder: AgentId,
    responder_key: PublicKey,
    artifacts: Artifacts,
    valid_until: Time,
    duration: Duration,
    capabilities: Vec<Capability>,
    scope: Value,
    revocations: Vec<String>,
}

#[derive(Deserialize)]
struct ReceiptClaims {
    session_id: String,
    expires_at: Time,
}

impl AcceptSent {
    pub(super) fn new(
        negotiation: &Negotiation,
        capabilities: Vec<Capability>,
        scope: Value,
        seconds: u64,
        now: Time,
    ) -> Self {
        let (initiator, responder) = negotiation.parties();
        Self {
            nonce: String::new(),
            sent_at: now,
            initiator: initiator.id.clone(),
            responder: responder.id.clone(),
            responder_key: responder.key.clone(),
            artifacts: artifacts(initiator, responder),
            valid_until: initiator.valid_until.min(responder.valid_until),
            duration: Duration::from_secs(seconds),
            revocations: responder.revocations(),
            capabilities,
            scope,
        }
    }

    pub fn read_receipt(self, body: &[u8], now: Time) -> Result<Agreement, HandshakeError> {
        let message = read_answer(body, &["receipt"], &self.responder_key, &self.nonce)?;
        Ok(self.check_receipt(message, now)?)
    }

    pub(super) fn check_receipt(self, message: Message, now: Time) -> Result<Agreement, Fault> {
        let claims = &message.claims;
        let same_digest =
            |(name, digest): (&String, _)| &claims["artifact_digests"][name] == digest;
        let members = [
            ("initiator_id", claims["initiator_id"] == self.initiator.as_str()),
            ("responder_id", claims["responder_id"] == self.responder.as_str()),
            ("agreed_scope", json::same(&claims["agreed_scope"], &self.scope)),
            ("artifact_digests", artifact_digests(&self.artifacts).iter().all(same_digest)),
        ];
        if let Some((member, _)) = members.iter().find(|(_, same)| !same) {
            return Err(ArtifactInvalid.because(format!("the receipt's {member} was not agreed")));
        }
        // We are about to sign these bytes, and they must not pass for a delegation link of ours.
        if claims.get("issuer").is_some() || claims.get("subject").is_some() {
            return Err(ArtifactInvalid.because("a receipt has no issuer or subject"));
        }
        let issued_at = message.check_time("issued_at", now)?;
        let receipt: ReceiptClaims = message.read()?;
        let lifetime = receipt.expires_at.since(issued_at);
        // A second of slack, for a responder that reads its clock twice.
        if lifetime.is_zero() || lifetime > self.duration + Duration::from_secs(1) {
            return Err(ArtifactInvalid.because("the receipt's expires_at was not agreed"));
        }
        // Counting from our own send keeps a short session usable when the clocks differ.
        let mut expires_at = self.sent_at + lifetime.min(self.duration);
        if receipt.expires_at > now + lifetime / 2 {
            expires_at = expires_at.min(receipt.expires_at);
        }
        Ok(Agreement {
            session_id: clip(receipt.session_id),
            peer: self.responder,
            peer_key: self.responder_key,
            capabilities: self.capabilities,
            artifacts: self.artifacts,
            expires_at: expires_at.min(self.valid_until),
            receipt: message.jws,
            revocations: self.revocations,
        })
    }
}
