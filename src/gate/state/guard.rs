//! Keeps an inbound request's capabilities in force.

use std::time::Duration;

/// All that a request holds while the agent works on it. It lets go `linger` after it is dropped.
pub struct InForceGuard {
    /// Dropped in this order.
    pub held: Vec<Box<dyn Send + Sync>>,
    pub linger: Duration,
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
