//! The right to dial: a decision that passed, with its rates and reservations taken.

use std::sync::Arc;

use super::{Reservation, Store};
use crate::decide::{Amount, Clearance, Limit, Notice, Quote, Refusal};

pub struct Permit<'a> {
    clearance: Clearance<'a>,
    reservation: Reservation,
}

impl Store {
    /// Takes the call's rate tokens and reserves its flat price, if it has one.
    pub async fn permit<'a>(
        self: &Arc<Self>,
        clearance: Clearance<'a>,
    ) -> Result<Permit<'a>, Refusal> {
        self.take_rates(&clearance).await?;
        let fee = Amount::new(0, clearance.fee.unwrap_or_default());
        let reservation = match clearance.budgets.is_empty() && clearance.fee.is_none() {
            true => Reservation::none(),
            false => boxed!(self.reserve(&clearance.budgets, fee)).await?,
        };
        Ok(Permit { clearance, reservation })
    }

    /// As [`Self::permit`], for a model call. If the call is large beside what is left, `refine`
    /// may first tighten its quote. Returns the output cap that was reserved.
    pub async fn permit_metered<'a>(
        self: &Arc<Self>,
        clearance: Clearance<'a>,
        quote: &mut Quote,
        refine: impl AsyncFnOnce(&mut Quote, Limit),
    ) -> Result<(Permit<'a>, u64), Refusal> {
        self.take_rates(&clearance).await?;
        let budgets = &clearance.budgets;
        let (reservation, cap) = match self.reserve_if_small(budgets, quote).await? {
            Ok(reservation) => (reservation, quote.most),
            Err((room, at_best)) => {
                refine(quote, at_best).await;
                self.reserve_share(budgets, quote, quote.share(room).unwrap_or(quote.most)).await?
            }
        };
        Ok((Permit { clearance, reservation }, cap))
    }

    async fn take_rates(&self, clearance: &Clearance<'_>) -> Result<(), Refusal> {
        for throttle in &clearance.throttles {
            self.throttle(throttle).await?;
        }
        Ok(())
    }
}

impl<'a> Permit<'a> {
    /// A permit that needs no store, for a clearance with no rate and no price.
    pub fn uncounted(clearance: Clearance<'a>) -> Option<Self> {
        (clearance.throttles.is_empty() && clearance.budgets.is_empty())
            .then(|| Self { clearance, reservation: Reservation::none() })
    }

    pub fn clearance(&self) -> &Clearance<'a> {
        &self.clearance
    }

    /// Adds to what the owner is told of the call.
    pub fn note(&mut self, notice: Notice) {
        if !self.clearance.notices.contains(&notice) {
            self.clearance.notices.push(notice);
        }
    }

    /// Called before the first byte leaves. Until then, a dropped permit costs nothing.
    pub fn commit(&mut self) {
        self.reservation.is_committed = true;
    }

    /// The server has said that it did nothing with the request.
    pub fn uncommit(&mut self) {
        self.reservation.is_committed = false;
    }

    pub fn is_committed(&self) -> bool {
        self.reservation.is_committed
    }

    pub async fn settle(&mut self, spent: Amount) {
        self.reservation.settle(spent).await;
    }

    /// Settles at all that was reserved if the request left, and at nothing if it did not.
    pub async fn settle_as_reserved(&mut self) {
        self.settle(self.reservation.due()).await;
    }
}
