//! Answers handshake messages, and checks the sessions that they lead to.

use std::sync::{Arc, LazyLock};

use http::StatusCode;

use super::{Peering, log_dropped};
use crate::atn::RejectCode::{BudgetExhausted, LimitExceeded, Malformed, Replay, Untrusted};
use crate::atn::algebra::Dropped;
use crate::atn::handshake::{Hello, Message, Negotiation, Request, Role, nothing_left, reject};
use crate::atn::url::AgentId;
use crate::atn::{Capability, Fault, Rate, Time, Transport};
use crate::decide::{Code, Refusal, Source, Terms, Throttle};
use crate::jose::Jws;
use crate::store::{PendingOffer, Session, Unavailable};

/// Bounds the offers and sessions that one trust entry's agents can make us keep.
static HELLO_RATE: LazyLock<Rate> = LazyLock::new(|| "3000/min".parse().expect("a valid rate"));

/// The HTTP reply to a handshake message.
pub struct Answer {
    pub status: StatusCode,
    pub message: Jws,
    /// With a receipt.
    pub token: Option<String>,
}

enum Stop {
    Reject(Fault),
    Throttled(Fault),
    /// Our own trouble, which is no verdict on the peer and so is not signed.
    Refuse(Refusal),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Reject(fault)
    }
}

impl From<Unavailable> for Stop {
    fn from(error: Unavailable) -> Self {
        Self::Refuse(error.into())
    }
}

impl Peering {
    pub async fn answer(&self, body: &[u8], transport: Transport) -> Result<Answer, Refusal> {
        let message = Message::parse(body);
        let outcome = match &message {
            Ok(hello) if hello.kind() == "hello" => self.answer_hello(hello, transport).await,
            Ok(accept) if accept.kind() == "accept" => self.answer_accept(accept).await,
            Ok(other) => {
                let detail = format!("expected a hello or an accept, not {:?}", other.kind());
                Err(Malformed.because(detail).into())
            }
            Err(fault) => Err(fault.clone().into()),
        };
        let (status, fault) = match outcome {
            Ok(answer) => return Ok(answer),
            Err(Stop::Refuse(refusal)) => return Err(refusal),
            Err(Stop::Throttled(fault)) => (StatusCode::TOO_MANY_REQUESTS, fault),
            Err(Stop::Reject(fault)) if fault.code == Malformed => (StatusCode::BAD_REQUEST, fault),
            Err(Stop::Reject(fault)) => (StatusCode::FORBIDDEN, fault),
        };
        tracing::warn!(
            event = "handshake_rejected",
            code = fault.code.as_str(),
            detail = fault.detail
        );
        self.journal
            .record("reject", serde_json::json!({"code": fault.code, "detail": fault.detail}));
        Ok(Answer {
            status,
            message: reject(&self.identity.key, &fault, message.as_ref().ok(), Time::now()),
            token: None,
        })
    }

    async fn answer_hello(&self, message: &Message, transport: Transport) -> Result<Answer, Stop> {
        let hello = Hello::read(message, &self.identity.id, Time::now())?;
        let mut listing = self.listing(hello.initiator(), hello.index()?).await?;
        // A stranger can bring an Index too. Until a root vouches for it, its URLs are not opened.
        if !listing.is_pinned() && hello.index()?.is_some() && !hello.brings_all(&listing) {
            listing = self.listing(hello.initiator(), None).await?;
        }
        let hello = hello.verify(&listing)?;
        let peer = self.verify_party(&listing, &hello.sources).await?;

        let entry = &self.policy.trust[peer.anchor];
        if entry.grant.is_empty() {
            let detail = format!("{} is believed, but has no grant to call in", entry.origin);
            return Err(Untrusted.because(detail).into());
        }
        self.check_fresh(&listing.agent, hello.nonce).await?;
        let name = format!("the rate of hellos from {}", entry.origin);
        let throttle = Throttle::new(name, &HELLO_RATE, Source::Standing);
        self.store.throttle(&throttle).await.map_err(|refusal| match refusal.code {
            Code::RateLimited => Stop::Throttled(LimitExceeded.because(refusal.detail)),
            _ => Stop::Refuse(refusal),
        })?;

        let own = self.publication().await.map_err(Stop::Refuse)?;
        let negotiation = Negotiation {
            role: Role::Responder,
            own: &own.party,
            peer: &peer,
            schemas: &self.schemas(&hello.request.capability_ids).await,
            transport,
        };
        let (capabilities, terms) = self.scope(&negotiation, &hello.request).await?;
        let (key, longest) = (&self.identity.key, self.policy.max_session);
        let (offer, message) =
            hello.offer(key, &own, &negotiation, capabilities, longest, Time::now())?;
        self.store.save_offer(self.policy.terms, &PendingOffer { offer, terms }).await?;
        Ok(Answer { status: StatusCode::OK, message, token: None })
    }

