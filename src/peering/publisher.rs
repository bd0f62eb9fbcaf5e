//! Keeps our own signed artifacts fresh.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use serde_json::{Map, Value};
use tokio::sync::Mutex;

use super::Peering;
use crate::atn::{Edition, Kind, Publication, SKEW, Time};
use crate::decide::{Code, Refusal};
use crate::jose::{Digest, Jws, json};

/// How soon to ask the store again for the replicas' common signing time.
const RETRY: Duration = Duration::from_secs(1);

/// How soon a change to the provenance files is published.
const REREAD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Published {
    current: ArcSwapOption<Current>,
    signing: Mutex<()>,
}

struct Current {
    publication: Arc<Publication>,
    /// Still served, for peers that hold the Index which names it.
    previous: Option<Arc<Publication>>,
    edition: Edition,
    provenance: Map<String, Value>,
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
        let unpublishable = |why| Code::HandshakeFailed.because(format!("this gate's own {why}"));
        let provenance = match ((self.identity.provenance)(), &old) {
            (Ok(claims), _) => claims,
            // A file may be caught half written. What it last said stands until its half-life.
            (Err(_), Some(old)) if now < old.edition.signed_at + half_life => {
                old.provenance.clone()
            }
            (Err(why), _) => return Err(unpublishable(why)),
        };

        let content = Digest::of(match self.policy.agent.is_issued {
            // The terms leave out an issued link, which is this replica's own.
            true => json::canonical(&(self.policy.terms, &provenance, &self.identity.chain)),
            false => json::canonical(&(self.policy.terms, &provenance)),
        });
        let is_current = |edition: &Edition| {
            now < edition.signed_at + half_life && edition.signed_at <= now + SKEW
        };
        let (edition, mut renew_at) =
            match self.store.common_edition(content, self.identity.edition(now), half_life).await {
                Ok(common) if is_current(&common) => (common.clone(), common.signed_at + half_life),
                _ => (
                    old.as_ref()
                        .map(|old| old.edition.clone())
                        .filter(is_current)
                        .unwrap_or_else(|| self.identity.edition(now)),
                    now + RETRY,
                ),
            };
        if !provenance.is_empty() {
            renew_at = renew_at.min(now + REREAD);
        }
        // This fails once a link of our own delegation has expired.
        let publication = Arc::new(
            self.identity
                .publish(&edition, &provenance, now)
                .map_err(|fault| unpublishable(fault.detail))?,
        );
        let previous = old.and_then(|old| match old.publication.paths == publication.paths {
            true => old.previous.clone(),
            false => Some(old.publication.clone()),
        });
        self.published.current.store(Some(Arc::new(Current {
            publication: publication.clone(),
            previous,
            edition,
            provenance,
            renew_at,
        })));
        Ok(publication)
    }

    fn fresh_publication(&self) -> Option<Arc<Publication>> {
        let (edition, now) = (self.published.current.load(), Time::now());
        // A clock that was set back would leave our artifacts dated in the future.
        let edition =
            edition.as_ref().filter(|e| now < e.renew_at && e.edition.signed_at <= now + SKEW)?;
        Some(edition.publication.clone())
    }

    /// The artifact that is published at `path`.
    pub async fn artifact_at(&self, path: &str) -> Result<Option<Jws>, Refusal> {
        let current = self.publication().await?;
        let previous = self.published.current.load().as_ref().and_then(|e| e.previous.clone());
        Ok([current].into_iter().chain(previous).find_map(|publication| {
            let kind = Kind::ALL.into_iter().find(|&kind| publication.paths[kind] == path)?;
            Some(publication.artifacts[kind].clone())
        }))
    }
}
