//! The sessions in which we are the initiator: one handshake for many calls, renewed in time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Peering;
use super::cached::{Cached, FAILURE_REUSE};
use crate::atn::handshake::{Agreement, HandshakeError, Request};
use crate::atn::{Bounds, Capability, Count, SubInvocations, Time, Usd};
use crate::cache::Cache;
use crate::decide::{Amount, Call, Code, Limit, Refusal, Scope, Throttle};
use crate::jose::{Digest, Jws};
use crate::policy::{Peer, Policy, Routes};

/// What the policy says of a peer and, for a sub-invocation, the grants that it was made under.
type Key = (Digest, String);

/// The sessions that this agent has opened. They outlast a reload that does not concern them.
pub struct OutboundSessions {
    sessions: Cache<Key, Cached<Arc<PeerSession>, Refusal>>,
    standing: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    /// The basis towards each peer of the policy in force.
    bases: Vec<Digest>,
    /// All of them: a stream may be on one that was renewed since, or made for it alone.
    sessions: Vec<(Digest, Weak<PeerSession>)>,
}

impl Default for OutboundSessions {
    fn default() -> Self {
        let sessions = Cache::unbounded().with_time_to_live(Cached::time_left);
        Self { sessions, standing: Default::default() }
    }
}

impl OutboundSessions {
    /// Those that the agent's calls would use now.
    pub fn live(&self) -> impl Iterator<Item = Arc<PeerSession>> {
        self.sessions
            .iter()
            .filter(|(_, memo)| !is_spent(memo))
            .filter_map(|(_, memo)| memo.outcome.ok())
    }

    /// Says whether `basis` still stands. If so, the session ends when it no longer does.
    pub(super) fn rest_on(&self, basis: Digest, session: &Arc<PeerSession>) -> bool {
        let Standing { bases, sessions } = &mut *self.standing.lock();
        if sessions.len() == sessions.capacity() {
            sessions.retain(|(_, session)| session.strong_count() > 0);
            sessions.reserve(sessions.len());
        }
        sessions.push((basis, Arc::downgrade(session)));
        bases.contains(&basis)
    }

    /// Ends those that rest on none of `bases`.
    pub(super) fn keep_only(&self, bases: Vec<Digest>) {
        let mut standing = self.standing.lock();
        let fallen = standing.sessions.extract_if(.., |(basis, _)| !bases.contains(basis));
        for session in fallen.filter_map(|(_, session)| session.upgrade()) {
            if !session.revoked.is_cancelled() && Time::now() < session.agreement.expires_at {
                session.end("policy_changed", "what it rested on has changed");
            }
        }
        standing.bases = bases;
    }
}

pub struct PeerSession {
    pub id: Arc<str>,
    pub agreement: Agreement,
    pub routes: Option<Arc<Routes>>,
    /// Those of each capability.
    pub throttles: Vec<Vec<Arc<Throttle>>>,
    pub token: HeaderValue,
    countersignature: HeaderValue,
    lifetime: Duration,
    /// In milliseconds. Each attempt pushes it on, so that only one runs at a time.
    renew_at: AtomicI64,
    is_admitted: AtomicBool,
    is_refused: AtomicBool,
    revoked: CancellationToken,
}

impl PeerSession {
    pub(super) fn new(
        policy: &Policy,
        agreement: Agreement,
        mut token: HeaderValue,
        countersignature: &Jws,
        routes: Option<Arc<Routes>>,
    ) -> Self {
        token.set_sensitive(true);
        let throttle = |capability: &Capability| {
            let name = format!("the {} rate_limit agreed with {}", capability.id, agreement.peer);
            Throttle::for_capability(policy, capability, &name)
        };
        let lifetime = agreement.expires_at.since(Time::now());
        Self {
            id: agreement.session_id.as_str().into(),
            throttles: agreement.capabilities.iter().map(throttle).collect(),
            countersignature: countersignature
                .detached()
                .try_into()
                .expect("base64url fits a header"),
            renew_at: (agreement.expires_at - lifetime / 3).millis().into(),
            is_admitted: false.into(),
            is_refused: false.into(),
            revoked: CancellationToken::new(),
            agreement,
            routes,
            token,
            lifetime,
        }
    }

    /// Every request carries it until the peer has admitted one.
    pub fn countersignature(&self) -> Option<&HeaderValue> {
        (!self.is_admitted.load(Relaxed)).then_some(&self.countersignature)
    }

    pub fn note_admitted(&self) {
        self.is_admitted.store(true, Relaxed);
    }