    async fn check_fresh(&self, sender: &AgentId, nonce: &str) -> Result<(), Stop> {
        if !self.store.first_use(sender, nonce, Time::now()).await? {
            return Err(Replay.because("this nonce has been used before").into());
        }
        Ok(())
    }

    /// The capabilities to offer, in the order of the initiator's manifest.
    async fn scope(
        &self,
        negotiation: &Negotiation<'_>,
        request: &Request,
    ) -> Result<(Vec<Capability>, Vec<Terms>), Stop> {
        let peer = &negotiation.peer.party;
        let order = peer.manifest.ids();
        let mut ids: Vec<&str> = request.capability_ids.iter().map(String::as_str).collect();
        ids.sort_by_cached_key(|id| (order.iter().position(|own| own == id), *id));
        ids.dedup();

        let (mut kept, mut dropped) = (Vec::new(), Vec::new());
        for id in ids {
            match self.terms_for(id, negotiation, request) {
                Ok((capability, terms)) => {
                    match self
                        .store
                        .first_closed(&terms.budgets(&self.policy, &peer.id, id))
                        .await?
                    {
                        Some(why) => dropped.push(Dropped::with_code(BudgetExhausted, id, why)),
                        None => kept.push((capability, terms)),
                    }
                }
                Err(reason) => dropped.push(reason),
            }
        }
        log_dropped(&peer.id, &dropped);
        if kept.is_empty() {
            return Err(nothing_left(&dropped).into());
        }
        Ok(kept.into_iter().unzip())
    }

    fn terms_for(
        &self,
        id: &str,
        negotiation: &Negotiation,
        request: &Request,
    ) -> Result<(Capability, Terms), Dropped> {
        let anchor = negotiation.peer.anchor;
        if !self.policy.trust[anchor].grants(id) {
            return Err(Dropped::new(id, "the responder's trust entry does not grant it"));
        }
        let capability = negotiation.usable(id)?;
        // The manifest also holds, wide open, what we only ask of others.
        if self.policy.declared.serves(id).is_none() {
            return Err(Dropped::new(id, "the responder does not serve it"));
        }
        let schema = negotiation.schemas.get(&capability.schema.digest);
        let terms = Terms {
            anchor,
            bounds: capability.resource_bounds.known.clone(),
            schema_destinations: schema.map(|own| own.destinations.clone()).unwrap_or_default(),
        };
        Ok((request.narrow(capability)?, terms))
    }

    async fn answer_accept(&self, accept: &Message) -> Result<Answer, Stop> {
        let no_offer = || Replay.because("the accept answers no offer that is still open");
        let nonce =
            accept.in_reply_to().ok_or(Malformed.because("the accept has no in_reply_to_nonce"))?;
        let pending = self.store.offer(self.policy.terms, nonce).await?;
        let PendingOffer { offer, terms } = pending.ok_or_else(no_offer)?;
        offer.check_sender(accept)?;
        if !self.store.take_offer(self.policy.terms, nonce).await? {
            return Err(no_offer().into());
        }
        let agreement = offer.accept(accept, &self.identity.key, Time::now())?;
        self.check_fresh(&agreement.peer, accept.nonce()?).await?;
        let message = agreement.receipt.clone();
        let token = self.store.open_session(&self.policy, agreement, terms).await?;
        Ok(Answer { status: StatusCode::OK, message, token: Some(token) })
    }

    /// The session that a request belongs to. No request is served before both have signed.
    pub async fn admit(
        &self,
        token: Option<&[u8]>,
        countersignature: Option<&[u8]>,
    ) -> Result<Arc<Session>, Refusal> {
        let required = |why: &str| Code::SessionRequired.because(why);
        let token = token.ok_or_else(|| {
            required("this agent needs an ATN session; start at /.well-known/atn")
        })?;
        let session = self.store.session(&self.policy, token, Time::now()).await?;
        let session =
            session.ok_or_else(|| required("the session is unknown, ended or expired"))?;
        if session.is_countersigned() {
            return Ok(session);
        }

        let agreement = &session.agreement;
        let detached =
            countersignature.ok_or_else(|| required("the receipt is not yet countersigned"))?;
        let signature = (agreement.receipt.attach(&String::from_utf8_lossy(detached)))
            .and_then(|signature| signature.verify(&agreement.peer_key).map(|()| signature))
            .map_err(|error| required(&format!("the countersignature is invalid: {error}")))?;
        if self.store.countersign(&self.policy, &session, signature.clone()).await? {
            self.record_session("responder", agreement, &signature, &session.terms);
        }
        Ok(session)
    }
}
