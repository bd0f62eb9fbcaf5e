//! Drives one handshake with a peer that we call.

use std::sync::Arc;

use http::StatusCode;

use super::discovery::Discovered;
use super::{Fetched, PeerSession, Peering, log_dropped};
use crate::atn::handshake::{
    HelloSent, Negotiation, Offer, Request, Role, Setback, TIME_LIMIT, TOKEN_HEADER, nothing_left,
};
use crate::atn::url::{Scheme, Url};
use crate::atn::{Fault, Kind, Publication, RejectCode, Time, Transport, Trusted};
use crate::decide::Refusal;
use crate::jose::Jws;
use crate::policy::Peer;

impl Peering {
    pub(super) async fn shake_hands(
        &self,
        peer: &Peer,
        request: Request,
    ) -> Result<Arc<PeerSession>, Refusal> {
        let own = self.publication().await?;
        let attempt =
            tokio::time::timeout(TIME_LIMIT, Box::pin(self.initiate(peer, &own, request)));
        let too_slow = || Setback::Failed(format!("it took over {} s", TIME_LIMIT.as_secs()));
        let setback = match attempt.await.unwrap_or_else(|_| Err(too_slow())) {
            Ok(session) => return Ok(Arc::new(session)),
            Err(setback) => setback,
        };
        // What we know of the peer may be what is out of date.
        self.forget(peer).await;
        let refusal = Refusal::from(setback);
        let (id, detail) = (peer.id.as_str(), &refusal.detail);
        tracing::warn!(event = refusal.code.as_str(), peer = id, detail);
        Err(refusal.code.because(format!("no session with {id}: {detail}")))
    }

    async fn initiate(
        &self,
        peer: &Peer,
        own: &Publication,
        mut request: Request,
    ) -> Result<PeerSession, Setback> {
        let (key, found) = (&self.identity.key, self.discover(peer).await?);
        let endpoint = found.listing.handshake_endpoint()?;
        if endpoint.origin.scheme != Scheme::Https {
            return Err(Setback::Failed("its handshake_endpoint is not https://".into()));
        }
        let schemas = self.schemas(&request.capability_ids).await;
        let negotiation = |peer, transport| Negotiation {
            role: Role::Initiator,
            own: &own.party,
            peer,
            schemas: &schemas,
            transport,
        };
        leave_out_unenforceable(&mut request, &negotiation(&found.trusted, Transport::Tls13))?;

        let (sent, hello) = HelloSent::start(key, own, &found.trusted.party, request, Time::now());
        let reply = self.post(&endpoint, &hello).await?;
        let offer = sent.read_offer(&reply.body, Time::now())?;
        let (found_now, responder) = self.verify_responder(peer, found.clone(), &offer).await?;

        let negotiation = negotiation(&responder, reply.transport.unwrap_or(Transport::Tls12));
        let (sent, accept) = offer.accept(key, &negotiation, Time::now())?;
        let reply = self.post(&endpoint, &accept).await?;
        let agreement = sent.read_receipt(&reply.body, Time::now())?;
        let token = reply.headers.get(TOKEN_HEADER).filter(|token| !token.is_empty());
        let token =
            token.ok_or(Setback::Failed("the receipt came without a session token".into()))?;

        let countersignature = agreement.receipt.countersign(key);
        self.record_session("initiator", &agreement, &countersignature, &[]);
        Ok(PeerSession::new(
            &self.policy,
            agreement,
            token.clone(),
            &countersignature,
            found_now.routes(peer),
        ))
    }

    async fn post(&self, endpoint: &Url, message: &Jws) -> Result<Fetched, Setback> {
        let fetched = self.fetcher.fetch(endpoint, Some(message.to_string())).await;
        let fetched =
            fetched.map_err(|why| Setback::Failed(format!("cannot reach {endpoint}: {why}")))?;
        if fetched.status != StatusCode::OK && Jws::parse(&fetched.body).is_err() {
            return Err(Setback::Failed(format!("{endpoint} answered {}", fetched.status)));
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
    ) -> Result<(Arc<Discovered>, Trusted), Fault> {
        let (known, key) = (&found.trusted.party.digests, found.listing.key.clone());
        if Kind::ALL.iter().any(|&kind| offer.sources[kind].expects() != Some(known[kind])) {
            self.forget(peer).await;
            found = self.discover(peer).await?;
        }
        if found.listing.key != key {
            return Err(RejectCode::Untrusted.because("its key changed during the handshake"));
        }
        let trusted = self.verify_party(&found.listing, &offer.sources).await?;
        Ok((found, trusted))
    }
}

/// We do not ask for what we would have to turn down. What the two manifests do not share stays
/// in, so that the peer's signed reject says why.
fn leave_out_unenforceable(
    request: &mut Request,
    negotiation: &Negotiation,
) -> Result<(), Setback> {
    let mut dropped = Vec::new();
    request.capability_ids.retain(|id| {
        let shared = negotiation.shared(id).ok();
        let problem = shared.and_then(|shared| negotiation.check_enforceable(&shared).err());
        problem.map(|problem| dropped.push(problem)).is_none()
    });
    log_dropped(&negotiation.peer.party.id, &dropped);
    if request.capability_ids.is_empty() {
        return Err(Setback::Rejected(nothing_left(&dropped).to_string()));
    }
    Ok(())
}
