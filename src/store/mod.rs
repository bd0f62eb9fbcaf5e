//! What the gate remembers: accounts, rates, sessions and half-finished handshakes.

mod approvals;
mod backend;
mod deals;
mod deliveries;
mod endings;
mod engagements;
mod in_force;
mod ledger;
mod lock;
mod permit;
mod rates;
mod records;
mod sessions;
mod sqlite;
pub mod state_dir;
mod valkey;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use approvals::Approval;
pub use backend::{Backend, Balance, Unavailable};
pub use deals::{MEMORY_OF_AGREED, Stake};
pub use deliveries::Delivery;
pub use engagements::Engagement;
pub use in_force::{Hold, InForce, Snapshot};
pub use ledger::Reservation;
pub use lock::{LOCK_LIFE, Lock};
pub use permit::Permit;
pub use records::{Owned, PendingOffer};
pub use sessions::Session;
pub use sqlite::{Sharing, Sqlite};
use tokio::sync::Notify;
pub use valkey::{Owner, Servers, Valkey, tenant_keys};

use crate::atn::Time;
use crate::cache::Cache;
use crate::jose::Digest;

pub struct Store {
    backend: Box<dyn Backend>,
    rates: rates::Buckets,
    /// The sessions in use here, by the digest of their token.
    sessions: Cache<Digest, Arc<Session>>,
    in_use: dashmap::DashMap<Digest, std::sync::Weak<Session>>,
    opened: sessions::Opened,
    /// Wakes the calls that wait for a reservation to settle.
    settled: Notify,
    is_up: AtomicBool,
}

impl Store {
    /// `cached` is how many bytes of sessions to keep at hand.
    pub fn new(backend: Box<dyn Backend>, cached: usize) -> Arc<Self> {
        Arc::new(Self {
            backend,
            rates: rates::Buckets::default(),
            sessions: sessions::cache(cached),
            in_use: Default::default(),
            opened: sessions::opened(),
            settled: Notify::new(),
            is_up: true.into(),
        })
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    /// Runs for as long as the gate does.
    pub async fn maintain(self: Arc<Self>) {
        loop {
            self.in_use.retain(|_, session| session.strong_count() > 0);
            let upkeep = async {
                self.backend.maintain(Time::now()).await?;
                self.end_sessions_ended_elsewhere().await?;
                self.end_sessions_closed_elsewhere().await
            };
            let outcome = upkeep.await;
            match (&outcome, self.is_up.swap(outcome.is_ok(), Relaxed)) {
                (Err(error), true) => tracing::error!(event = "store_down", detail = error.0),
                (Ok(()), false) => tracing::info!(event = "store_up"),
                _ => {}
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
