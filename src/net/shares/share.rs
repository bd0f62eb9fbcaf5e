//! One holder's share, and the leases that are taken from it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::crowd::{Crowd, Occupant};
use super::ledger::{Holder, Ledger, Resource};
use super::totals::Totals;
use crate::decide::{Code, Refusal};

pub struct Shares {
    pub strangers: Arc<Share>,
    pub agent: Arc<Share>,
    pub health: Arc<Share>,
    pub admin: Arc<Share>,
    entries: DashMap<Arc<str>, Arc<Share>>,
}

pub(super) struct Books {
    pub ledger: Mutex<Ledger>,
    pub released: Notify,
}

pub struct Share {
    pub(super) books: Arc<Books>,
    pub(super) account: usize,
    pub(super) holder: Holder,
    pub(super) name: Arc<str>,
    pub(super) crowd: Crowd,
    /// Held by the one request that may wait for memory. The others wait for this, in order.
    pub(super) turn: Arc<tokio::sync::Mutex<()>>,
    workers: Arc<Semaphore>,
}

impl Shares {
    pub fn new(totals: Totals) -> Self {
        let books = Arc::new(Books { ledger: Ledger::new(totals).into(), released: Notify::new() });
        let share = |holder, name: &str| Share::new(&books, holder, name.into());
        Self {
            strangers: share(Holder::Strangers, "callers without a session"),
            agent: share(Holder::Agent, "the agent"),
            health: share(Holder::Port, "the health port"),
            admin: share(Holder::Port, "the admin port"),
            entries: DashMap::new(),
        }
    }

    /// `entries` is how many trust entries may call in, if there is an inbound port.
    pub fn divide_among(&self, entries: Option<usize>) {
        self.agent.books.ledger.lock().entries = entries;
    }

    pub(super) fn of_entry(&self, origin: &Arc<str>) -> Arc<Share> {
        let new = || Share::new(&self.agent.books, Holder::Entry, origin.clone());
        self.entries.entry(origin.clone()).or_insert_with(new).clone()
    }
}

impl Share {
    fn new(books: &Arc<Books>, holder: Holder, name: Arc<str>) -> Arc<Self> {
        Arc::new(Self {
            account: books.ledger.lock().open(holder),
            books: books.clone(),
            workers: Semaphore::new(if holder == Holder::Agent { 2 } else { 1 }).into(),
            crowd: Crowd::default(),
            turn: Arc::default(),
            holder,
            name,
        })
    }

    /// Runs heavy work off the runtime's workers, and behind no other share's.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let slot = self.workers.clone().acquire_owned().await.ok()?;
        tokio::task::spawn_blocking(move || (work(), slot).0).await.ok()
    }

    pub(super) fn used_up(&self, resource: Resource) -> Refusal {
        let key = match resource {
            Resource::Memory => "limits.memory",
            Resource::Places => "limits.connections",
        };
        let detail = format!("the share of {key} for {} is in use; wait, or raise it", self.name);
        Code::RateLimited.because(detail).retry_after(Duration::from_secs(1))
    }
}

/// Part of a share, which is given back when this is dropped.
pub struct Lease {
    pub(super) share: Arc<Share>,
    resource: Resource,
    pub(super) amount: usize,
    /// The connection that answers for it, in a share that is open to all.
    occupant: Option<Arc<Occupant>>,
}

impl Lease {
    pub(super) fn empty(
        share: Arc<Share>,
        resource: Resource,
        occupant: Option<&Arc<Occupant>>,
    ) -> Self {
        let occupant = occupant.filter(|_| share.holder.is_open_to_all()).cloned();
        Self { share, resource, amount: 0, occupant }
    }

    pub(super) fn try_add(&mut self, more: usize) -> bool {
        let (share, resource) = (&self.share, self.resource);
        let fits = share.books.ledger.lock().take(share.account, resource, more);
        let Some(occupant) = &self.occupant else {
            self.amount += if fits { more } else { 0 };
            return fits;
        };
        self.amount += more;
        occupant.used(resource).fetch_add(more, SeqCst);
        if fits {
            return true;
        }
        let (used, limit) = {
            let ledger = share.books.ledger.lock();
            (ledger.used(share.account, resource), ledger.floor(share.holder, resource))
        };
        share.crowd.thin_out(resource, limit);
        // Those that were evicted may take a while to let go of their memory.
        !occupant.is_evicted.load(SeqCst) && (resource == Resource::Places || used <= 2 * limit)
    }

    /// Its amount, if it was taken before its holder was known.
    pub fn as_a_strangers(&self) -> Option<usize> {
        self.occupant.as_ref().map(|_| self.amount)
    }

    pub(super) fn split_off(&mut self, amount: usize) -> Self {
        let amount = amount.min(self.amount);
        self.amount -= amount;
        Self { share: self.share.clone(), occupant: self.occupant.clone(), amount, ..*self }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Self { share, resource, amount, occupant } = self;
        share.books.ledger.lock().give_back(share.account, *resource, *amount);
        if let Some(occupant) = occupant {
            occupant.used(*resource).fetch_sub(*amount, SeqCst);
        }
        if *resource == Resource::Memory && *amount > 0 {
            share.books.released.notify_waiters();
        }
    }
}
