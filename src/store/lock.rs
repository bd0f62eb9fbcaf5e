//! Lets one task at a time, of all replicas, read and change a record.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Store;
use super::backend::Overwrite;
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::jose;

/// Its holder must be done sooner. A lock whose holder has died ends by itself after this.
pub const LOCK_LIFE: Duration = Duration::from_secs(90);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) const PREFIX: &str = "lock ";

/// It is given up when dropped.
pub struct Lock {
    store: Arc<Store>,
    key: String,
    holder: String,
}

impl Store {
    pub async fn lock(self: &Arc<Self>, name: &str) -> Result<Lock, Refusal> {
        // Made first, so that a lock whose answer got lost is given up too.
        let lock = Lock {
            store: self.clone(),
            key: format!("{PREFIX}{name}"),
            holder: jose::random_text(),
        };
        let (deadline, mut pause) = (Instant::now() + LONGEST_WAIT, Duration::from_millis(1));
        while !self
            .backend
            .put(&lock.key, &lock.holder, Time::now() + LOCK_LIFE, Overwrite::No)
            .await?
        {
            if Instant::now() >= deadline {
                let detail = "an earlier message is still being dealt with";
                return Err(Code::RateLimited.because(detail).retry_after(Duration::from_secs(5)));
            }
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(50));
        }
        Ok(lock)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let (store, key) = (self.store.clone(), std::mem::take(&mut self.key));
        let holder = std::mem::take(&mut self.holder);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                if store.backend.get(&key).await.is_ok_and(|current| current == Some(holder)) {
                    let _ = store.backend.remove(&key).await;
                }
            });
        }
    }
}
