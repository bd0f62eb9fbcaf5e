//! The queue of `agent.attribution: exclusive`.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use crate::decide::{Code, Refusal};
use crate::store::Session;

/// How many requests of one trust entry may wait, and for how long.
const QUEUE_LENGTH: usize = 128;
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// A turn lapses when the agent has made no call for so long, and another session waits.
const LONGEST_IDLE: Duration = Duration::from_secs(20);

/// Empty once it has lapsed. Its capabilities then stay in force beside the next session's.
pub struct Turn(Mutex<Option<OwnedSemaphorePermit>>);

/// Gives the agent to one session at a time, in the order in which they asked.
pub struct SessionQueue {
    agent: Arc<Semaphore>,
    holder: Mutex<(String, Weak<Turn>)>,
    /// One request of each trust entry waits for the agent, and one of each peer behind that.
    lines: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    calls: AtomicUsize,
    last_work: Mutex<Instant>,
    waiting: AtomicUsize,
}

impl Default for SessionQueue {
    fn default() -> Self {
        Self {
            agent: Arc::new(Semaphore::new(1)),
            holder: Mutex::default(),
            lines: Mutex::default(),
            calls: 0.into(),
            last_work: Instant::now().into(),
            waiting: 0.into(),
        }
    }
}

impl SessionQueue {
    /// Counts the agent as at work until the guard is dropped.
    pub fn at_work(&self) -> impl Drop + use<'_> {
        self.calls.fetch_add(1, SeqCst);
        Work(self)
    }

    fn note_work(&self) {
        *self.last_work.lock() = Instant::now();
    }

    /// A peer that stalls its body, or abandons its task, must not keep the rest waiting.
    async fn end_idle_turns(&self) -> ! {
        loop {
            let due = *self.last_work.lock() + LONGEST_IDLE;
            sleep_until(due).await;
            let mut last_work = self.last_work.lock();
            if last_work.elapsed() >= LONGEST_IDLE {
                *last_work = Instant::now();
                if self.calls.load(SeqCst) > 0 {
                    continue;
                }
                let turn = std::mem::take(&mut self.holder.lock().1).upgrade();
                drop(turn.and_then(|turn| turn.0.lock().take()));
            }
        }
    }

    fn line(&self, name: String) -> Arc<tokio::sync::Mutex<()>> {
        let mut lines = self.lines.lock();
        lines.retain(|_, line| Arc::strong_count(line) > 1);
        lines.entry(name).or_default().clone()
    }

    pub async fn enter(&self, session: &Session, follows_task: bool) -> Result<Arc<Turn>, Refusal> {
        let session_id = session.agreement.session_id.as_str();
        // A session cannot stretch its turn while others wait, but it must be able to see its
        // task finish, or that turn would never end.
        if follows_task || self.waiting.load(SeqCst) == 0 {
            let holder = self.holder.lock();
            if let Some(permit) = holder.1.upgrade().filter(|_| holder.0 == session_id) {
                return Ok(permit);
            }
        }
        // A request that is dropped while it waits must not be counted for ever.
        self.waiting.fetch_add(1, SeqCst);
        let _place = Place(&self.waiting);
        let own_line = self.line(format!("peer {}", session.agreement.peer));
        let line = self.line(format!("entry {}", session.entry));
        let acquire = async {
            let _first_of_peer = own_line.lock().await;
            let _first_in_line = line.lock().await;
            tokio::select! {
                biased;
                permit = self.agent.clone().acquire_owned() => permit.ok(),
                never = self.end_idle_turns() => never,
            }
        };
        // The map has one reference, and each that waits another.
        let permit = match Arc::strong_count(&line) - 2 {
            QUEUE_LENGTH.. => None,
            _ => timeout(QUEUE_WAIT, acquire).await.ok().flatten(),
        };
        let permit = permit.ok_or_else(|| {
            let detail = "the agent serves one session at a time (agent.attribution: exclusive), and is busy";
            Code::RateLimited.because(detail).retry_after(Duration::from_secs(5))
        })?;
        let turn = Arc::new(Turn(Some(permit).into()));
        self.note_work();
        *self.holder.lock() = (session_id.to_owned(), Arc::downgrade(&turn));
        Ok(turn)
    }
}

struct Work<'a>(&'a SessionQueue);

impl Drop for Work<'_> {
    fn drop(&mut self) {
        self.0.note_work();
        self.0.calls.fetch_sub(1, SeqCst);
    }
}

struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
