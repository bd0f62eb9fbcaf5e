//! Asks whether delegation links still stand, and ends the sessions that rest on one that does not.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::Peering;
use crate::atn::Fault;
use crate::atn::RejectCode::Revoked;
use crate::cache::Cache;
use crate::decide::{Code, Refusal};
use crate::jose::json;
use crate::store::Session;

/// How often a session looks at the answers in hand, and an endpoint without one is tried again.
const GLANCE: Duration = Duration::from_secs(1);

pub(super) type RevocationCache = Cache<String, Arc<Mutex<RevocationStatus>>>;

pub(super) fn standings() -> RevocationCache {
    Cache::new(65_536)
}

#[derive(Default)]
pub(super) struct RevocationStatus {
    asked: Option<Instant>,
    /// When it last answered, and whether it said "revoked".
    answer: Option<(Instant, bool)>,
}

impl Peering {
    pub(super) async fn check_standing(&self, urls: &[String]) -> Result<(), Fault> {
        join_all(urls.iter().map(|url| self.standing_of(url))).await.into_iter().collect()
    }

    async fn standing_of(&self, url: &str) -> Result<(), Fault> {
        let (poll, max_stale) = (self.policy.revocation.poll.0, self.policy.revocation.max_stale.0);
        let standing = self.standings.get_or_insert_with(url, Arc::default);
        let mut standing = standing.lock().await;
        let is_answered = standing.answer.is_some_and(|(at, _)| at.elapsed() < max_stale);
        let interval = if is_answered { poll } else { poll.min(GLANCE) };
        if standing.asked.is_none_or(|at| at.elapsed() >= interval) {
            match self.ask(url).await {
                Ok(is_revoked) => standing.answer = Some((Instant::now(), is_revoked)),
                // The peer chose the URL, and is not told what is behind it.
                Err(detail) => tracing::warn!(event = "revocation_unanswered", detail),
            }
            standing.asked = Some(Instant::now());
        }
        match standing.answer {
            Some((_, true)) => {
                Err(Revoked.because(format!("{url} says that a delegation link is revoked")))
            }
            Some((at, false)) if at.elapsed() < max_stale => Ok(()),
            _ => Err(Revoked.because(format!("{url} gives no answer, which counts as revoked"))),
        }
    }

    async fn ask(&self, url: &str) -> Result<bool, String> {
        let reply = self.fetcher.fetch(&url.parse()?, None).await?;
        match reply.status {
            StatusCode::GONE => Ok(true),
            StatusCode::OK => json::parse(&reply.body)?["revoked"]
                .as_bool()
                .ok_or("its reply has no `revoked`".into()),
            status => Err(format!("it answered {status}")),
        }
    }

    /// Completes when one of `urls` no longer vouches for its link.
    pub(super) async fn revoked(&self, urls: &[String]) -> Fault {
        loop {
            sleep(GLANCE.min(self.policy.revocation.poll.0)).await;
            if let Err(fault) = self.check_standing(urls).await {
                return fault;
            }
        }
    }

    async fn revoke(&self, session: &Session, fault: &Fault) {
        let _ = session.revoked.set(fault.detail.clone());
        self.store.end_session(session, "revoked", &fault.detail).await;
    }

    /// Refuses a session whose delegation is revoked, and otherwise keeps watch over it. Each
    /// replica does so for the sessions that it serves.
    pub async fn vouch_for(self: &Arc<Self>, session: &Arc<Session>) -> Result<(), Refusal> {
        let urls = &session.agreement.revocations;
        if urls.is_empty() || session.watched.is_completed() {
            return Ok(());
        }
        if let Err(fault) = boxed!(self.check_standing(urls)).await {
            boxed!(self.revoke(session, &fault)).await;
            return Err(Code::SessionRequired.because(fault.detail));
        }
        session.watched.call_once(|| {
            let (peering, session) = (self.clone(), session.clone());
            tokio::spawn(async move {
                tokio::select! {
                    () = session.over() => {}
                    fault = peering.revoked(&session.agreement.revocations) => peering.revoke(&session, &fault).await,
                }
            });
        });
        Ok(())
    }
}
