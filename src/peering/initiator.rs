//! Drives one handshake with a peer that we call.

use std::sync::Arc;

use http::StatusCode;

use super::discovery::Discovered;
use super::{PeerSession, Peering, demanded_by, log_dropped};
use crate::atn::handshake::{
    Agreement, Answered, HandshakeError, HelloSent, Message, Negotiation, Offer, Reply, Request,
    Role, TIME_LIMIT, TOKEN_HEADER, nothing_left,
};
use crate::atn::url::{Scheme, Url};
use crate::atn::{Anchor, Kind, Party, Publication, Time, Transport, Trusted};
use crate::decide::Refusal;
use crate::jose::Jws;
use crate::net::Fetched;
use crate::policy::{Disclose, Peer};

/// What a handshake is for.
struct HandshakeRequest<'a> {
    peer: &'a Peer,
    ours: &'a Publication,
    request: Request,
    prior: Option<&'a Agreement>,
}

impl Peering {
    pub(super) async fn shake_hands(
        self: &Arc<Self>,
        peer: &Peer,
        request: Request,
        prior: Option<&Agreement>,
    ) -> Result<Arc<PeerSession>, Refusal> {
        let asked = HandshakeRequest { peer, ours: &*self.publication().await?, request, prior };
        let attempt = tokio::time::timeout(TIME_LIMIT, Box::pin(self.persist(&asked)));
        let too_slow =
            || HandshakeError::Failed(format!("it took over {} s", TIME_LIMIT.as_secs()));
        let error = match attempt.await.unwrap_or_else(|_| Err(too_slow())).map(Arc::new) {
            Ok(session) if !self.opened.rest_on(self.bases[peer.position], &session) => {
                HandshakeError::Failed("the policy changed meanwhile".into())
            }
            Ok(session) => {
                self.keep_watch(&session);
                return Ok(session);
            }
            Err(error) => error,
        };
        // What we know of the peer may be what is out of date.
        self.forget(peer);
        let refusal = Refusal::from(error);
        let (id, detail) = (&peer.name, &refusal.detail);
        tracing::warn!(event = refusal.code.as_str(), peer = id, detail);
        Err(refusal.code.because(format!("no session with {id}: {detail}")))
    }

