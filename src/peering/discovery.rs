//! Fetches what is known about a peer: its Index, its artifacts and the schemas that we share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use moka::future::Cache;

use super::{Fetch, Peering};
use crate::atn::RejectCode::{ArtifactInvalid, Untrusted};
use crate::atn::url::{AgentId, Origin, Scheme, Url};
use crate::atn::{
    Fault, INDEX_PATH, Index, Kind, Listing, PerKind, Schema, SchemaRef, Schemas, Source, Time,
    Trusted, covering,
};
use crate::jose::{Digest, Jws};
use crate::policy::{Peer, Routes};

/// How long a peer's Index is used before it is fetched again.
const INDEX_REUSE: Duration = Duration::from_secs(300);

/// How long a failure stands before the next attempt.
pub(super) const FAILURE_REUSE: Duration = Duration::from_secs(2);

/// A peer whose Index and artifacts have been verified.
pub(super) struct Discovered {
    pub listing: Listing,
    pub trusted: Trusted,
    claimed_routes: Option<Arc<Routes>>,
}

impl Discovered {
    /// The policy's own routes for the peer, or else those that it publishes.
    pub fn routes(&self, peer: &Peer) -> Option<Arc<Routes>> {
        peer.routes.clone().or_else(|| self.claimed_routes.clone())
    }
}

/// The outcome of some work, and until when it stands.
#[derive(Clone)]
pub(super) struct Memo<T, E> {
    pub outcome: Result<T, E>,
    pub until: Time,
}

impl<T, E> Memo<T, E> {
    pub fn new(outcome: Result<T, E>, until: impl FnOnce(&T) -> Time) -> Self {
        let until = outcome.as_ref().map_or(Time::now() + FAILURE_REUSE, until);
        Self { outcome, until }
    }

    pub fn is_stale(&self) -> bool {
        Time::now() >= self.until
    }
}

pub(super) struct Caches {
    /// By the peer's id.
    peers: Cache<String, Memo<Arc<Discovered>, Fault>>,
    /// Verified artifacts, by their signer's thumbprint and their digest.
    artifacts: Cache<(String, Digest), Jws>,
    schemas: Cache<Digest, Memo<Arc<Schema>, String>>,
}

impl Default for Caches {
    fn default() -> Self {
        let weigh = |_: &_, jws: &Jws| jws.size().try_into().unwrap_or(u32::MAX);
        Self {
            peers: Cache::builder().build(),
            artifacts: Cache::builder().weigher(weigh).max_capacity(16 << 20).build(),
            schemas: Cache::builder().build(),
        }
    }
}

async fn get(fetcher: &dyn Fetch, url: &Url) -> Result<Bytes, String> {
    match fetcher.fetch(url, None).await {
        Ok(fetched) if fetched.status == StatusCode::OK => Ok(fetched.body),
        Ok(fetched) => Err(format!("{url} answered {}", fetched.status)),
        Err(why) => Err(format!("cannot fetch {url}: {why}")),
    }
}

/// The Index that `origin` serves.
pub async fn fetch_index(fetcher: &dyn Fetch, origin: &Origin) -> Result<Index, Fault> {
    let url = Url::join(origin.clone(), INDEX_PATH).expect("the well-known path is valid");
    let body = get(fetcher, &url).await.map_err(ArtifactInvalid.in_("Index"))?;
    let index =
        Index::open(&Jws::parse(&body).map_err(ArtifactInvalid.in_("Index"))?, Time::now())?;
    if index.origin != *origin {
        let detail = format!("the Index from {origin} claims the origin {}", index.origin);
        return Err(Untrusted.because(detail));
    }
    Ok(index)
}

impl Peering {
    /// An agent's entry in the Index that it `brought`, or else in the one at its origin.
    pub(super) async fn listing(
        &self,
        agent: &AgentId,
        brought: Option<Jws>,
    ) -> Result<Listing, Fault> {
        let anchors = &self.policy.anchors;
        covering(anchors, agent.origin())?;
        let index = match brought {
            Some(jws) => Index::open(&jws, Time::now())?,
            None => fetch_index(&*self.fetcher, agent.origin()).await?,
        };
        index.listing(agent, anchors)
    }

