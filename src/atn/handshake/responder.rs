//! The responder's states.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::message::{Artifacts, Introduction, VERSION, artifact_digests, artifacts, seal};
use super::{Agreement, MAX_COUNTERS, Message, Negotiation, Request, TIME_LIMIT};
use crate::atn::RejectCode::{
    ArtifactInvalid, LimitExceeded, Malformed, Replay, ScopeUnsatisfiable, Untrusted,
    VersionMismatch,
};
use crate::atn::url::{AgentId, Url};
use crate::atn::{Capability, Fault, Kind, Listing, PerKind, Publication, Source, Time};
use crate::jose::{Jws, PrivateKey, PublicKey, json};

/// The most capabilities that one hello may ask for.
const MAX_REQUESTED: usize = 64;
const MAX_PURPOSE: usize = 1024;

#[derive(Deserialize)]
struct Claims {
    initiator: Introduction,
    requested_scope: Request,
    responder_id: Option<String>,
    index: Option<Value>,
    prior_session_id: Option<String>,
}

/// A hello that is well formed, fresh and meant for us. Who sent it is not yet known.
pub struct Hello<'a> {
    message: &'a Message,
    claims: Claims,
}

fn check_request(request: &Request) -> Result<(), Fault> {
    if request.capability_ids.is_empty() || request.duration_seconds.0 == 0 {
        return Err(Malformed.because("requested_scope asks for no capability or no time"));
    }
    if request.capability_ids.len() > MAX_REQUESTED
        || request.purpose.as_ref().is_some_and(|p| p.len() > MAX_PURPOSE)
    {
        return Err(LimitExceeded.because(format!(
            "a hello has at most {MAX_REQUESTED} capabilities and {MAX_PURPOSE} bytes of purpose"
        )));
    }
    Ok(())
}

impl<'a> Hello<'a> {
    pub fn read(message: &'a Message, own_id: &AgentId, now: Time) -> Result<Self, Fault> {
        let versions = (message.claims["supported_versions"].as_array())
            .ok_or_else(|| Malformed.because("the hello has no supported_versions"))?;
        if !versions.iter().any(|version| version == VERSION) {
            return Err(VersionMismatch.because(format!("this gate speaks {VERSION} only")));
        }
        let claims: Claims = message.read()?;
        message.nonce()?;
        message.check_time("timestamp", now)?;
        if let Some(other) = (claims.responder_id.as_ref()).filter(|id| *id != own_id.as_str()) {
            return Err(Untrusted.because(format!("the hello is for {other:?}, not for {own_id}")));
        }
        check_request(&claims.requested_scope)?;
        Ok(Self { message, claims })
    }

    pub fn initiator(&self) -> &AgentId {
        &self.claims.initiator.agent_id
    }

    /// The initiator's Index, if the hello brought it along.
    pub fn index(&self) -> Result<Option<Jws>, Fault> {
        let index = self.claims.index.as_ref();
        let index = index.or(self.claims.initiator.index.as_ref());
        (index.map(Jws::from_json).transpose()).map_err(ArtifactInvalid.in_("Index"))
    }

    /// Whether the artifacts can be verified without fetching any.
    pub fn brings_all(&self, listing: &Listing) -> bool {
        self.claims.initiator.sources().is_ok_and(|named| {
            Kind::ALL
                .iter()
                .filter(|&&kind| named[kind].expects().is_some())
                .all(|&kind| named[kind].inline.is_some() || listing.sources[kind].inline.is_some())
        })
    }

    pub fn verify(self, listing: &Listing) -> Result<VerifiedHello<'a>, Fault> {
        self.message.check_signature(&listing.key)?;
        Ok(VerifiedHello {
            sources: self.claims.initiator.sources()?,
            request: self.claims.requested_scope,
            nonce: self.message.nonce()?,
            prior_session_id: self.claims.prior_session_id,
            hello: &self.message.jws,
            earlier: None,
            versions: &self.message.claims["supported_versions"],
        })
    }
}

/// A hello signed by the key that the initiator's Index lists.
pub struct VerifiedHello<'a> {
    pub sources: PerKind<Source>,
    pub request: Request,
    pub nonce: &'a str,
    pub prior_session_id: Option<String>,
    versions: &'a Value,
    hello: &'a Jws,
    /// The offer that a counter turned down.
    earlier: Option<OfferSent>,
}

impl<'a> VerifiedHello<'a> {
    /// The same hello, asking for what `counter` asks in answer to `offer`.
    pub fn countered(
        self,
        offer: OfferSent,
        counter: &'a Message,
        now: Time,
    ) -> Result<Self, Fault> {
        let nonce = offer.check_reply(counter, now)?;
        if offer.counters >= MAX_COUNTERS {
            return Err(
                LimitExceeded.because(format!("a handshake has at most {MAX_COUNTERS} counters"))
            );
        }
        let request = json::read(&counter.claims["requested_scope"])
            .map_err(Malformed.in_("requested_scope"))?;
        check_request(&request)?;
        Ok(Self { request, nonce, prior_session_id: None, earlier: Some(offer), ..self })
    }

