//! Fetches what is known about a peer: its Index, its artifacts and the schemas that we share.

use std::sync::Arc;
use std::time::Duration;

use super::Peering;
use super::cached::Cached;
use crate::atn::RejectCode::{ArtifactInvalid, BindingMismatch, Untrusted};
use crate::atn::url::{AgentId, Origin, Url};
use crate::atn::{
    Fault, INDEX_PATH, Index, Kind, Listing, Party, Schema, SchemaRef, Schemas, Time, Trusted,
    covering,
};
use crate::cache::Cache;
use crate::jose::{Digest, Jws};
use crate::net::Fetcher;
use crate::policy::{Peer, Routes};

/// How long a peer's Index is used before it is fetched again.
const INDEX_REUSE: Duration = Duration::from_secs(300);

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

pub(super) struct Caches {
    /// By the peer's position.
    peers: Cache<usize, Cached<Arc<Discovered>, Fault>>,
    /// Verified artifacts, by their signer's thumbprint and their digest.
    pub artifacts: Cache<(String, Digest), Jws>,
    schemas: Cache<Digest, Cached<Arc<Schema>, String>>,
}

impl Default for Caches {
    fn default() -> Self {
        Self {
            peers: Cache::unbounded(),
            artifacts: Cache::weighing(16 << 20, Jws::size),
            schemas: Cache::unbounded(),
        }
    }
}

/// The Index that `origin` serves.
pub async fn fetch_index(fetcher: &Fetcher, origin: &Origin) -> Result<Index, Fault> {
    let url = Url::join(origin.clone(), INDEX_PATH).expect("the well-known path is valid");
    let body = fetcher.get(&url).await.map_err(ArtifactInvalid.in_("Index"))?;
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
        // Only its Index says where an agent with a SPIFFE ID is.
        if !(agent.is_spiffe() && brought.is_some()) {
            covering(anchors, agent.origin())?;
        }
        let index = match brought {
            Some(jws) => Index::open(&jws, Time::now())?,
            None => fetch_index(&self.fetcher, agent.origin()).await?,
        };
        index.listing(agent, anchors)
    }

    pub(super) async fn discover(&self, peer: &Peer) -> Result<Arc<Discovered>, Fault> {
        let discover = async {
            let outcome = self.discover_anew(peer).await.map(Arc::new);
            Cached::new(outcome, |found| {
                found
                    .trusted
                    .party
                    .valid_until
                    .min(found.listing.valid_until)
                    .min(Time::now() + INDEX_REUSE)
            })
        };
        self.caches
            .peers
            .get_or_make(&peer.position, Cached::is_stale, Box::pin(discover))
            .await
            .outcome
    }

    async fn discover_anew(&self, peer: &Peer) -> Result<Discovered, Fault> {
        let announced = match (&peer.domain, &self.resolver) {
            (Some(domain), Some(resolver)) => Some(resolver.origin_of(domain).await?),
            _ => None,
        };
        let listing = match (&peer.id, &announced) {
            (Some(id), _) => self.listing(id, None).await?,
            (None, Some(origin))
                if self
                    .policy
                    .peers
                    .all()
                    .iter()
                    .any(|other| other.id.as_ref().is_some_and(|id| id.origin() == origin)) =>
            {
                return Err(BindingMismatch
                    .because(format!("DNS leads to {origin}, which is another peer's")));
            }
            (None, Some(origin)) => self.only_agent_at(origin).await?,
            (None, None) => return Err(Untrusted.because("the peer has no id and no domain")),
        };
        let trusted = self.verify_party(&listing, None, &[]).await?;
        if let Some(origin) = announced.filter(|origin| origin != listing.agent.origin()) {
            let why = format!(
                "DNS leads to {origin}, which does not serve what {} does",
                listing.agent.origin()
            );
            self.check_mirror(&origin, &trusted.party)
                .await
                .map_err(|fault| BindingMismatch.in_(&why)(fault.detail))?;
        }
        let claimed_routes = listing.routes.as_deref().map(Routes::claimed).map(Arc::new);
        Ok(Discovered { listing, trusted, claimed_routes })
    }

    async fn only_agent_at(&self, origin: &Origin) -> Result<Listing, Fault> {
        covering(&self.policy.anchors, origin)?;
        let index = fetch_index(&self.fetcher, origin).await?;
        match index.agent_ids().collect::<Vec<_>>()[..] {
            [id] => index
                .listing(&id.parse().map_err(ArtifactInvalid.in_("Index"))?, &self.policy.anchors),
            ref ids => Err(Untrusted.because(format!(
                "{origin} lists {} agents; give the peer's id beside its domain",
                ids.len()
            ))),
        }
    }

    /// ATN §14.3: every binding must lead to the same artifacts.
    async fn check_mirror(&self, origin: &Origin, party: &Party) -> Result<(), Fault> {
        covering(&self.policy.anchors, origin)?;
        let mirror =
            fetch_index(&self.fetcher, origin).await?.entry(&party.id, &self.policy.anchors)?;
        for kind in Kind::ALL {
            let source = &mirror.sources[kind];
            let digest = match source.expects() {
                None if !source.is_empty() => {
                    Some(self.obtain(&mirror, kind, source).await?.digest())
                }
                stated => stated,
            };
            if digest != party.digest(kind) || mirror.key != party.key {
                return Err(BindingMismatch.because(format!("its key or its {kind} differs")));
            }
        }
        Ok(())
    }

    pub(super) fn forget(&self, peer: &Peer) {
        self.caches.peers.remove(&peer.position);
    }

    /// The schemas of those of our own capabilities. A peer's must have the same digests, so no
    /// schema that a peer names is ever fetched.
    pub(super) async fn schemas(&self, ids: &[String]) -> Schemas {
        let declared = &self.policy.declared;
        let mut schemas = declared.schemas.clone();
        for capability in declared.served.iter().filter(|served| ids.contains(&served.id)) {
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
                let document = self.fetcher.get(&reference.url.parse()?).await?;
                Schema::read(&document, reference.digest).map(Arc::new)
            };
            let outcome = read.await.inspect_err(|detail| {
                tracing::warn!(event = "schema_unavailable", url = reference.url, detail);
            });
            // What a digest names never changes.
            Cached::new(outcome, |_| Time::now() + Duration::MAX)
        };
        self.caches
            .schemas
            .get_or_make(&reference.digest, Cached::is_stale, Box::pin(fetch))
            .await
            .outcome
            .ok()
    }
}