    /// Gathers and verifies the artifacts that a listing and a message name.
    pub(super) async fn verify_party(
        &self,
        listing: &Listing,
        named: &PerKind<Source>,
    ) -> Result<Trusted, Fault> {
        let obtain = |kind| self.obtain(listing, kind, &named[kind]);
        let (manifest, delegation, provenance) = tokio::try_join!(
            obtain(Kind::Manifest),
            obtain(Kind::Delegation),
            obtain(Kind::Provenance)
        )?;
        let artifacts = PerKind([manifest, delegation, provenance]);
        let trusted = Trusted::verify(listing, named, &artifacts, Time::now())?;
        for jws in artifacts.0 {
            self.caches.artifacts.insert((listing.key.thumbprint(), jws.digest()), jws).await;
        }
        Ok(trusted)
    }

    async fn obtain(&self, listing: &Listing, kind: Kind, named: &Source) -> Result<Jws, Fault> {
        let listed = &listing.sources[kind];
        if let Some(inline) = named.inline.as_ref().or(listed.inline.as_ref()) {
            return Ok(inline.clone());
        }
        if let Some(digest) = named.digest.or(listed.digest)
            && let Some(cached) =
                self.caches.artifacts.get(&(listing.key.thumbprint(), digest)).await
        {
            return Ok(cached);
        }
        let url = listed.url.as_ref().or(named.url.as_ref()).ok_or("it has no URL");
        let url: Url = url.map_err(kind.invalid())?.parse().map_err(kind.invalid())?;
        // Until a chain has reached a root, anyone at all may have written these URLs.
        let may_fetch = url.origin == *listing.agent.origin()
            || (listing.is_pinned() && covering(&self.policy.anchors, &url.origin).is_ok());
        if url.origin.scheme != Scheme::Https || !may_fetch {
            return Err(
                Untrusted.because(format!("the {kind} is at {}, which is not trusted", url.origin))
            );
        }
        let body = get(&*self.fetcher, &url).await.map_err(kind.invalid())?;
        Jws::parse(&body).map_err(kind.invalid())
    }

    pub(super) async fn discover(&self, peer: &Peer) -> Result<Arc<Discovered>, Fault> {
        let discover = async {
            let outcome = self.discover_anew(peer).await.map(Arc::new);
            Memo::new(outcome, |found| {
                found
                    .trusted
                    .party
                    .valid_until
                    .min(found.listing.valid_until)
                    .min(Time::now() + INDEX_REUSE)
            })
        };
        let entry = self.caches.peers.entry_by_ref(peer.id.as_str());
        entry.or_insert_with_if(Box::pin(discover), Memo::is_stale).await.into_value().outcome
    }

    async fn discover_anew(&self, peer: &Peer) -> Result<Discovered, Fault> {
        let listing = self.listing(&peer.id, None).await?;
        let trusted = self.verify_party(&listing, &PerKind::from_fn(|_| Source::default())).await?;
        let claimed_routes = listing.routes.as_deref().map(Routes::claimed).map(Arc::new);
        Ok(Discovered { listing, trusted, claimed_routes })
    }

    pub(super) async fn forget(&self, peer: &Peer) {
        self.caches.peers.invalidate(peer.id.as_str()).await;
    }

    /// The schemas of those of our own capabilities. A peer's must have the same digests, so no
    /// schema that a peer names is ever fetched.
    pub(super) async fn schemas(&self, ids: &[String]) -> Schemas {
        let declared = &self.policy.declared;
        let mut schemas = declared.schemas.clone();
        for capability in declared.served.iter().filter(|own| ids.contains(&own.id)) {
            let digest = capability.schema.digest;
            if !schemas.contains_key(&digest) {
                schemas
                    .extend(self.schema(&capability.schema).await.map(|schema| (digest, schema)));
            }
        }
        schemas
    }

    async fn schema(&self, reference: &SchemaRef) -> Option<Arc<Schema>> {
        let fetch = async {
            let read = async {
                let document = get(&*self.fetcher, &reference.url.parse()?).await?;
                Schema::read(&document, reference.digest).map(Arc::new)
            };
            let outcome = read.await.inspect_err(|detail| {
                tracing::warn!(event = "schema_unavailable", url = reference.url, detail);
            });
            // What a digest names never changes.
            Memo::new(outcome, |_| Time::now() + Duration::MAX)
        };
        let entry = self.caches.schemas.entry(reference.digest);
        entry.or_insert_with_if(Box::pin(fetch), Memo::is_stale).await.into_value().outcome.ok()
    }
}
