//! The MCP and A2A tasks that were last seen running.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::guard::InForceGuard;

const MOST_TASKS: usize = 4096;
const MOST_FOR_ONE: usize = 16;

/// Each task keeps in force the capabilities of the requests that drove it.
#[derive(Default)]
pub struct RunningTasks(Mutex<HashMap<String, Vec<TimedGuard>>>);

struct TimedGuard {
    guard: Arc<InForceGuard>,
    timer: AbortHandle,
}

impl Drop for TimedGuard {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

impl RunningTasks {
    /// Keeps `guard` until the task is released or an operator ends its session, or for `max_hold`.
    pub fn hold(self: &Arc<Self>, task: String, guard: &Arc<InForceGuard>, max_hold: Duration) {
        let mut running = self.0.lock();
        // Past so many, a session's tasks are not told apart, and its scope stays for `max_hold`.
        let is_lumped = running.len() >= MOST_TASKS && !running.contains_key(&task);
        let task =
            if is_lumped { format!("all of {}", guard.session.agreement.session_id) } else { task };
        let guards = running.entry(task.clone()).or_default();
        if guards.iter().any(|held| Arc::ptr_eq(&held.guard, guard)) {
            return;
        }
        if guards.len() >= MOST_FOR_ONE {
            // The new one lasts longer than any that holds the same.
            let is_alike = |held: &TimedGuard| {
                Arc::ptr_eq(&held.guard.session, &guard.session)
                    && held.guard.grants == guard.grants
            };
            guards.retain(|held| !is_alike(held));
        }
        let (tasks, session) = (self.clone(), guard.session.clone());
        let timer = tokio::spawn(async move {
            let _ = tokio::time::timeout(max_hold, session.dismissed()).await;
            if let Entry::Occupied(mut guards) = tasks.0.lock().entry(task) {
                guards.get_mut().retain(|held| held.timer.id() != tokio::task::id());
                if guards.get().is_empty() {
                    guards.remove();
                }
            }
        });
        guards.push(TimedGuard { guard: guard.clone(), timer: timer.abort_handle() });
    }

    /// Says whether the session had any.
    pub fn release_session(&self, id: &str) -> bool {
        let mut had_any = false;
        self.0.lock().retain(|_, guards| {
            had_any |=
                guards.extract_if(.., |held| held.guard.session.agreement.session_id == id).count()
                    > 0;
            !guards.is_empty()
        });
        had_any
    }

    pub fn release(&self, task: &str) {
        self.release_if(task, || true);
    }

    /// No hold is added between the asking and the release.
    pub fn release_if(&self, task: &str, is_over: impl FnOnce() -> bool) {
        let mut running = self.0.lock();
        if is_over() {
            running.remove(task);
        }
    }
}