    pub fn offer(
        self,
        key: &PrivateKey,
        ours: &Publication,
        negotiation: &Negotiation,
        capabilities: Vec<Capability>,
        max_duration: Duration,
        now: Time,
    ) -> Result<(OfferSent, Jws), Fault> {
        let duration = Duration::from_secs(self.request.duration_seconds.0)
            .min(max_duration)
            .min(negotiation.longest_session(&capabilities, now));
        if duration.as_secs() == 0 {
            return Err(ScopeUnsatisfiable.because("the session could last less than a second"));
        }
        let mut scope =
            json!({"capabilities": capabilities, "duration_seconds": duration.as_secs()});
        if let Some(purpose) = self.request.purpose {
            scope["purpose"] = purpose.into();
        }
        let claims = json!({
            "selected_version": VERSION,
            // ATN §11.1: the signed echo exposes a downgrade.
            "supported_versions_echo": self.versions,
            "responder": ours.introduction(&ours.party),
            "offered_scope": scope,
        });
        let (offer, nonce) = seal(key, "offer", Some(self.nonce), claims, now);
        let (initiator, responder) = negotiation.parties();
        let sent = OfferSent {
            nonce,
            used_nonces: (self
                .earlier
                .iter()
                .flat_map(|earlier| earlier.used_nonces.iter().chain([&earlier.nonce]))
                .cloned())
            .chain([self.nonce.into()])
            .collect(),
            counters: self.earlier.as_ref().map_or(0, |earlier| earlier.counters + 1),
            hello: self.hello.clone(),
            revocations: initiator.revocations(),
            initiator: initiator.id.clone(),
            initiator_key: initiator.key.clone(),
            responder: responder.id.clone(),
            artifacts: artifacts(initiator, responder),
            valid_until: initiator.valid_until.min(responder.valid_until),
            deadline: self.earlier.map_or(now + TIME_LIMIT, |earlier| earlier.deadline),
            duration: Duration::from_secs(duration.as_secs()),
            capabilities,
            scope,
        };
        Ok((sent, offer))
    }
}

/// An offer that waits for its accept.
#[derive(Serialize, Deserialize)]
pub struct OfferSent {
    pub nonce: String,
    pub initiator: AgentId,
    pub deadline: Time,
    /// Kept so that a counter can be judged as the hello was.
    pub hello: Jws,
    /// The last is that of the message which this offer answers.
    used_nonces: Vec<String>,
    counters: usize,
    revocations: Vec<String>,
    initiator_key: PublicKey,
    responder: AgentId,
    artifacts: Artifacts,
    valid_until: Time,
    duration: Duration,
    capabilities: Vec<Capability>,
    scope: Value,
}

impl OfferSent {
    /// Checked before the offer is used up, so that a stranger cannot void it.
    pub fn check_sender(&self, accept: &Message) -> Result<(), Fault> {
        accept.check_signature(&self.initiator_key)
    }

    /// Gives the nonce of an accept or a counter.
    fn check_reply<'m>(&self, reply: &'m Message, now: Time) -> Result<&'m str, Fault> {
        self.check_sender(reply)?;
        reply.check_version()?;
        reply.check_time("timestamp", now)?;
        let nonce = reply.nonce()?;
        if nonce == self.nonce || self.used_nonces.iter().any(|used| used == nonce) {
            return Err(
                Replay.because(format!("the {} repeats a nonce of this handshake", reply.kind()))
            );
        }
        if now >= self.deadline.min(self.valid_until) {
            return Err(LimitExceeded.because("the offer has lapsed; send a new hello"));
        }
        Ok(nonce)
    }

    /// When its hello was found to be fresh.
    pub fn started_at(&self) -> Time {
        self.deadline - TIME_LIMIT
    }

    /// `pointer` names the transparency service, if there is one.
    pub fn accept(
        self,
        accept: &Message,
        key: &PrivateKey,
        pointer: Option<&Url>,
        now: Time,
    ) -> Result<Agreement, Fault> {
        let nonce = self.check_reply(accept, now)?;
        if !json::same(&accept.claims["agreed_scope"], &self.scope) {
            return Err(ScopeUnsatisfiable.because("agreed_scope differs from the offer"));
        }
        Ok(self.conclude(json!({}), nonce, key, pointer, now))
    }

    /// Whether this offers just what the initiator has already signed.
    pub fn repeats(&self, prior: &Agreement) -> bool {
        (&prior.peer, &prior.peer_key) == (&self.initiator, &self.initiator_key)
            && artifact_digests(&prior.artifacts) == artifact_digests(&self.artifacts)
            && prior
                .receipt
                .claims()
                .is_ok_and(|claims| json::same(&claims["agreed_scope"], &self.scope))
    }

    /// Answers `hello` with a receipt, in place of this offer.
    pub fn renew(
        self,
        hello: &Message,
        key: &PrivateKey,
        pointer: Option<&Url>,
        now: Time,
    ) -> Result<Agreement, Fault> {
        let echo = json!({"selected_version": VERSION, "supported_versions_echo": hello.claims["supported_versions"]});
        Ok(self.conclude(echo, hello.nonce()?, key, pointer, now))
    }

    fn conclude(
        self,
        more: Value,
        nonce: &str,
        key: &PrivateKey,
        pointer: Option<&Url>,
        now: Time,
    ) -> Agreement {
        let session_id = uuid::Uuid::new_v4().to_string();
        let expires_at = (now + self.duration).min(self.valid_until);
        let mut claims = json!({
            "session_id": session_id,
            "initiator_id": self.initiator,
            "responder_id": self.responder,
            "agreed_scope": self.scope,
            "artifact_digests": artifact_digests(&self.artifacts),
            "issued_at": now,
            "expires_at": expires_at,
        });
        for (name, value) in more.as_object().into_iter().flatten() {
            claims[name] = value.clone();
        }
        if let Some(url) = pointer {
            claims["scitt_log_pointer"] = url.to_string().into();
        }
        Agreement {
            revocations: self.revocations,
            session_id,
            peer: self.initiator,
            peer_key: self.initiator_key,
            capabilities: self.capabilities,
            artifacts: self.artifacts,
            expires_at,
            receipt: seal(key, "receipt", Some(nonce), claims, now).0,
        }
    }
}
