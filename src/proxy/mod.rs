//! The proxy itself, on pingora: listeners, interception, dialling, pumping bodies and replies.

mod body;
mod connection;
mod detour;
mod dial;
mod fetch;
mod inbound;
mod outbound;
mod pump;
mod reply;
pub mod secrets;
mod server;
mod socket;
mod subject;
pub mod tls;
mod transparent;
mod visit;

use std::sync::Arc;
use std::time::Duration;

pub use detour::Proxies;
pub use dial::{Dialer, Surroundings};
pub use fetch::Fetcher;
pub use reply::document;
pub use server::{AgentSide, Listeners, accept};
pub use socket::{Io, Socket};

use crate::evidence::Journal;
use crate::peering::Peering;
use crate::policy::Policy;
use crate::store::{InForce, Store};

/// Everything that a request may need.
pub struct Gate {
    policy: Arc<Policy>,
    store: Arc<Store>,
    journal: Journal,
    dialer: Arc<Dialer>,
    /// `None` for an agent without an id, which has no peers.
    peering: Option<Arc<Peering>>,
    authority: tls::Authority,
    in_force: Arc<InForce>,
    queue: inbound::attribution::Queue,
    traces: inbound::attribution::Traces,
    running: inbound::tasks::Running,
    names: transparent::Names,
    /// The tokens in each stored model reply that we saw, by its origin and id.
    stored_contexts: moka::sync::Cache<String, u64>,
}

impl Gate {
    pub fn new(
        policy: Arc<Policy>,
        store: Arc<Store>,
        journal: Journal,
        dialer: Arc<Dialer>,
        peering: Option<Arc<Peering>>,
        authority: tls::Authority,
    ) -> Arc<Self> {
        let contexts = moka::sync::Cache::builder().max_capacity(10_000);
        Arc::new(Self {
            policy,
            store,
            dialer,
            peering,
            authority,
            journal,
            in_force: Arc::default(),
            queue: Default::default(),
            traces: Default::default(),
            running: Default::default(),
            names: Default::default(),
            stored_contexts: contexts.time_to_idle(Duration::from_secs(86_400)).build(),
        })
    }
}
