//! The sessions in which we are the responder.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::Store;
use super::backend::{LISTED, Result};
use crate::atn::handshake::{Agreement, LONGEST_SESSION};
use crate::atn::{SKEW, Time};
use crate::cache::Cache;
use crate::decide::{Budget, Grant, Terms, tightest_budgets};
use crate::jose::{self, Digest, Jws, json};
use crate::policy::{Basis, Policy};

/// A session as it is stored, under the digest of its token.
#[derive(Serialize, Deserialize)]
struct Record<A, T> {
    basis: Basis,
    opened_at: Time,
    agreement: A,
    terms: T,
    countersignature: Option<Jws>,
    certificate: Option<Digest>,
}

pub struct Session {
    pub agreement: Agreement,
    pub grants: Vec<Arc<Grant>>,
    /// The origin of the trust entry that let the peer in.
    pub entry: Arc<str>,
    token: Digest,
    opened_at: Time,
    basis: Basis,
    /// The terms of the last policy that was found to have that basis.
    upheld_by: Mutex<Digest>,
    pub terms: Vec<Terms>,
    /// The client certificate that its token is bound to.
    pub certificate: Option<Digest>,
    pub countersignature: OnceLock<Jws>,
    /// Whether this process has logged it, and has set a watch on its revocations.
    pub recorded: Once,
    pub watched: Once,
    /// Why it was revoked, if it was.
    pub revoked: OnceLock<String>,
    pub(super) is_dismissed: AtomicBool,
    ended: CancellationToken,
}

pub(super) fn cache(bytes: usize) -> Cache<Digest, Arc<Session>> {
    // An evicted session is read from the backend again.
    let weigh = |session: &Arc<Session>| {
        let Agreement { receipt, artifacts, .. } = &session.agreement;
        receipt.size() * 4 + artifacts.values().map(Jws::size).sum::<usize>()
    };
    Cache::weighing(bytes, weigh).with_time_to_idle(|_| Duration::from_secs(3600))
}

/// For each peer, the tokens of the sessions that this process opened and their ends, oldest first.
pub(super) type Opened = Cache<String, Arc<Mutex<VecDeque<(Digest, Time)>>>>;

pub(super) fn opened() -> Opened {
    Cache::new(20_000).with_time_to_idle(|_| LONGEST_SESSION)
}

fn id_key(session_id: &str) -> String {
    format!("id {}", Digest::of(session_id).hex())
}

fn record_key(token: Digest) -> String {
    format!("{LISTED}{}", token.hex())
}

/// Marks a session as ended, since a countersignature on its way may write its record once more.
fn ended_key(session_id: &str) -> String {
    format!("ended {}", Digest::of(session_id).hex())
}

/// Under this key stands the newest session that gives the same peer the same capability.
fn successor_key(session: &Session, grant: &Grant) -> String {
    let scope =
        Digest::of(json::canonical(&(&grant.peer, &session.agreement.peer_key, &grant.capability)));
    format!("newest {}", scope.hex())
}

impl Session {
    fn new(
        policy: &Policy,
        token: Digest,
        agreement: Agreement,
        terms: Vec<Terms>,
        certificate: Option<Digest>,
    ) -> Self {
        let Agreement { session_id, peer, expires_at, .. } = &agreement;
        let grant = |(capability, terms)| {
            Arc::new(Grant::new(policy, session_id, peer, *expires_at, capability, terms))
        };
        let anchor = terms.first().map_or(0, |first| first.anchor);
        Self {
            entry: policy
                .trust
                .get(anchor)
                .map(|entry| entry.origin.to_string())
                .unwrap_or_default()
                .into(),
            is_dismissed: false.into(),
            grants: agreement.capabilities.iter().zip(&terms).map(grant).collect(),
            basis: policy.basis(&agreement, anchor),
            opened_at: Time::now(),
            upheld_by: Mutex::new(policy.terms),
            agreement,
            token,
            terms,
            certificate,
            countersignature: OnceLock::new(),
            recorded: Once::new(),
            watched: Once::new(),
            revoked: OnceLock::new(),
            ended: CancellationToken::new(),
        }
    }

