//! Discovery, trust, caches, and driving both sides of the handshake.

mod discovery;
mod initiator;
mod publisher;
mod responder;
mod sessions;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};

pub use discovery::fetch_index;
pub use responder::Answer;
pub use sessions::PeerSession;

use crate::atn::algebra::Dropped;
use crate::atn::handshake::Agreement;
use crate::atn::url::{AgentId, Url};
use crate::atn::{Identity, Transport};
use crate::jose::Jws;
use crate::policy::Policy;
use crate::store::Store;

/// The most that a handshake message, an Index, an artifact or a schema may weigh.
pub const MAX_DOCUMENT: usize = 1 << 20;

/// How the gate's own requests reach the network.
#[async_trait]
pub trait Fetch: Send + Sync {
    /// A GET, or with a body a POST of a JWS. Redirects are not followed.
    async fn fetch(&self, url: &Url, body: Option<String>) -> Result<Fetched, String>;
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
    fetcher: Arc<dyn Fetch>,
    identity: Identity,
    published: publisher::Published,
    caches: discovery::Caches,
    sessions: sessions::Cache,
}

impl Peering {
    pub fn new(
        policy: Arc<Policy>,
        store: Arc<Store>,
        fetcher: Arc<dyn Fetch>,
        identity: Identity,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            store,
            fetcher,
            identity,
            published: Default::default(),
            caches: Default::default(),
            sessions: sessions::cache(),
        })
    }
}

fn log_dropped(peer: &AgentId, dropped: &[Dropped]) {
    for Dropped { id, reason, .. } in dropped {
        tracing::warn!(event = "capability_dropped", peer = peer.as_str(), capability = id, reason);
    }
}

/// The receipt is logged with both signatures, as general JWS JSON.
fn log_session(role: &str, agreement: &Agreement, countersignature: &Jws) {
    let ids: Vec<_> = agreement.capabilities.iter().map(|own| own.id.as_str()).collect();
    tracing::info!(
        event = "session",
        role,
        session_id = agreement.session_id,
        peer = agreement.peer.as_str(),
        capabilities = ids.join(","),
        expires_at = agreement.expires_at.to_string(),
        receipt = agreement.receipt.general(countersignature).to_string(),
    );
}
