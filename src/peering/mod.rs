//! Discovery, trust, caches, and driving both sides of the handshake.

mod admission;
mod cached;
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

pub use discovery::fetch_index;
pub use dns::DnsResolver;
pub use documents::Documents;
pub use responder::Answer;
use serde_json::{Map, json};
pub use sessions::{OutboundSessions, PeerSession};
pub use transparency::Submitter;

use crate::atn::algebra::Dropped;
use crate::atn::handshake::Agreement;
use crate::atn::url::AgentId;
use crate::atn::{Capability, Identity, Kind, Need};
use crate::decide::Terms;
use crate::evidence::Journal;
use crate::jose::{Digest, Jws};
use crate::net::Fetcher;
use crate::policy::Policy;
use crate::store::Store;

pub struct Peering {
    policy: Arc<Policy>,
    store: Arc<Store>,
    journal: Journal,
    fetcher: Arc<Fetcher>,
    documents: Arc<Documents>,
    identity: Identity,
    published: publisher::Published,
    caches: discovery::Caches,
    opened: Arc<OutboundSessions>,
    /// What the policy says of each peer, by its position.
    bases: Vec<Digest>,
    standings: revocation::RevocationCache,
    resolver: Option<DnsResolver>,
}

impl Peering {
    pub fn new(
        policy: Arc<Policy>,
        (store, journal, opened): (Arc<Store>, Journal, Arc<OutboundSessions>),
        fetcher: Arc<Fetcher>,
        documents: Arc<Documents>,
        identity: Identity,
        resolver: Option<DnsResolver>,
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
            resolver,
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
        let ids: Vec<_> =
            agreement.capabilities.iter().map(|capability| capability.id.as_str()).collect();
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