    pub fn is_countersigned(&self) -> bool {
        self.countersignature.get().is_some()
    }

    /// Whether the parts of the policy that it rests on are as they were.
    pub fn stands_under(&self, policy: &Policy) -> bool {
        let mut known = self.upheld_by.lock();
        if *known != policy.terms && policy.anchor_for(&self.agreement, self.basis).is_some() {
            *known = policy.terms;
        }
        *known == policy.terms
    }

    pub fn is_live(&self, now: Time) -> bool {
        // A clock that is set back must not prolong it.
        (self.opened_at - SKEW..self.agreement.expires_at).contains(&now)
            && !self.ended.is_cancelled()
    }

    /// Completes when the session expires or is ended.
    pub async fn over(&self) {
        let left = self.agreement.expires_at.since(Time::now());
        let _ = tokio::time::timeout(left, self.ended.cancelled()).await;
    }

    /// Completes if an operator ends the session.
    pub async fn dismissed(&self) {
        self.ended.cancelled().await;
        if !self.is_dismissed.load(SeqCst) {
            std::future::pending().await
        }
    }

    pub fn budgets(&self) -> impl Iterator<Item = &Arc<Budget>> {
        self.grants.iter().flat_map(|grant| &grant.budgets)
    }
}

impl Store {
    /// Starts a session and returns its token, of which only the digest is kept.
    pub async fn open_session(
        &self,
        policy: &Policy,
        agreement: Agreement,
        terms: Vec<Terms>,
        certificate: Option<Digest>,
    ) -> Result<String> {
        let token = jose::random_text();
        let session = Session::new(policy, Digest::of(&token), agreement, terms, certificate);
        let Agreement { session_id, expires_at, .. } = &session.agreement;
        self.save(&id_key(session_id), &session.token, *expires_at).await?;
        self.save_session(&session, None).await?;
        for grant in &session.grants {
            self.save(&successor_key(&session, grant), &session.token, grant.expires_at).await?;
        }
        let oldest = self.count_in(&session, policy.max_sessions_per_peer);
        self.remember(session);
        for token in oldest {
            if let Some(old) = self.find_session(policy, token, Time::now()).await? {
                self.end_session(
                    &old,
                    "limit_exceeded",
                    "the peer has sessions.max_per_peer newer ones",
                )
                .await;
                self.backend.remove(&id_key(&old.agreement.session_id)).await?;
                self.sessions.remove(&token);
            }
        }
        Ok(token)
    }

    /// Returns the sessions that must make way for it.
    fn count_in(&self, session: &Session, most: usize) -> Vec<Digest> {
        let Agreement { peer, expires_at, .. } = &session.agreement;
        let opened = self.opened.get_or_insert_with(peer.as_str(), Arc::default);
        let (mut opened, now) = (opened.lock(), Time::now());
        opened.retain(|(_, end)| now < *end);
        opened.push_back((session.token, *expires_at));
        let excess = opened.len().saturating_sub(most);
        opened.drain(..excess).map(|(token, _)| token).collect()
    }

    async fn save_session(&self, session: &Session, countersignature: Option<Jws>) -> Result<()> {
        let record = Record {
            basis: session.basis,
            opened_at: session.opened_at,
            agreement: &session.agreement,
            terms: &session.terms,
            countersignature,
            certificate: session.certificate,
        };
        self.save(&record_key(session.token), &record, session.agreement.expires_at).await
    }

    pub async fn countersign(&self, session: &Session, signature: Jws) -> Result<()> {
        self.save_session(session, Some(signature.clone())).await?;
        let _ = session.countersignature.set(signature);
        Ok(())
    }

    pub async fn session_by_id(
        &self,
        policy: &Policy,
        id: &str,
        now: Time,
    ) -> Result<Option<Arc<Session>>> {
        match self.load(&id_key(id)).await? {
            Some(token) => self.find_session(policy, token, now).await,
            None => Ok(None),
        }
    }

    pub async fn end_session(&self, session: &Session, reason: &str, detail: &str) {
        session.ended.cancel();
        let Agreement { session_id, peer, .. } = &session.agreement;
        tracing::info!(event = "session_ended", session_id, peer = peer.as_str(), reason, detail);
        // If this fails, what ended it is found again when it is loaded.
        let _ = self.erase(&record_key(session.token), &session.agreement).await;
    }