    /// The peer no longer knows this session.
    pub fn note_refused(&self) {
        self.is_refused.store(true, Relaxed);
    }

    /// No further call uses it, and its streams are cut.
    pub fn end(&self, reason: &str, detail: &str) {
        self.note_refused();
        self.revoked.cancel();
        let Agreement { session_id, peer, .. } = &self.agreement;
        tracing::info!(event = "session_ended", session_id, peer = peer.as_str(), reason, detail);
    }

    /// A request that leaves later than this might arrive too late.
    fn usable_until(&self) -> Time {
        self.agreement.expires_at - (self.lifetime / 8).min(Duration::from_secs(5))
    }

    fn claim_renewal(&self, now: Time) -> bool {
        let due = |at: i64| (now.millis() >= at).then_some(i64::MAX);
        self.renew_at.fetch_update(Relaxed, Relaxed, due).is_ok()
    }

    /// Sleeps, unless the peer's delegation is revoked.
    async fn rest(&self, time: Duration) {
        let _ = timeout(time, self.revoked.cancelled()).await;
    }
}

fn is_spent(memo: &Cached<Arc<PeerSession>, Refusal>) -> bool {
    memo.is_stale() || memo.outcome.as_ref().is_ok_and(|session| session.is_refused.load(Relaxed))
}

impl Peering {
    /// Ends the session if the peer's delegation is revoked.
    pub(super) fn keep_watch(self: &Arc<Self>, session: &Arc<PeerSession>) {
        if !session.agreement.revocations.is_empty() {
            let (peering, session) = (self.clone(), session.clone());
            tokio::spawn(async move {
                let Agreement { expires_at, revocations, .. } = &session.agreement;
                if let Ok(fault) =
                    timeout(expires_at.since(Time::now()), peering.revoked(revocations)).await
                {
                    session.end("revoked", &fault.detail);
                }
            });
        }
    }

    /// The routes by which a call to `peer` will be classified.
    pub async fn routes_for(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        scope: Scope<'_>,
    ) -> Result<Option<Arc<Routes>>, Refusal> {
        match scope.in_force {
            [] => Ok(self.session(peer).await?.routes.clone()),
            _ => Ok(self.discover(peer).await.map_err(HandshakeError::from)?.routes(peer)),
        }
    }

    /// The session for a call to `peer`, made under whatever is in force.
    pub async fn session_for(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        scope: Scope<'_>,
        call: &Call,
    ) -> Result<Arc<PeerSession>, Refusal> {
        match scope.in_force.is_empty() {
            true => self.session(peer).await,
            false => boxed!(self.session_under(peer, scope, call)).await,
        }
    }

    async fn session_under(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        scope: Scope<'_>,
        call: &Call,
    ) -> Result<Arc<PeerSession>, Refusal> {
        let found = self.discover(peer).await.map_err(HandshakeError::from)?;
        // Housekeeping is done in the session for the parent's capability.
        scope.sub_invocation(found.routes(peer).as_deref(), call)?;
        let id = &scope.in_force[0].capability.id;

        let mut modes = scope.in_force.iter().map(|grant| grant.capability.sub_invocations);
        if modes.any(|mode| mode == SubInvocations::FreshHandshakeRequired) {
            return self.sub_session(peer, scope, id).await;
        }
        if scope.session_budgets().is_empty() {
            return self.session(peer).await;
        }
        let mut parents: Vec<_> = scope.in_force.iter().map(|grant| &*grant.session_id).collect();
        parents.sort_unstable();
        let key = (self.bases[peer.position], format!("{id} {}", parents.join(" ")));
        self.cached(key, self.sub_session(peer, scope, id)).await
    }

    /// The agent's own session with a peer. Using one in its last third starts the next.
    pub async fn session(self: &Arc<Self>, peer: &Arc<Peer>) -> Result<Arc<PeerSession>, Refusal> {
        let key = (self.bases[peer.position], String::new());
        let session = match self.opened.sessions.get(&key).filter(|known| !is_spent(known)) {
            Some(known) => known.outcome?,
            None => {
                let handshake = self.shake_hands(peer, self.request(peer), None);
                boxed!(self.cached(key.clone(), handshake)).await?
            }
        };
        if session.claim_renewal(Time::now()) {
            let (peering, peer, old) = (self.clone(), peer.clone(), session.clone());
            tokio::spawn(async move {
                match peering.shake_hands(&peer, peering.request(&peer), Some(&old.agreement)).await
                {
                    Ok(new) => peering
                        .opened
                        .sessions
                        .insert(key, Cached::new(Ok(new), |s| s.usable_until())),
                    Err(_) => old.renew_at.store((Time::now() + FAILURE_REUSE).millis(), Relaxed),
                }
            });
        }
        Ok(session)
    }

