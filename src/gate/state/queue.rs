//! The queue of `agent.attribution: exclusive`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::decide::{Code, Refusal};

/// How many requests may wait, and for how long.
const QUEUE_LENGTH: usize = 128;
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// Gives the agent to one session at a time, in the order in which they asked.
pub struct SessionQueue {
    agent: Arc<Semaphore>,
    holder: Mutex<(String, Weak<OwnedSemaphorePermit>)>,
    waiting: AtomicUsize,
}

impl Default for SessionQueue {
    fn default() -> Self {
        Self { agent: Arc::new(Semaphore::new(1)), holder: Mutex::default(), waiting: 0.into() }
    }
}

impl SessionQueue {
    pub async fn enter(
        &self,
        session_id: &str,
        follows_task: bool,
    ) -> Result<Arc<OwnedSemaphorePermit>, Refusal> {
        // A session cannot stretch its turn while others wait, but it must be able to see its
        // task finish, or that turn would never end.
        if follows_task || self.waiting.load(SeqCst) == 0 {
            let holder = self.holder.lock();
            if let Some(permit) = holder.1.upgrade().filter(|_| holder.0 == session_id) {
                return Ok(permit);
            }
        }
        let permit = match self.waiting.fetch_add(1, SeqCst) {
            QUEUE_LENGTH.. => None,
            _ => timeout(QUEUE_WAIT, self.agent.clone().acquire_owned())
                .await
                .ok()
                .and_then(Result::ok),
        };
        self.waiting.fetch_sub(1, SeqCst);
        let permit = Arc::new(permit.ok_or_else(|| {
            let detail = "the agent serves one session at a time (agent.attribution: exclusive), and is busy";
            Code::RateLimited.because(detail).retry_after(Duration::from_secs(5))
        })?);
        *self.holder.lock() = (session_id.to_owned(), Arc::downgrade(&permit));
        Ok(permit)
    }
}
