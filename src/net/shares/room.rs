//! The memory that one request has set aside in its share.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use super::ledger::{Holder, Resource};
use super::seat::Seat;
use super::share::Lease;
use crate::decide::{Code, Refusal};

/// A request's place pays for this much.
pub const SMALL: usize = 64 << 10;

pub struct Room<'a> {
    seat: &'a Seat,
    lease: Option<Lease>,
    /// How much of it has been tied to data since.
    kept: usize,
    turn: Option<OwnedMutexGuard<()>>,
}

impl<'a> Room<'a> {
    pub fn new(seat: &'a Seat) -> Self {
        Self { seat, lease: None, kept: 0, turn: None }
    }

    fn has(&self, bytes: usize) -> bool {
        bytes <= SMALL || self.lease.as_ref().is_some_and(|lease| bytes <= lease.amount)
    }

    /// Has at least `bytes` set aside, for something that will not grow beyond that.
    pub async fn reserve(&mut self, bytes: usize) -> Result<(), Refusal> {
        let outcome =
            if self.has(bytes) { Ok(()) } else { Box::pin(self.grow(bytes, false)).await };
        self.turn = None;
        outcome
    }

    /// The same for something that may grow on. If many of those could take all that there is,
    /// each would wait for the others, so past half of the share they go one at a time.
    pub async fn extend(&mut self, bytes: usize) -> Result<(), Refusal> {
        if self.has(bytes) { Ok(()) } else { Box::pin(self.grow(bytes, true)).await }
    }

    /// Gives back all but `bytes`.
    pub fn shrink(&mut self, bytes: usize) {
        self.turn = None;
        let part = |mut lease: Lease| lease.split_off(bytes);
        self.lease = self.lease.take().filter(|_| bytes > SMALL).map(part);
        if bytes == 0 {
            self.kept = 0;
        }
    }

    /// Ties part of what is set aside to `data`, until its last copy is dropped.
    pub fn keep(&mut self, data: Bytes) -> Bytes {
        struct Kept {
            data: Bytes,
            _lease: Lease,
        }

        impl AsRef<[u8]> for Kept {
            fn as_ref(&self) -> &[u8] {
                &self.data
            }
        }

        self.kept += self.lease.as_ref().map_or(0, |lease| lease.amount.min(data.len()));
        match &mut self.lease {
            Some(lease) => Bytes::from_owner(Kept { _lease: lease.split_off(data.len()), data }),
            None => data,
        }
    }

    async fn grow(&mut self, bytes: usize, is_open_ended: bool) -> Result<(), Refusal> {
        let lease = self.lease.get_or_insert_with(|| self.seat.empty_lease(Resource::Memory));
        let (share, more) = (lease.share.clone(), bytes - lease.amount);
        let (ceiling, is_roomy) = {
            let (ledger, memory) = (share.books.ledger.lock(), Resource::Memory);
            let half = ledger.floor(share.holder, memory) / 2;
            (
                ledger.ceiling(share.holder, memory),
                ledger.used(share.account, memory) + more <= half,
            )
        };
        if bytes + self.kept > ceiling {
            return Err(Code::RequestTooLarge.because(format!(
                "reading this takes {} bytes, and limits.memory leaves {ceiling} for {}",
                bytes + self.kept,
                share.name
            )));
        }
        if share.holder.is_open_to_all() {
            return lease
                .try_add(more)
                .then_some(())
                .ok_or_else(|| share.used_up(Resource::Memory));
        }
        if (is_roomy || !is_open_ended) && lease.try_add(more) {
            return Ok(());
        }
        let wait = async {
            // One that holds a body must not queue behind those that wait for its memory.
            if self.turn.is_none() && (is_open_ended || self.kept == 0) {
                self.turn = Some(share.turn.clone().lock_owned().await);
            }
            loop {
                let mut released = pin!(share.books.released.notified());
                released.as_mut().enable();
                if lease.try_add(more) {
                    return;
                }
                released.await;
            }
        };
        // The agent's own calls are worth more than a quick answer.
        let patience = Duration::from_secs(if share.holder == Holder::Agent { 60 } else { 10 });
        timeout(patience, wait).await.map_err(|_| share.used_up(Resource::Memory))
    }
}
