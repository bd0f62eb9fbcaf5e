//! Discovery, trust, caches, and driving both sides of the handshake.

mod admission;
mod discovery;
mod dns;
mod documents;
mod initiator;
mod parties;
mod publisher;
mod responder;
mod revocation;
mod sessions;
mod transparency;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
pub use discovery::fetch_index;
pub use dns::Directory;
pub use documents::Documents;
use http::{HeaderMap, StatusCode};
pub use responder::{Answer, Channel};
use serde_json::{Map, json};
pub use sessions::{Opened, PeerSession};
pub use transparency::Courier;

use crate::atn::algebra::Dropped;
use crate::atn::handshake::Agreement;
use crate::atn::url::{AgentId, Url};
use crate::atn::{Capability, Identity, Kind, Need, Transport};
use crate::decide::Terms;
use crate::evidence::Journal;
use crate::jose::{Digest, Jws};
use crate::policy::Policy;
use crate::store::Store;

/// The most that a handshake message, an Index, an artifact or a schema may weigh.
pub const MAX_DOCUMENT: usize = 1 << 20;

/// How the gate's own requests reach the network.
#[async_trait]
pub trait Fetch: Send + Sync {
    /// A GET, or with a body a POST of a JWS. Redirects are not followed.
    async fn fetch(
        &self,
        url: &Url,
        body: Option<(&'static str, Bytes)>,
    ) -> Result<Fetched, String>;
}

async fn get(fetcher: &dyn Fetch, url: &Url) -> Result<Bytes, String> {
    match fetcher.fetch(url, None).await {
        Ok(fetched) if fetched.status == StatusCode::OK => Ok(fetched.body),
        Ok(fetched) => Err(format!("{url} answered {}", fetched.status)),
        Err(why) => Err(format!("cannot fetch {url}: {why}")),
    }
}

pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub transport: Option<Transport>,
}

pub struct Peering {
    policy: Arc<Policy>,
    store: Arc<Store>,
    journal: Journal,
    fetcher: Arc<dyn Fetch>,
    documents: Arc<Documents>,
    identity: Identity,
    published: publisher::Published,
    caches: discovery::Caches,
    opened: Arc<Opened>,
    /// What the policy says of each peer, by its position.
    bases: Vec<Digest>,
    standings: revocation::Standings,
    directory: Option<Directory>,
}

impl Peering {
    pub fn new(
        policy: Arc<Policy>,
        (store, journal, opened): (Arc<Store>, Journal, Arc<Opened>),
        fetcher: Arc<dyn Fetch>,
        documents: Arc<Documents>,
        identity: Identity,
        directory: Option<Directory>,
    ) -> Arc<Self> {
        let bases: Vec<_> =
            policy.peers.all().iter().map(|peer| policy.basis_towards(peer)).collect();
        opened.keep_only(bases.clone());
        Arc::new(Self {
            policy,
            store,
            journal,
            fetcher,
            documents,
            identity,
            published: Default::default(),
            caches: Default::default(),
            opened,
            bases,
            standings: revocation::standings(),
            directory,
        })
    }
}

/// The artifacts that a capability's preconditions ask of the other side.
fn demanded_by(capability: &Capability) -> impl Iterator<Item = Kind> + use<> {
    let asked = &capability.preconditions;
    let needs = [
        (asked.counterparty_delegation, Kind::Delegation),
        (asked.counterparty_provenance, Kind::Provenance),
    ];
    needs.into_iter().filter(|(need, _)| *need == Some(Need::Required)).map(|(_, kind)| kind)
}

fn log_dropped(peer: &AgentId, dropped: &[Dropped]) {
    for Dropped { id, reason, .. } in dropped {
        tracing::warn!(event = "capability_dropped", peer = peer.as_str(), capability = id, reason);
    }
}

impl Peering {
    /// Records a session that both sides have signed, with all that is needed to check it later.
    fn record_session(
        &self,
        role: &str,
        agreement: &Agreement,
        countersignature: &Jws,
        terms: &[Terms],
    ) {
        let ids: Vec<_> = agreement.capabilities.iter().map(|own| own.id.as_str()).collect();
        let receipt = agreement.receipt.general(countersignature);
        tracing::info!(
            event = "session",
            role,
            session_id = agreement.session_id,
            peer = agreement.peer.as_str(),
            capabilities = ids.join(","),
            expires_at = agreement.expires_at.to_string(),
            receipt = receipt.to_string(),
        );
        let listed =
            ids.iter().zip(terms).filter(|(_, terms)| !terms.schema_destinations.is_empty());
        let listed: Map<_, _> =
            listed.map(|(id, terms)| ((*id).into(), json!(terms.schema_destinations))).collect();
        let entry = json!({
            "role": role,
            "session_id": agreement.session_id,
            "peer": agreement.peer,
            "peer_key": agreement.peer_key,
            "receipt": receipt,
            "artifacts": agreement.artifacts,
            "schema_destinations": (!listed.is_empty()).then_some(listed),
        });
        self.journal.record("session", entry);
    }
}
