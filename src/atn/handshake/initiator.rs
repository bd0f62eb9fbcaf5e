//! The initiator's states.

use serde::Deserialize;
use serde_json::{Value, json};

use super::message::{Introduction, VERSION, artifact_digests, artifacts, seal};
use super::{AcceptSent, Agreement, MAX_COUNTERS, Message, Negotiation, Request};
use crate::atn::RejectCode::{Malformed, Replay, ScopeUnsatisfiable, Untrusted, VersionMismatch};
use crate::atn::url::AgentId;
use crate::atn::{
    Capability, Count, Fault, Kind, PerKind, Publication, SKEW, Source, Time, algebra, clip,
};
use crate::jose::{Jws, PrivateKey, PublicKey, json};

/// Why an initiator has no session.
#[derive(Clone, Debug, thiserror::Error)]
pub enum HandshakeError {
    /// A signed reject, or terms that cannot be met.
    #[error("{0}")]
    Rejected(String),
    /// The peer could not be reached or failed a check.
    #[error("{0}")]
    Failed(String),
    /// The answer was not signed with the key that the peer's Index gave.
    #[error("{0}")]
    OtherKey(String),
    /// The peer's signed `artifacts_required`, with the kinds that it names.
    #[error("{0}")]
    Wants(String, Vec<Kind>),
}

impl From<Fault> for HandshakeError {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.to_string())
    }
}

/// Reads the responder's signed answer to the message that carried `nonce`.
pub(super) fn read_answer(
    body: &[u8],
    kinds: &[&str],
    key: &PublicKey,
    nonce: &str,
) -> Result<Message, HandshakeError> {
    let message = Message::parse(body)?;
    message.check_signature(key).map_err(|fault| HandshakeError::OtherKey(fault.to_string()))?;
    if message.in_reply_to().is_some_and(|other| other != nonce) {
        return Err(Replay.because("the reply answers another nonce than ours").into());
    }
    if message.kind() == "reject" {
        let text = |member| message.claims[member].as_str().unwrap_or_default();
        let reason = format!("{}: {}", text("error_code"), text("detail"));
        let is_required = |kind: &Kind| {
            message.claims["required"].as_array().is_some_and(|all| {
                all.iter().any(|wanted| wanted == kind.role() || wanted == kind.as_str())
            })
        };
        return Err(match text("error_code") {
            "artifacts_required" => HandshakeError::Wants(
                clip(reason),
                Kind::ALL.into_iter().filter(is_required).collect(),
            ),
            _ => HandshakeError::Rejected(clip(reason)),
        });
    }
    if !kinds.contains(&message.kind()) {
        let detail = format!("expected the {}, but got {:?}", kinds[0], message.kind());
        return Err(Malformed.because(detail).into());
    }
    message.check_version()?;
    Ok(message)
}

/// A hello or a counter that waits for its offer.
pub struct HelloSent {
    nonce: String,
    request: Request,
    responder: AgentId,
    responder_key: PublicKey,
    counters: usize,
    /// What a receipt must say, if the hello asked to renew a session.
    renewal: Option<Box<AcceptSent>>,
}

pub enum Answered {
    Offer(Box<Offer>),
    Renewed(Box<Agreement>),
}

pub enum Reply {
    Accept(Box<AcceptSent>),
    Counter(Box<HelloSent>),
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
    /// Asks to renew `prior` if that rests on the same artifacts and can still be enforced.
    pub fn start(
        key: &PrivateKey,
        ours: &Publication,
        negotiation: &Negotiation,
        request: Request,
        prior: Option<&Agreement>,
        now: Time,
    ) -> (Self, Jws) {
        let (initiator, responder) = negotiation.parties();
        let mut claims = json!({
            "supported_versions": [VERSION],
            "responder_id": responder.id,
            "initiator": ours.introduction(initiator),
            "index": ours.index.flattened(),
            "requested_scope": request,
        });
        let renewal = prior.and_then(|prior| {
            let is_unchanged = artifact_digests(&prior.artifacts)
                == artifact_digests(&artifacts(initiator, responder));
            let scope =
                prior.receipt.claims().ok().filter(|_| is_unchanged)?["agreed_scope"].take();
            let seconds: Count = json::member(&scope, "duration_seconds").ok()?;
            claims["prior_session_id"] = prior.session_id.as_str().into();
            Some(Box::new(AcceptSent::new(
                negotiation,
                prior.capabilities.clone(),
                scope,
                seconds.0,
                now,
            )))
        });
        let (hello, nonce) = seal(key, "hello", None, claims, now);
        let sent = Self {
            nonce,
            request,
            responder: responder.id.clone(),
            responder_key: responder.key.clone(),
            counters: 0,
            renewal,
        };
        (sent, hello)
    }

