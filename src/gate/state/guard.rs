//! Keeps an inbound request's capabilities in force.

use std::sync::Arc;
use std::time::Duration;

use crate::store::Session;

/// All that a request holds while the agent works on it. It lets go `linger` after it is dropped.
pub struct InForceGuard {
    /// Dropped in this order.
    pub held: Vec<Box<dyn Send + Sync>>,
    pub linger: Duration,
    pub session: Arc<Session>,
    /// Which of the session's capabilities it holds, one bit for each.
    pub grants: u128,
}

impl Drop for InForceGuard {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.linger.is_zero(), tokio::runtime::Handle::try_current())
        {
            let (held, linger) = (std::mem::take(&mut self.held), self.linger);
            runtime.spawn(async move {
                tokio::time::sleep(linger).await;
                drop(held);
            });
        }
    }
}
