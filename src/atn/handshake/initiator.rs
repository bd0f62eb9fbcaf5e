//! The initiator's states.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::message::{Artifacts, Introduction, VERSION, artifact_digests, artifacts, seal};
use super::{Agreement, Message, Negotiation, Request};
use crate::atn::RejectCode::{
    ArtifactInvalid, Malformed, Replay, ScopeUnsatisfiable, Untrusted, VersionMismatch,
};
use crate::atn::url::AgentId;
use crate::atn::{
    Capability, Count, Fault, Party, PerKind, Publication, SKEW, Source, Time, algebra, clip,
};
use crate::jose::{Jws, PrivateKey, PublicKey, json};

/// Why an initiator has no session.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Setback {
    /// A signed reject, or terms that cannot be met.
    #[error("{0}")]
    Rejected(String),
    /// The peer could not be reached or failed a check.
    #[error("{0}")]
    Failed(String),
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.to_string())
    }
}

/// Reads the responder's signed answer to the message that carried `nonce`.
fn read_answer(body: &[u8], kind: &str, key: &PublicKey, nonce: &str) -> Result<Message, Setback> {
    let message = Message::parse(body)?;
    message.check_signature(key)?;
    if message.in_reply_to().is_some_and(|other| other != nonce) {
        return Err(Replay.because("the reply answers another nonce than ours").into());
    }
    if message.kind() == "reject" {
        let text = |member| message.claims[member].as_str().unwrap_or_default();
        let reason = format!("{}: {}", text("error_code"), text("detail"));
        return Err(Setback::Rejected(clip(reason)));
    }
    if message.kind() != kind {
        let detail = format!("expected the {kind}, but got {:?}", message.kind());
        return Err(Malformed.because(detail).into());
    }
    message.check_version()?;
    Ok(message)
}

pub struct HelloSent {
    nonce: String,
    request: Request,
    responder: AgentId,
    responder_key: PublicKey,
}

#[derive(Deserialize)]
struct OfferClaims {
    responder: Introduction,
    offered_scope: Scope,
}

#[derive(Deserialize)]
struct Scope {
    capabilities: Vec<Value>,
    duration_seconds: Count,
    purpose: Option<String>,
}

impl HelloSent {
    pub fn start(
        key: &PrivateKey,
        own: &Publication,
        responder: &Party,
        request: Request,
        now: Time,
    ) -> (Self, Jws) {
        let claims = json!({
            "supported_versions": [VERSION],
            "responder_id": responder.id,
            "initiator": own.introduction(),
            "index": own.index.flattened(),
            "requested_scope": request,
        });
        let (hello, nonce) = seal(key, "hello", None, claims, now);
        let sent = Self {
            nonce,
            request,
            responder: responder.id.clone(),
            responder_key: responder.key.clone(),
        };
        (sent, hello)
    }

    pub fn read_offer(self, body: &[u8], now: Time) -> Result<Offer, Setback> {
        let message = read_answer(body, "offer", &self.responder_key, &self.nonce)?;
        Ok(self.check_offer(message, now)?)
    }

    fn check_offer(self, message: Message, now: Time) -> Result<Offer, Fault> {
        if message.in_reply_to().is_none() || message.nonce()? == self.nonce {
            return Err(Replay.because("the offer does not answer our nonce with a fresh one"));
        }
        message.check_time("timestamp", now)?;
        // ATN §11.1: a list that comes back changed was tampered with on its way.
        if message.claims["supported_versions_echo"] != json!([VERSION])
            || message.claims["selected_version"] != VERSION
        {
            return Err(VersionMismatch.because(
                "the offer's selected_version or supported_versions_echo is not what we sent",
            ));
        }
        let claims: OfferClaims = message.read()?;
        if claims.responder.agent_id != self.responder {
            return Err(Untrusted.because(format!("the offer is not from {}", self.responder)));
        }
        Ok(Offer {
            sources: claims.responder.sources()?,
            scope: claims.offered_scope,
            request: self.request,
            message,
        })
    }
}

