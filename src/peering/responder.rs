//! Answers handshake messages, and checks the sessions that they lead to.

use std::sync::LazyLock;

use http::StatusCode;

use super::{Peering, demanded_by, log_dropped};
use crate::atn::RejectCode::{BudgetExhausted, LimitExceeded, Malformed, Replay, Untrusted};
use crate::atn::algebra::Dropped;
use crate::atn::handshake::{
    Agreement, Hello, Message, Negotiation, Request, Role, VerifiedHello, nothing_left, reject,
};
use crate::atn::url::{AgentId, Url};
use crate::atn::{Capability, Fault, Rate, Time, Trusted, without_queries};
use crate::decide::{Code, Refusal, Source, Terms, Throttle};
use crate::evidence::STRANGERS;
use crate::jose::Jws;
use crate::net::TlsInfo;
use crate::store::{PendingOffer, Unavailable};

/// Bounds the offers and sessions that one trust entry's agents can make us keep.
static HELLO_RATE: LazyLock<Rate> = LazyLock::new(|| "3000/min".parse().expect("a valid rate"));

/// ATN §13.2: a SPIFFE ID is proved by its SVID.
fn check_identity(tls: &TlsInfo, id: &AgentId) -> Result<(), Fault> {
    if id.is_spiffe() && tls.spiffe_id.as_deref() != Some(id.as_str()) {
        return Err(Untrusted.because(format!(
            "{id} must be the URI in a TLS client certificate that tls.client_ca vouches for"
        )));
    }
    Ok(())
}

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
    pub async fn answer(&self, body: &[u8], tls: &TlsInfo) -> Result<Answer, Refusal> {
        let message = Message::parse(body);
        let outcome = match &message {
            Ok(message) => self.answer_message(message, tls).await,
            Err(fault) => Err(fault.clone().into()),
        };
        let (status, fault) = match outcome {
            Ok(answer) => return Ok(answer),
            Err(Stop::Refuse(refusal)) => return Err(refusal),
            Err(Stop::Throttled(fault)) => (StatusCode::TOO_MANY_REQUESTS, fault),
            Err(Stop::Reject(fault)) if fault.code == Malformed => (StatusCode::BAD_REQUEST, fault),
            Err(Stop::Reject(fault)) => (StatusCode::FORBIDDEN, fault),
        };
        if self.journal.lists_refusal_of(STRANGERS) {
            let (code, detail) = (fault.code, without_queries(fault.detail.clone()));
            tracing::warn!(event = "handshake_rejected", code = code.as_str(), detail);
            self.journal
                .record_if_room("reject", serde_json::json!({"code": code, "detail": detail}));
        }
        Ok(Answer {
            status,
            message: reject(&self.identity.key, &fault, message.as_ref().ok(), Time::now()),
            token: None,
        })
    }

    async fn answer_message(&self, message: &Message, tls: &TlsInfo) -> Result<Answer, Stop> {
        if self.policy.tls.client_ca.is_some() && tls.certificate.is_none() {
            return Err(Untrusted.because("this agent needs a TLS client certificate").into());
        }
        let now = Time::now();
        match message.kind() {
            "hello" => {
                let hello = Hello::read(message, &self.identity.id, now)?;
                message.check_skew(self.policy.max_skew, now)?;
                let (hello, peer) = self.identify(hello, tls).await?;
                self.offer(message, hello, &peer, tls).await
            }
            "counter" => {
                let PendingOffer { offer, .. } = self.take_offer(message, tls).await?;
                let first = Message::parse(offer.hello.to_string().as_bytes())?;
                let (hello, peer) = self
                    .identify(Hello::read(&first, &self.identity.id, offer.started_at())?, tls)
                    .await?;
                self.offer(message, hello.countered(offer, message, now)?, &peer, tls).await
            }
            "accept" => {
                let PendingOffer { offer, terms } = self.take_offer(message, tls).await?;
                let agreement =
                    offer.accept(message, &self.identity.key, self.log_pointer(), now)?;
                self.check_fresh(&agreement.peer, message.nonce()?).await?;
                self.open(agreement, terms, tls).await
            }
            other => Err(Malformed
                .because(format!("expected a hello, a counter or an accept, not {other:?}"))
                .into()),
        }
    }

    async fn identify<'a>(
        &self,
        hello: Hello<'a>,
        tls: &TlsInfo,
    ) -> Result<(VerifiedHello<'a>, Trusted), Fault> {
        check_identity(tls, hello.initiator())?;
        let index = hello.index()?;
        let was_brought = index.is_some();
        let mut listing = self.listing(hello.initiator(), index).await?;
        // A stranger can bring an Index too. Until a root vouches for it, its URLs are not opened.
        if !listing.is_pinned() && was_brought && !hello.brings_all(&listing) {
            listing = self.listing(&listing.agent, None).await?;
        }
        let hello = hello.verify(&listing)?;
        // Before anything that it names is fetched.
        let origin = listing.agent.origin();
        let no_grant =
            || Untrusted.because(format!("{origin} is believed, but has no grant to call in"));
        if !self
            .policy
            .trust
            .iter()
            .any(|entry| entry.origin.spans(origin) && !entry.grant.is_empty())
        {
            return Err(no_grant());
        }
        let asked =
            hello.request.capability_ids.iter().filter_map(|id| self.policy.declared.serves(id));
        let demanded: Vec<_> = asked.flat_map(demanded_by).collect();
        let peer = self.verify_party(&listing, Some(&hello.sources), &demanded).await?;

        if self.policy.trust[peer.anchor].grant.is_empty() {
            return Err(no_grant());
        }
        Ok((hello, peer))
    }

    /// Answers a hello or a counter; with a receipt, if it only renews a live session.
    async fn offer(
        &self,
        message: &Message,
        hello: VerifiedHello<'_>,
        peer: &Trusted,
        tls: &TlsInfo,
    ) -> Result<Answer, Stop> {
        let name = format!("the rate of hellos from {}", self.policy.trust[peer.anchor].origin);
        let throttle = Throttle::new(name, &HELLO_RATE, Source::Standing);
        self.store.throttle(&throttle).await.map_err(|refusal| match refusal.code {
            Code::RateLimited => Stop::Throttled(LimitExceeded.because(refusal.detail)),
            _ => Stop::Refuse(refusal),
        })?;
        self.check_fresh(&peer.party.id, hello.nonce).await?;

        let ours = self.publication().await.map_err(Stop::Refuse)?;
        let schemas = &self.schemas(&hello.request.capability_ids).await;
        let negotiation = Negotiation {
            role: Role::Responder,
            ours: &ours.party,
            peer,
            schemas,
            transport: tls.transport,
        };
        let (capabilities, terms) = self.scope(&negotiation, &hello.request).await?;
        let prior = match &hello.prior_session_id {
            Some(id) => self.store.session_by_id(&self.policy, id, Time::now()).await?,
            None => None,
        };

        let (key, longest, now) = (&self.identity.key, self.policy.max_session, Time::now());
        let (offer, signed) = hello.offer(key, &ours, &negotiation, capabilities, longest, now)?;
        if prior.is_some_and(|prior| offer.repeats(&prior.agreement)) {
            return self
                .open(offer.renew(message, key, self.log_pointer(), now)?, terms, tls)
                .await;
        }
        self.store.save_offer(self.policy.terms, &PendingOffer { offer, terms }).await?;
        Ok(Answer { status: StatusCode::OK, message: signed, token: None })
    }

    fn log_pointer(&self) -> Option<&Url> {
        self.policy.transparency.first().map(|service| &service.url)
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
        ids.sort_by_cached_key(|id| (order.iter().position(|listed| listed == id), *id));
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
        let terms = Terms::new(anchor, &capability, negotiation.schemas);
        Ok((request.narrow(capability)?, terms))
    }

    /// Uses up the offer that an accept or a counter answers.
    async fn take_offer(&self, reply: &Message, tls: &TlsInfo) -> Result<PendingOffer, Stop> {
        let kind = reply.kind();
        let no_offer = || Replay.because(format!("the {kind} answers no offer that is still open"));
        let nonce = reply
            .in_reply_to()
            .ok_or_else(|| Malformed.because(format!("the {kind} has no in_reply_to_nonce")))?;
        let pending = self.store.offer(self.policy.terms, nonce).await?.ok_or_else(no_offer)?;
        pending.offer.check_sender(reply)?;
        check_identity(tls, &pending.offer.initiator)?;
        reply.check_skew(self.policy.max_skew, Time::now())?;
        if !self.store.take_offer(self.policy.terms, nonce).await? {
            return Err(no_offer().into());
        }
        Ok(pending)
    }

    async fn open(
        &self,
        agreement: Agreement,
        terms: Vec<Terms>,
        tls: &TlsInfo,
    ) -> Result<Answer, Stop> {
        let message = agreement.receipt.clone();
        let token =
            self.store.open_session(&self.policy, agreement, terms, tls.certificate).await?;
        Ok(Answer { status: StatusCode::OK, message, token: Some(token) })
    }
}
