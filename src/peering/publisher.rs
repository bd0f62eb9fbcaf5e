//! Keeps our own signed artifacts fresh.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;

use super::Peering;
use crate::atn::{Kind, Publication, SKEW, Time};
use crate::decide::{Code, Refusal};
use crate::jose::Jws;

/// How soon to ask the store again for the replicas' common signing time.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Published {
    current: ArcSwapOption<Edition>,
    signing: Mutex<()>,
}

struct Edition {
    publication: Arc<Publication>,
    /// Still served, for peers that hold the Index which names it.
    previous: Option<Arc<Publication>>,
    signed_at: Time,
    renew_at: Time,
}

impl Peering {
    /// Our artifacts, signed again whenever half of their life has passed.
    pub async fn publication(&self) -> Result<Arc<Publication>, Refusal> {
        if let Some(fresh) = self.fresh_publication() {
            return Ok(fresh);
        }
        let _signing = self.published.signing.lock().await;
        if let Some(fresh) = self.fresh_publication() {
            return Ok(fresh);
        }

        let (now, half_life) = (Time::now(), self.identity.lifetime / 2);
        let old = self.published.current.load_full();
        let is_current =
            |signed_at: &Time| now < *signed_at + half_life && *signed_at <= now + SKEW;
        let (signed_at, renew_at) =
            match self.store.signing_time(self.policy.terms, now, half_life).await {
                Ok(common) if is_current(&common) => (common, common + half_life),
                _ => (
                    old.as_ref().map(|old| old.signed_at).filter(is_current).unwrap_or(now),
                    now + RETRY,
                ),
            };
        // This fails once a link of our own delegation has expired.
        let publication = self.identity.publish(signed_at, now).map(Arc::new).map_err(|fault| {
            Code::HandshakeFailed.because(format!("this gate's own {}", fault.detail))
        })?;
        let previous = old.and_then(|old| match old.signed_at == signed_at {
            true => old.previous.clone(),
            false => Some(old.publication.clone()),
        });
        self.published.current.store(Some(Arc::new(Edition {
            publication: publication.clone(),
            previous,
            signed_at,
            renew_at,
        })));
        Ok(publication)
    }

    fn fresh_publication(&self) -> Option<Arc<Publication>> {
        let (edition, now) = (self.published.current.load(), Time::now());
        // A clock that was set back would leave our artifacts dated in the future.
        let edition = edition.as_ref().filter(|e| now < e.renew_at && e.signed_at <= now + SKEW)?;
        Some(edition.publication.clone())
    }

    /// The artifact that is published at `path`.
    pub async fn artifact_at(&self, path: &str) -> Result<Option<Jws>, Refusal> {
        let current = self.publication().await?;
        let previous = self.published.current.load().as_ref().and_then(|e| e.previous.clone());
        Ok([current].into_iter().chain(previous).find_map(|publication| {
            let kind = Kind::ALL.into_iter().find(|&kind| publication.paths[kind] == path)?;
            Some(publication.party.artifacts[kind].clone())
        }))
    }
}