    /// Starts again if the peer wants more artifacts, or may have a new key.
    async fn persist(&self, asked: &HandshakeRequest<'_>) -> Result<PeerSession, HandshakeError> {
        /// While a key is being rotated, each message may reach a replica with the other one.
        const MOST_LOOKS: usize = 5;
        let (mut looks, peer) = (1, asked.peer);
        let mut found = self.discover(peer).await?;
        let first_key = found.listing.key.clone();
        let mut shown = first_shown(asked, &found.trusted.party);
        loop {
            match self.initiate(asked, found.clone(), &shown).await {
                Err(HandshakeError::Wants(_, kinds))
                    if peer.disclose == Disclose::Minimum
                        && kinds.iter().any(|kind| !shown.contains(kind)) =>
                {
                    shown.extend(kinds)
                }
                Err(error @ HandshakeError::OtherKey(_)) if looks < MOST_LOOKS => {
                    looks += 1;
                    self.forget(peer);
                    found = self.discover(peer).await?;
                    if !self.may_have_several_keys(&found) && found.listing.key == first_key {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }

    fn may_have_several_keys(&self, found: &Discovered) -> bool {
        let covers = |anchor: &&Anchor| anchor.origin.spans(found.listing.agent.origin());
        found.trusted.rooted || self.policy.anchors.iter().filter(covers).count() > 1
    }

    async fn initiate(
        &self,
        asked: &HandshakeRequest<'_>,
        mut found: Arc<Discovered>,
        shown: &[Kind],
    ) -> Result<PeerSession, HandshakeError> {
        let (key, peer, mut request) = (&self.identity.key, asked.peer, asked.request.clone());
        let endpoint = found.listing.handshake_endpoint()?;
        if endpoint.origin.scheme != Scheme::Https {
            return Err(HandshakeError::Failed("its handshake_endpoint is not https://".into()));
        }
        self.check_standing(&found.trusted.party.revocations()).await?;
        let (ours, schemas) =
            (asked.ours.party.showing(shown), self.schemas(&request.capability_ids).await);
        let known = found.trusted.clone();
        let opening = Negotiation {
            role: Role::Initiator,
            ours: &ours,
            peer: &known,
            schemas: &schemas,
            transport: Transport::Tls13,
        };
        leave_out_unenforceable(&mut request, &opening)?;
        // The responder does not know that we believe its attestation result only so long.
        if self.policy.trust[known.anchor].provenance.is_some() {
            let left = known.party.valid_until.since(Time::now()).as_secs().max(1);
            request.duration_seconds.0 = request.duration_seconds.0.min(left);
        }

        let (mut sent, mut message) =
            HelloSent::start(key, asked.ours, &opening, request, asked.prior, Time::now());
        let (agreement, reply) = loop {
            let reply = self.post(&endpoint, &message).await?;
            let transport = reply.transport.unwrap_or(Transport::Tls12);
            let offer = match sent.read_answer(&reply.body, Time::now())? {
                Answered::Offer(offer) => offer,
                Answered::Renewed(agreement) => {
                    let negotiation = Negotiation { transport, ..opening };
                    let outcome = agreement
                        .capabilities
                        .iter()
                        .try_for_each(|capability| negotiation.check_enforceable(capability));
                    outcome.map_err(|dropped| nothing_left(&[dropped]))?;
                    break (*agreement, reply);
                }
            };
            let responder;
            (found, responder) = self.verify_responder(peer, found, &offer).await?;
            match offer.answer(
                key,
                &Negotiation { peer: &responder, transport, ..opening },
                Time::now(),
            )? {
                (Reply::Counter(next), counter) => (sent, message) = (*next, counter),
                (Reply::Accept(sent), accept) => {
                    let reply = self.post(&endpoint, &accept).await?;
                    break (sent.read_receipt(&reply.body, Time::now())?, reply);
                }
            }
        };
        let token = reply.headers.get(TOKEN_HEADER).filter(|token| !token.is_empty());
        let token = token
            .ok_or(HandshakeError::Failed("the receipt came without a session token".into()))?;

        let countersignature = agreement.receipt.countersign(key);
        self.record_session("initiator", &agreement, &countersignature, &[]);
        Ok(PeerSession::new(
            &self.policy,
            agreement,
            token.clone(),
            &countersignature,
            found.routes(peer),
        ))
    }

    async fn post(&self, endpoint: &Url, message: &Jws) -> Result<Fetched, HandshakeError> {
        let fetched = self
            .fetcher
            .fetch(endpoint, Some(("application/jose", message.to_string().into())))
            .await;
        let fetched = fetched
            .map_err(|why| HandshakeError::Failed(format!("cannot reach {endpoint}: {why}")))?;
        if fetched.status != StatusCode::OK && Jws::parse(&fetched.body).is_err() {
            return Err(HandshakeError::Failed(format!("{endpoint} answered {}", fetched.status)));
        }
        if let Ok(answer) = Message::parse(&fetched.body)
            && answer.kind() == "offer"
        {
            answer.check_skew(self.policy.max_skew, Time::now())?;
        }
        Ok(fetched)
    }

    /// Verifies the artifacts that an offer names. If they are not those of the Index that we
    /// hold, the peer may have signed them again since, so we look once more.
    async fn verify_responder(
        &self,
        peer: &Peer,
        mut found: Arc<Discovered>,
        offer: &Offer,
    ) -> Result<(Arc<Discovered>, Trusted), HandshakeError> {
        let (known, key) = (&found.trusted.party, found.listing.key.clone());
        if Kind::ALL.iter().any(|&kind| {
            offer.sources[kind].expects().is_some_and(|named| Some(named) != known.digest(kind))
        }) {
            self.forget(peer);
            found = self.discover(peer).await?;
        }
        if found.listing.key != key {
            return Err(HandshakeError::OtherKey("its key changed during the handshake".into()));
        }
        // It cannot shed a chain that binds it by leaving that out.
        let demanded = found.trusted.party.chain.as_ref().map(|_| Kind::Delegation);
        let trusted =
            self.verify_party(&found.listing, Some(&offer.sources), demanded.as_slice()).await?;
        Ok((found, trusted))
    }
}

/// The artifacts to open with. The minimum is what the requested capabilities call for.
fn first_shown(
    HandshakeRequest { peer, ours, request, prior }: &HandshakeRequest,
    responder: &Party,
) -> Vec<Kind> {
    let mut shown = vec![Kind::Manifest];
    match peer.disclose {
        Disclose::All => return Kind::ALL.into(),
        Disclose::Manifest => return shown,
        Disclose::Minimum => {}
    }
    let was_shown = |kind: &Kind| {
        prior.is_some_and(|prior| {
            prior.artifacts.contains_key(&format!("initiator_{}", kind.role()))
        })
    };
    shown.extend(Kind::ALL.into_iter().filter(was_shown));
    for id in &request.capability_ids {
        if let Ok(theirs) = responder.manifest.capability(id) {
            shown.extend(demanded_by(&theirs));
        }
        // A responder that does not see how our chain narrows it would offer too much.
        if let (Ok(declared), Some(chain)) = (ours.party.manifest.capability(id), &ours.party.chain)
        {
            shown.extend(
                (chain.narrow(declared.clone()).as_ref() != Ok(&declared))
                    .then_some(Kind::Delegation),
            );
        }
    }
    shown
}

/// We do not ask for what we would have to turn down. What the two manifests do not share stays
/// in, so that the peer's signed reject says why.
fn leave_out_unenforceable(
    request: &mut Request,
    negotiation: &Negotiation,
) -> Result<(), HandshakeError> {
    let mut dropped = Vec::new();
    request.capability_ids.retain(|id| {
        let shared = negotiation.shared(id).ok();
        let problem = shared.and_then(|shared| negotiation.check_enforceable(&shared).err());
        problem.map(|problem| dropped.push(problem)).is_none()
    });
    log_dropped(&negotiation.peer.party.id, &dropped);
    if request.capability_ids.is_empty() {
        return Err(HandshakeError::Rejected(nothing_left(&dropped).to_string()));
    }
    Ok(())
}