    async fn erase(&self, key: &str, agreement: &Agreement) -> Result<()> {
        self.save(&ended_key(&agreement.session_id), &(), agreement.expires_at + SKEW).await?;
        self.backend.remove(key).await.map(drop)
    }

    /// Ends the stored sessions that nobody has used here, so that they cannot come back with the
    /// policy that they were made under.
    pub(super) async fn erase_sessions_void_under(&self, policy: &Policy) -> Result<()> {
        for key in self.backend.listed_keys().await? {
            let record: Option<Record<Agreement, IgnoredAny>> = self.load(&key).await?;
            if let Some(record) =
                record.filter(|record| policy.anchor_for(&record.agreement, record.basis).is_none())
            {
                self.erase(&key, &record.agreement).await?;
            }
        }
        Ok(())
    }

    /// While anything holds a session there is only one of it, so that its end reaches all.
    fn remember(&self, session: Session) -> Arc<Session> {
        let mut known = self.in_use.entry(session.token).or_default();
        let session = known.upgrade().unwrap_or_else(|| Arc::new(session));
        *known = Arc::downgrade(&session);
        drop(known);
        self.sessions.insert(session.token, session.clone());
        session
    }

    /// The live session that a token belongs to.
    pub async fn session(
        &self,
        policy: &Policy,
        token: &[u8],
        now: Time,
    ) -> Result<Option<Arc<Session>>> {
        self.find_session(policy, Digest::of(token), now).await
    }

    /// A live session that carries `grant` on, for a stream that outlasts its own.
    pub async fn successor(
        &self,
        policy: &Policy,
        session: &Session,
        grant: &Grant,
        now: Time,
    ) -> Result<Option<Arc<Session>>> {
        match self.load(&successor_key(session, grant)).await? {
            Some(token) => self.find_session(policy, token, now).await,
            None => Ok(None),
        }
    }

    async fn find_session(
        &self,
        policy: &Policy,
        token: Digest,
        now: Time,
    ) -> Result<Option<Arc<Session>>> {
        let session = match self.sessions.get(&token) {
            // Another replica may have seen the countersignature in the meantime.
            Some(known) if known.is_countersigned() || !self.backend.is_shared() => Some(known),
            _ => boxed!(self.load_session(policy, token)).await?,
        };
        Ok(session.filter(|session| session.is_live(now) && session.stands_under(policy)))
    }

    async fn load_session(&self, policy: &Policy, token: Digest) -> Result<Option<Arc<Session>>> {
        let record: Option<Record<Agreement, Vec<Terms>>> = self.load(&record_key(token)).await?;
        // After a change of policy the peer must shake hands again, which its gate does by itself.
        let anchor =
            record.as_ref().and_then(|record| policy.anchor_for(&record.agreement, record.basis));
        let (Some(mut record), Some(anchor)) = (record, anchor) else { return Ok(None) };
        record.terms.iter_mut().for_each(|terms| terms.anchor = anchor);
        let loaded =
            Session::new(policy, token, record.agreement, record.terms, record.certificate);
        // It must be whole before it is cached, where a concurrent request finds it.
        let countersignature =
            record.countersignature.clone().map_or_else(OnceLock::new, OnceLock::from);
        let loaded = Session { opened_at: record.opened_at, countersignature, ..loaded };
        if self.backend.get(&ended_key(&loaded.agreement.session_id)).await?.is_some()
            || self.first_closed(&tightest_budgets(loaded.budgets())).await?.is_some()
        {
            return Ok(None);
        }
        let session = self.remember(loaded);
        // One that was cached already may have been countersigned at another replica.
        if let Some(signature) = record.countersignature {
            let _ = session.countersignature.set(signature);
        }
        Ok(Some(session))
    }

    /// Those that are in use at this replica.
    pub fn live_sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        let now = Time::now();
        let all: Vec<_> = self.in_use.iter().filter_map(|known| known.upgrade()).collect();
        all.into_iter().filter(move |session| session.is_live(now))
    }
}
