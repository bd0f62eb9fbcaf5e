//! The few atomic operations that a place of storage must offer.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::atn::Time;
use crate::decide::{Amount, Budget, Code, Limit, Refusal, Throttle};

#[derive(Debug, thiserror::Error)]
#[error("the store is unavailable: {0}")]
pub struct Unavailable(pub String);

impl From<Unavailable> for Refusal {
    /// The cause may name hosts and paths, so it goes to the log and not to the caller.
    fn from(error: Unavailable) -> Self {
        tracing::warn!(event = "store_error", detail = error.0);
        let detail = "the gate cannot reach its store, and lets nothing pass uncounted";
        Code::StoreUnavailable.because(detail).retry_after(Duration::from_secs(1))
    }
}

pub type Result<T> = std::result::Result<T, Unavailable>;

/// How long an account is kept after its period, in case a new policy makes that longer.
pub const AFTERLIFE: Duration = Duration::from_secs(31 * 86_400);

/// How the keys of sessions start, which are the only ones that are ever listed.
pub const LISTED: &str = "session ";

/// An account in its current period.
#[derive(Clone, Copy, Debug)]
pub struct Balance {
    /// When the period began, which also tells it from the next.
    pub started: Time,
    pub spent: Amount,
    /// Reserved by calls in flight.
    pub held: Amount,
    /// Whether it has ended its sessions, and admits no new one in this period.
    pub closed: bool,
}

impl Balance {
    pub fn unused(now: Time) -> Self {
        Self { started: now, spent: Amount::default(), held: Amount::default(), closed: false }
    }

    /// What a call could reserve now.
    pub fn room(&self, limit: Limit) -> Limit {
        limit.minus(self.spent.plus(self.held))
    }
}

/// One reservation: the same amount, held in each of several accounts.
#[derive(Clone, Debug)]
pub struct Claim {
    pub id: String,
    pub budgets: Vec<Arc<Budget>>,
    pub amount: Amount,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overwrite {
    Yes,
    No,
}

#[async_trait]
pub trait Backend: Send + Sync {
    /// Whether other replicas use it too.
    fn is_shared(&self) -> bool;

    /// Stores a value until it expires, and says whether it did.
    async fn put(&self, key: &str, value: &str, until: Time, overwrite: Overwrite) -> Result<bool>;

    async fn get(&self, key: &str) -> Result<Option<String>>;

    /// The keys that start with [`LISTED`]. Some may have been removed.
    async fn listed_keys(&self) -> Result<Vec<String>>;

    /// Of any number of callers, only one is told `true`.
    async fn remove(&self, key: &str) -> Result<bool>;

    async fn balances(&self, budgets: &[Arc<Budget>]) -> Result<Vec<Balance>>;

    /// Holds the claim in every account or in none. Returns which, and the balances before it.
    async fn reserve(&self, claim: &Claim) -> Result<(bool, Vec<Balance>)>;

    /// Replaces a claim by what was spent, in those accounts whose period is still the one that
    /// `started`. After an error it may be called again.
    async fn settle(&self, claim: &Claim, started: &[Time], spent: Amount) -> Result<Vec<Balance>>;

    async fn close(&self, budget: &Arc<Budget>, started: Time) -> Result<()>;

    /// Takes tokens from a bucket that replicas share: some, or else how long until there is one.
    /// `None` if there are no replicas to share with.
    async fn lease(&self, _: &Throttle) -> Result<Option<std::result::Result<u32, Duration>>> {
        Ok(None)
    }

    /// Called twice a second.
    async fn maintain(&self, now: Time) -> Result<()>;
}
