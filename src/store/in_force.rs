//! The capabilities in force: those under which the agent is answering a request right now.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::decide::Grant;
use crate::policy::Policy;

#[derive(Clone, Default)]
pub struct Snapshot {
    pub grants: Vec<Arc<Grant>>,
    /// What the requests that hold each share, and since when it has been held.
    holders: Vec<(Weak<Presence>, Instant)>,
    /// Whether these were picked for one call, which no other capability then concerns.
    pub is_picked: bool,
}

impl Snapshot {
    pub fn picked(grants: Vec<Arc<Grant>>) -> Self {
        Self { grants, holders: Vec::new(), is_picked: true }
    }

    /// Held to `policy` as well, where that has been tightened since a capability was agreed.
    pub fn under(self: Arc<Self>, policy: &Policy) -> Arc<Self> {
        let mut narrowed = None;
        for (at, grant) in self.grants.iter().enumerate() {
            if let Some(less) = grant.narrowed(policy) {
                narrowed.get_or_insert_with(|| Self::clone(&self)).grants[at] = Arc::new(less);
            }
        }
        narrowed.map_or(self, Arc::new)
    }

    pub fn with_start(&self) -> impl Iterator<Item = (&Arc<Grant>, Instant)> {
        self.grants.iter().zip(self.holders.iter().map(|&(_, since)| since))
    }

    fn position(&self, grant: &Arc<Grant>) -> Option<usize> {
        self.grants.iter().position(|held| Arc::ptr_eq(held, grant))
    }
}

#[derive(Default)]
pub struct InForce {
    current: ArcSwap<Snapshot>,
    changes: watch::Sender<()>,
    /// Requests that wait for another peer's to finish.
    waiting: AtomicUsize,
}

impl InForce {
    pub fn now(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    /// Fires when a capability comes into force or leaves it.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn hold(self: &Arc<Self>, grant: &Arc<Grant>) -> Hold {
        loop {
            if let Some(hold) = self.hold_after(&self.now(), grant) {
                return hold;
            }
        }
    }

    /// Puts a capability in force, unless something has changed since `seen` was judged. One that
    /// has been in force all the while is only joined: whatever came since was judged beside it.
    pub fn hold_after(self: &Arc<Self>, seen: &Arc<Snapshot>, grant: &Arc<Grant>) -> Option<Hold> {
        if let Some(at) = seen.position(grant) {
            return seen.holders[at].0.upgrade().map(|presence| Hold { _presence: presence });
        }
        let presence = Arc::new(Presence(self.clone()));
        let mut next = Snapshot::clone(seen);
        next.grants.push(grant.clone());
        next.holders.push((Arc::downgrade(&presence), Instant::now()));
        let previous = self.current.compare_and_swap(seen, Arc::new(next));
        Arc::ptr_eq(&previous, seen).then(|| {
            self.announce();
            Hold { _presence: presence }
        })
    }

    /// Counts the caller as kept waiting until the guard is dropped.
    pub fn wait(&self) -> impl Drop {
        struct Waiting<'a>(&'a AtomicUsize);

        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::AcqRel);
            }
        }

        self.waiting.fetch_add(1, Ordering::AcqRel);
        Waiting(&self.waiting)
    }

    pub fn is_anyone_waiting(&self) -> bool {
        self.waiting.load(Ordering::Acquire) > 0
    }

    pub fn announce(&self) {
        let _ = self.changes.send(());
    }
}

/// Keeps a capability in force until it is dropped.
pub struct Hold {
    _presence: Arc<Presence>,
}

/// One unbroken time that a capability is in force.
struct Presence(Arc<InForce>);

impl Drop for Presence {
    fn drop(&mut self) {
        let is_this = |(presence, _): &(Weak<Self>, _)| std::ptr::eq(presence.as_ptr(), self);
        let mut is_lifted = false;
        self.0.current.rcu(|current| {
            let Some(at) = current.holders.iter().position(is_this) else { return current.clone() };
            let mut next = Snapshot::clone(current);
            next.grants.remove(at);
            next.holders.remove(at);
            is_lifted = true;
            Arc::new(next)
        });
        if is_lifted {
            self.0.announce();
        }
    }
}