    pub fn read_answer(mut self, body: &[u8], now: Time) -> Result<Answered, HandshakeError> {
        let kinds = if self.renewal.is_some() { &["offer", "receipt"][..] } else { &["offer"] };
        let message = read_answer(body, kinds, &self.responder_key, &self.nonce)?;
        self.check_envelope(&message, now)?;
        Ok(match self.renewal.take().filter(|_| message.kind() == "receipt") {
            Some(renewal) => Answered::Renewed(renewal.check_receipt(message, now)?.into()),
            None => Answered::Offer(self.check_offer(message)?.into()),
        })
    }

    fn check_envelope(&self, message: &Message, now: Time) -> Result<(), Fault> {
        let kind = message.kind();
        if message.in_reply_to().is_none() || message.nonce()? == self.nonce {
            return Err(
                Replay.because(format!("the {kind} does not answer our nonce with a fresh one"))
            );
        }
        message.check_time("timestamp", now)?;
        // ATN §11.1: a list that comes back changed was tampered with on its way.
        if message.claims["supported_versions_echo"] != json!([VERSION])
            || message.claims["selected_version"] != VERSION
        {
            return Err(VersionMismatch.because(format!(
                "the {kind}'s selected_version or supported_versions_echo is not what we sent"
            )));
        }
        Ok(())
    }

    fn check_offer(self, message: Message) -> Result<Offer, Fault> {
        let claims: OfferClaims = message.read()?;
        if claims.responder.agent_id != self.responder {
            return Err(Untrusted.because(format!("the offer is not from {}", self.responder)));
        }
        Ok(Offer {
            sources: claims.responder.sources()?,
            scope: claims.offered_scope,
            request: self.request,
            counters: self.counters,
            message,
        })
    }
}

/// An authentic offer whose scope has not yet been compared with our own result.
pub struct Offer {
    pub sources: PerKind<Source>,
    scope: Scope,
    request: Request,
    counters: usize,
    message: Message,
}

impl Offer {
    /// Accepts the offer, unless it is wider than the intersection that we compute ourselves. Then
    /// a counter leaves out the capabilities at fault, if any others remain.
    pub fn answer(
        self,
        key: &PrivateKey,
        negotiation: &Negotiation,
        now: Time,
    ) -> Result<(Reply, Jws), Fault> {
        let (mut capabilities, mut fault) = (Vec::<Capability>::new(), None);
        for raw in &self.scope.capabilities {
            let offered = Capability::read(raw).map_err(Malformed.in_("offered_scope"))?;
            if capabilities.iter().any(|earlier| earlier.id == offered.id) {
                return Err(Malformed.because(format!("{} is offered twice", offered.id)));
            }
            let what = format!("the offered {} is unacceptable", offered.id);
            match self.check_capability(&offered, negotiation) {
                Ok(()) => capabilities.push(offered),
                Err(why) => fault = fault.or(Some(ScopeUnsatisfiable.in_(&what)(why))),
            }
        }
        match fault {
            Some(fault) if capabilities.is_empty() || self.counters == MAX_COUNTERS => {
                return Err(fault);
            }
            Some(_) => return self.counter(key, negotiation, &capabilities, now),
            None => {}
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
        let mut sent = AcceptSent::new(negotiation, capabilities, scope, seconds, now);
        sent.nonce = nonce;
        Ok((Reply::Accept(Box::new(sent)), accept))
    }

    fn counter(
        self,
        key: &PrivateKey,
        negotiation: &Negotiation,
        kept: &[Capability],
        now: Time,
    ) -> Result<(Reply, Jws), Fault> {
        let request = Request {
            capability_ids: kept.iter().map(|capability| capability.id.clone()).collect(),
            ..self.request
        };
        let (counter, nonce) = seal(
            key,
            "counter",
            Some(self.message.nonce()?),
            json!({"requested_scope": request}),
            now,
        );
        let responder = &negotiation.peer.party;
        let sent = HelloSent {
            nonce,
            request,
            responder: responder.id.clone(),
            responder_key: responder.key.clone(),
            counters: self.counters + 1,
            renewal: None,
        };
        Ok((Reply::Counter(sent.into()), counter))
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
