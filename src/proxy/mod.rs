//! The proxy itself, on pingora: listeners, interception, dialling, pumping bodies and replies.

mod body;
mod connection;
mod dial;
mod fetch;
mod inbound;
mod outbound;
mod pump;
mod reply;
pub mod secrets;
mod server;
mod socket;
pub mod tls;
mod visit;

use std::sync::Arc;
use std::time::Duration;

pub use dial::Dialer;
pub use fetch::Fetcher;
pub use server::{Listeners, accept};

use crate::peering::Peering;
use crate::policy::Policy;
use crate::store::{InForce, Store};

/// Everything that a request may need.
pub struct Gate {
    policy: Arc<Policy>,
    store: Arc<Store>,
    dialer: Arc<Dialer>,
    /// `None` for an agent without an id, which has no peers.
    peering: Option<Arc<Peering>>,
    authority: tls::Authority,
    in_force: Arc<InForce>,
    /// The tokens in each stored model reply that we saw, by its origin and id.
    stored_contexts: moka::sync::Cache<String, u64>,
}

impl Gate {
    pub fn new(
        policy: Arc<Policy>,
        store: Arc<Store>,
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
            in_force: Arc::default(),
            stored_contexts: contexts.time_to_idle(Duration::from_secs(86_400)).build(),
        })
    }
}
