//! The MCP and A2A tasks that were last seen running.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::guard::InForceGuard;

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
    /// Keeps `guard` until the task is released, or for `max_hold`.
    pub fn hold(self: &Arc<Self>, task: String, guard: &Arc<InForceGuard>, max_hold: Duration) {
        let mut running = self.0.lock();
        let guards = running.entry(task.clone()).or_default();
        if guards.iter().any(|held| Arc::ptr_eq(&held.guard, guard)) {
            return;
        }
        let tasks = self.clone();
        let timer = tokio::spawn(async move {
            tokio::time::sleep(max_hold).await;
            if let Entry::Occupied(mut guards) = tasks.0.lock().entry(task) {
                guards.get_mut().retain(|held| held.timer.id() != tokio::task::id());
                if guards.get().is_empty() {
                    guards.remove();
                }
            }
        });
        guards.push(TimedGuard { guard: guard.clone(), timer: timer.abort_handle() });
    }

    pub fn release(&self, task: &str) {
        self.0.lock().remove(task);
    }
}