/// An authentic offer whose scope has not yet been compared with our own result.
pub struct Offer {
    pub sources: PerKind<Source>,
    scope: Scope,
    request: Request,
    message: Message,
}

impl Offer {
    /// Accepts the offer, unless it is wider than the intersection that we compute ourselves.
    pub fn accept(
        self,
        key: &PrivateKey,
        negotiation: &Negotiation,
        now: Time,
    ) -> Result<(AcceptSent, Jws), Fault> {
        let mut capabilities: Vec<Capability> = Vec::new();
        for raw in &self.scope.capabilities {
            let offered = Capability::read(raw).map_err(Malformed.in_("offered_scope"))?;
            if capabilities.iter().any(|earlier| earlier.id == offered.id) {
                return Err(Malformed.because(format!("{} is offered twice", offered.id)));
            }
            let what = format!("the offered {} is unacceptable", offered.id);
            (self.check_capability(&offered, negotiation))
                .map_err(ScopeUnsatisfiable.in_(&what))?;
            capabilities.push(offered);
        }
        let seconds = self.scope.duration_seconds.0;
        if capabilities.is_empty() || seconds == 0 {
            return Err(ScopeUnsatisfiable.because("the offer is empty"));
        }
        // The responder measured the artifacts' remaining life by its own clock, a moment ago.
        let longest = negotiation.longest_session(&capabilities, now - SKEW);
        if seconds > longest.as_secs().min(self.request.duration_seconds.0) {
            let detail = format!("the offer is wider in duration: {seconds} s");
            return Err(ScopeUnsatisfiable.because(detail));
        }
        if self.scope.purpose.is_some() && self.scope.purpose != self.request.purpose {
            return Err(ScopeUnsatisfiable.because("the offer names another purpose"));
        }

        let scope = self.message.claims["offered_scope"].clone();
        let claims = json!({"agreed_scope": scope});
        let (accept, nonce) = seal(key, "accept", Some(self.message.nonce()?), claims, now);
        let (initiator, responder) = negotiation.parties();
        let sent = AcceptSent {
            nonce,
            sent_at: now,
            initiator: initiator.id.clone(),
            responder: responder.id.clone(),
            responder_key: responder.key.clone(),
            artifacts: artifacts(initiator, responder),
            valid_until: initiator.valid_until.min(responder.valid_until),
            duration: Duration::from_secs(seconds),
            capabilities,
            scope,
        };
        Ok((sent, accept))
    }

    fn check_capability(&self, offered: &Capability, terms: &Negotiation) -> Result<(), String> {
        if !self.request.capability_ids.contains(&offered.id) {
            return Err("it was not asked for".into());
        }
        let limit = (terms.shared(&offered.id))
            .and_then(|shared| self.request.narrow(shared))
            .map_err(|dropped| dropped.reason)?;
        algebra::check_within(offered, &limit)?;
        (terms.check_enforceable(offered)).map_err(|dropped| dropped.reason)
    }
}

pub struct AcceptSent {
    nonce: String,
    sent_at: Time,
    initiator: AgentId,
    responder: AgentId,
    responder_key: PublicKey,
    artifacts: Artifacts,
    valid_until: Time,
    duration: Duration,
    capabilities: Vec<Capability>,
    scope: Value,
}

#[derive(Deserialize)]
struct ReceiptClaims {
    session_id: String,
    expires_at: Time,
}

impl AcceptSent {
    pub fn read_receipt(self, body: &[u8], now: Time) -> Result<Agreement, Setback> {
        let message = read_answer(body, "receipt", &self.responder_key, &self.nonce)?;
        Ok(self.check_receipt(message, now)?)
    }

    fn check_receipt(self, message: Message, now: Time) -> Result<Agreement, Fault> {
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
        })
    }
}