    /// Concurrent callers share one handshake, and for a moment its failure too.
    async fn cached(
        &self,
        key: Key,
        handshake: impl Future<Output = Result<Arc<PeerSession>, Refusal>>,
    ) -> Result<Arc<PeerSession>, Refusal> {
        let memo = async { Cached::new(handshake.await, |session| session.usable_until()) };
        self.opened.sessions.get_or_make(&key, is_spent, memo).await.outcome
    }

    fn request(&self, peer: &Peer) -> Request {
        let longest = self.policy.max_session;
        Request {
            capability_ids: peer.request.clone(),
            duration_seconds: Count(peer.duration.unwrap_or(longest).min(longest).as_secs()),
            purpose: Some(peer.purpose.clone()),
            resource_bounds: None,
        }
    }

    /// We cannot see what a sub-agent spends. So we ask it to keep within half of what the
    /// parents have left, and charge them the bound that it agrees to.
    async fn sub_session(
        self: &Arc<Self>,
        peer: &Peer,
        scope: Scope<'_>,
        id: &str,
    ) -> Result<Arc<PeerSession>, Refusal> {
        let mut request = self.request(peer);
        if !peer.request.iter().any(|requested| requested == id) {
            let detail =
                format!("this call needs {id}, which the request of the peer {} lacks", peer.name);
            return Err(Code::OutOfScope.because(detail));
        }
        request.capability_ids = vec![id.to_owned()];
        for grant in scope.in_force {
            let left = grant.expires_at.since(Time::now()).as_secs().max(1);
            request.duration_seconds = request.duration_seconds.min(Count(left));
        }

        let budgets = scope.session_budgets();
        let (room, _) = self.store.room(&budgets).await?;
        let bounds = Bounds {
            max_tokens: room.tokens.map(|tokens| Count(tokens / 2)),
            max_cost_usd: room.cost.map(|cost| Usd(cost.0 / 2)),
            max_duration_seconds: None,
        };
        let asked = amount_of(&bounds);
        request.resource_bounds = (!room.is_none()).then(|| bounds.into());
        let mut reservation = self.store.reserve(&budgets, asked).await?;

        let session = self.shake_hands(peer, request, None).await;
        let agreed = session.iter().flat_map(|session| &session.agreement.capabilities);
        let agreed = agreed.map(|capability| amount_of(&capability.resource_bounds));
        reservation.settle(agreed.fold(Amount::default(), Amount::plus).min(asked)).await;
        session
    }

    /// Completes when a stream's session has ended and none of equal scope has taken its place.
    /// Only the agent's own sessions are renewed, and for those `peer` is given.
    pub async fn outlast(
        self: Arc<Self>,
        peer: Option<Arc<Peer>>,
        mut session: Arc<PeerSession>,
        needed: Vec<usize>,
    ) {
        let first = session.clone();
        let needed = needed.iter().map(|&at| &first.agreement.capabilities[at]);
        if let Some(peer) = peer {
            session
                .rest((session.agreement.expires_at - session.lifetime / 3).since(Time::now()))
                .await;
            while !session.revoked.is_cancelled() {
                // In a task of its own, because others may come to wait for this handshake.
                let (peering, peer) = (self.clone(), peer.clone());
                let next = tokio::spawn(async move { peering.session(&peer).await }).await;
                let expires_at = session.agreement.expires_at;
                match next {
                    Ok(Ok(next))
                        if next.agreement.expires_at > expires_at
                            && needed.clone().all(|capability| {
                                next.agreement.capabilities.contains(capability)
                            }) =>
                    {
                        session = next;
                    }
                    _ if Time::now() >= expires_at => return,
                    _ => {}
                }
                session.rest(session.lifetime / 16).await;
            }
        }
        session.rest(session.agreement.expires_at.since(Time::now())).await;
    }

    /// Starts the sessions of the peers that have `prewarm`.
    pub fn prewarm(self: &Arc<Self>) {
        for peer in self.policy.peers.all().iter().filter(|peer| peer.prewarm) {
            let (peering, peer) = (self.clone(), peer.clone());
            // A failure has been logged, and the first call tries again.
            tokio::spawn(async move { peering.session(&peer).await.is_ok() });
        }
    }
}

fn amount_of(bounds: &Bounds) -> Amount {
    let Limit { tokens, cost } = bounds.into();
    Amount::new(tokens.unwrap_or(0), cost.unwrap_or_default())
}
