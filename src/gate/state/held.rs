//! The calls that wait for a run's owner, under `--ask`.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::decide::{Call, Refusal, Remedy, Widening};

/// With more than this waiting, a call is refused at once.
const MOST_HELD: usize = 64;

/// `G` is the gate under which a call is to be judged again.
pub struct HeldCalls<G> {
    pub is_asking: AtomicBool,
    last_id: AtomicU64,
    waiting: Mutex<Vec<(Held, oneshot::Sender<Arc<G>>)>>,
    denied: Mutex<HashSet<Cause>>,
}

#[derive(Clone)]
pub struct Held {
    pub id: u64,
    pub since: Instant,
    pub call: Call,
    pub refusal: Refusal,
    /// What the owner has already allowed for this call alone.
    pub exceptions: Vec<Widening>,
}

/// What a call lacks: these remedies, or room in this budget.
type Cause = (Box<[Remedy]>, Option<String>);

fn cause_of(refusal: &Refusal) -> Cause {
    (refusal.remedies.clone(), refusal.shortfall.as_ref().map(|short| short.budget.clone()))
}

impl<G> Default for HeldCalls<G> {
    fn default() -> Self {
        Self {
            is_asking: false.into(),
            last_id: 0.into(),
            waiting: Mutex::default(),
            denied: Mutex::default(),
        }
    }
}

impl<G> HeldCalls<G> {
    /// Whether the owner could lift this refusal, and has not yet said no.
    pub fn would_hold(&self, refusal: &Refusal) -> bool {
        self.is_asking.load(Relaxed)
            && (!refusal.remedies.is_empty() || refusal.shortfall.is_some())
            && !self.denied.lock().contains(&cause_of(refusal))
    }

    /// The channel closes if the call is not to pass. Dropping it withdraws the call.
    pub fn hold(
        &self,
        call: &Call,
        refusal: &Refusal,
        exceptions: &[Widening],
    ) -> oneshot::Receiver<Arc<G>> {
        let ((answer, answered), mut waiting) = (oneshot::channel(), self.waiting.lock());
        waiting.retain(|(_, answer)| !answer.is_closed());
        if waiting.len() < MOST_HELD {
            let held = Held {
                id: self.last_id.fetch_add(1, Relaxed) + 1,
                since: Instant::now(),
                call: call.clone(),
                refusal: refusal.clone(),
                exceptions: exceptions.into(),
            };
            waiting.push((held, answer));
        }
        answered
    }

    /// The oldest first.
    pub fn list(&self) -> Vec<Held> {
        let waiting = self.waiting.lock();
        waiting
            .iter()
            .filter(|(_, answer)| !answer.is_closed())
            .map(|(held, _)| held.clone())
            .collect()
    }

    /// Has the calls that are `chosen` judged again, by `gate`.
    pub fn release(&self, gate: &Arc<G>, chosen: impl Fn(&Held) -> bool) {
        for (_, answer) in self.waiting.lock().extract_if(.., |(held, _)| chosen(held)) {
            let _ = answer.send(gate.clone());
        }
    }

    /// Refuses a call, and from now on all that lack the same.
    pub fn deny(&self, held: &Held) {
        let cause = cause_of(&held.refusal);
        self.denied.lock().insert(cause.clone());
        self.waiting.lock().retain(|(other, _)| cause_of(&other.refusal) != cause);
    }

    /// A budget that has been raised is asked about again.
    pub fn forget_denial_of(&self, budget: &str) {
        self.denied.lock().retain(|(_, denied)| denied.as_deref() != Some(budget));
    }
}
