//! Reserve, forward, settle: budgets that concurrent calls cannot overspend.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::backend::Claim;
use super::{Balance, Store, Unavailable};
use crate::atn::Time;
use crate::decide::{Amount, Budget, Code, Limit, Quote, Refusal, Shortfall, Source};
use crate::jose;

/// How long a call waits for other calls' reservations to settle.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// Calls that take no cap go one at a time on a small budget, and a reasoning model takes minutes.
const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_secs(240);

/// Other replicas' settlements wake nobody here, so a waiting call also looks this often.
const POLL: Duration = Duration::from_millis(100);

/// A call would rather wait than be cut to fewer output tokens than this by calls in flight.
const USEFUL_CAP: u64 = 2048;

/// The share of a budget past which a refusal ends its sessions.
const NEARLY_SPENT_PERCENT: u8 = 90;

/// The state of several accounts at one moment.
struct Balances<'a>(&'a [Arc<Budget>], Vec<Balance>);

impl Balances<'_> {
    fn each(&self) -> impl Iterator<Item = (&Arc<Budget>, &Balance)> {
        self.0.iter().zip(&self.1)
    }

    fn room_now(&self) -> Limit {
        let rooms = self.each().map(|(budget, balance)| balance.room(budget.enforced()));
        rooms.fold(Limit::default(), Limit::meet)
    }

    /// The room there would be if every call in flight turned out to cost nothing.
    fn room_at_best(&self) -> Limit {
        let rooms = self.each().map(|(budget, balance)| budget.enforced().minus(balance.spent));
        rooms.fold(Limit::default(), Limit::meet)
    }
}

fn exhausted(budget: &Budget, balance: &Balance, needed: Amount) -> Refusal {
    let Balance { spent, held, .. } = balance;
    let refill = match budget.period.as_secs() / (365 * 86_400) {
        0 => format!("it refills at {}", (balance.started + budget.period).whole_seconds()),
        _ => "raise it to go on".into(),
    };
    Code::BudgetExhausted.because(format!(
        "{} allows {}, of which {spent} are spent and {held} held; this call needs {needed}; {refill}",
        budget.name, budget.limit
    ))
}

impl Store {
    /// Reserves all that a call wants, if that is little beside what is left. Otherwise says how
    /// much is left: now, and at best once the calls in flight have settled.
    pub(super) async fn reserve_if_small(
        self: &Arc<Self>,
        budgets: &[Arc<Budget>],
        quote: &Quote,
    ) -> Result<Result<Reservation, (Limit, Limit)>, Unavailable> {
        let (reservation, standing) = self.claim(budgets, quote.amount(quote.most)).await?;
        match reservation {
            Some(reservation) if quote.is_small_beside(standing.room_now()) => {
                return Ok(Ok(reservation));
            }
            Some(mut reservation) => reservation.settle(Amount::default()).await,
            None => {}
        }
        Ok(Err((standing.room_now(), standing.room_at_best())))
    }

    /// Reserves a fixed amount.
    pub async fn reserve(
        self: &Arc<Self>,
        budgets: &[Arc<Budget>],
        amount: Amount,
    ) -> Result<Reservation, Refusal> {
        Ok(self.reserve_share(budgets, &Quote::flat(amount), 0).await?.0)
    }

    /// Reserves a quote at its share of what is left, and returns the cap that this pays for.
    /// `first_try` is the cap that is likely to be.
    pub(super) async fn reserve_share(
        self: &Arc<Self>,
        budgets: &[Arc<Budget>],
        quote: &Quote,
        first_try: u64,
    ) -> Result<(Reservation, u64), Refusal> {
        let wait = if quote.may_overrun(0) { LONGEST_WAIT_FOR_TURN } else { LONGEST_WAIT };
        let deadline = Instant::now() + wait;
        let mut cap = first_try;
        loop {
            let mut settled = pin!(self.settled.notified());
            settled.as_mut().enable();
            let (reservation, standing) = self.claim(budgets, quote.amount(cap)).await?;
            let (now, at_best) = (standing.room_now(), standing.room_at_best());
            let (can_wait, best) = (Instant::now() < deadline, quote.share(at_best));
            let useful = best.filter(|_| can_wait).map_or(0, |best| best.min(USEFUL_CAP));
            let share = (quote.share(now))
                .filter(|&share| share >= useful && (!quote.may_overrun(share) || now == at_best));
            // One that may overrun has to hold all that is left.
            let is_fair =
                |share| cap == share || (useful <= cap && cap < share && !quote.may_overrun(cap));
            match reservation {
                Some(reservation) if share.is_some_and(is_fair) => return Ok((reservation, cap)),
                Some(mut reservation) => {
                    reservation.settle(Amount::default()).await;
                    // Giving it back is no reason to look again.
                    settled.set(self.settled.notified());
                }
                None => {}
            }
            match (share, best) {
                (Some(share), _) if share != cap => cap = share,
                (_, Some(best)) if can_wait => {
                    let _ = timeout(POLL, settled).await;
                    cap = best;
                }
                _ => return Err(self.refuse(&standing, quote).await),
            }
        }
    }

    /// Reserves `amount` if it fits every account. Also gives them as they were before.
    async fn claim<'a>(
        self: &Arc<Self>,
        budgets: &'a [Arc<Budget>],
        amount: Amount,
    ) -> Result<(Option<Reservation>, Balances<'a>), Unavailable> {
        if budgets.is_empty() {
            return Ok((Some(Reservation::none()), Balances(budgets, Vec::new())));
        }
        let claim = Claim { id: jose::random_text(), budgets: budgets.to_vec(), amount };
        let (fits, balances) = self.backend.reserve(&claim).await?;
        let standing = Balances(budgets, balances);
        if !fits {
            return Ok((None, standing));
        }
        // Only a budget that is not enforced can be short here.
        for (budget, balance) in
            standing.each().filter(|(b, held)| !held.room(b.limit).holds(amount))
        {
            let Refusal { code, detail, .. } = exhausted(budget, balance, amount);
            let event = if budget.source == Source::Overdrawn { "overdrawn" } else { "observed" };
            tracing::warn!(event, code = code.as_str(), detail);
        }
        let open = Open {
            store: self.clone(),
            started: standing.1.iter().map(|balance| balance.started).collect(),
            claim,
        };
        Ok((Some(Reservation { open: Some(open), is_committed: false }), standing))
    }

    async fn refuse(&self, standing: &Balances<'_>, quote: &Quote) -> Refusal {
        let needed = quote.least_amount();
        let is_short = |(budget, balance): &(&Arc<Budget>, &Balance)| {
            !balance.room(budget.enforced()).holds(needed)
        };
        let short: Vec<_> = standing.each().filter(is_short).collect();
        for (budget, balance) in &short {
            self.close_if_reached(budget, balance, NEARLY_SPENT_PERCENT).await;
        }
        match short.first() {
            Some((budget, balance)) => {
                let shortfall = Shortfall {
                    budget: budget.name.clone(),
                    limit: budget.limit,
                    needed: balance.spent.plus(balance.held).plus(quote.amount(quote.most)),
                };
                // Sessions' budgets come first, and nobody here can raise one.
                let shortfall = (budget.source == Source::Standing).then(|| shortfall.into());
                let imposed_by =
                    (budget.source == Source::Session).then(|| budget.key.as_str().into());
                Refusal { shortfall, imposed_by, ..exhausted(budget, balance, needed) }
            }
            None => Code::BudgetExhausted.because("other calls hold what is left of the budget"),
        }
    }

    /// ATN §5.4: a session ends when it reaches a bound.
    async fn close_if_reached(&self, budget: &Arc<Budget>, balance: &Balance, percent: u8) {
        if !matches!(budget.source, Source::Session | Source::Overdrawn)
            || !budget.limit.is_reached(balance.spent, percent)
        {
            return;
        }
        if let Err(error) = self.backend.close(budget, balance.started).await {
            tracing::warn!(event = "store_error", detail = error.0);
        }
        self.end_sessions_drawing_on(&budget.key).await;
    }

    /// The first of these accounts that admits no more sessions in this period.
    pub async fn first_closed(
        &self,
        budgets: &[Arc<Budget>],
    ) -> Result<Option<String>, Unavailable> {
        let standing = self.standing(budgets).await?;
        let closed = (standing.each()).find(|(budget, balance)| {
            balance.closed || budget.limit.is_reached(balance.spent, 100)
        });
        Ok(closed.map(|(budget, balance)| {
            let ends = (balance.started + budget.period).whole_seconds();
            format!("{} is used up until {ends}", budget.name)
        }))
    }

    /// What could be reserved now, and what at best once the calls in flight have settled.
    pub async fn room(&self, budgets: &[Arc<Budget>]) -> Result<(Limit, Limit), Unavailable> {
        let standing = self.standing(budgets).await?;
        Ok((standing.room_now(), standing.room_at_best()))
    }

    pub async fn balances(&self, budgets: &[Arc<Budget>]) -> Result<Vec<Balance>, Unavailable> {
        Ok(self.standing(budgets).await?.1)
    }

    async fn standing<'a>(&self, budgets: &'a [Arc<Budget>]) -> Result<Balances<'a>, Unavailable> {
        if budgets.is_empty() {
            return Ok(Balances(budgets, Vec::new()));
        }
        Ok(Balances(budgets, self.backend.balances(budgets).await?))
    }
}

/// An amount held in some accounts. It is settled exactly once, on drop at the latest.
pub struct Reservation {
    open: Option<Open>,
    /// Whether the call has left, and so may have cost all that was reserved.
    pub(super) is_committed: bool,
}

impl Reservation {
    pub(super) fn none() -> Self {
        Self { open: None, is_committed: false }
    }

    /// What is charged when nothing better is known.
    pub(super) fn due(&self) -> Amount {
        let open = self.open.as_ref().filter(|_| self.is_committed);
        open.map(|open| open.claim.amount).unwrap_or_default()
    }

    pub async fn settle(&mut self, spent: Amount) {
        let Some(open) = self.open.take() else {
            return;
        };
        if open.settle(spent).await.is_err() {
            tokio::spawn(open.keep_settling(spent));
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let due = self.due();
        // Without a runtime the gate is exiting, and what stays held counts as spent.
        if let (Some(open), Ok(runtime)) = (self.open.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(open.keep_settling(due));
        }
    }
}

struct Open {
    store: Arc<Store>,
    claim: Claim,
    started: Vec<Time>,
}

impl Open {
    async fn settle(&self, spent: Amount) -> Result<(), Unavailable> {
        let Self { store, claim, .. } = self;
        let balances = store.backend.settle(claim, &self.started, spent).await?;
        store.settled.notify_waiters();
        for (budget, balance) in claim.budgets.iter().zip(&balances) {
            tracing::debug!(
                event = "balance",
                account = budget.key,
                spent_tokens = balance.spent.tokens,
                spent_usd = balance.spent.cost.dollars(),
                held_tokens = balance.held.tokens,
                held_usd = balance.held.cost.dollars(),
            );
            store.close_if_reached(budget, balance, 100).await;
        }
        Ok(())
    }

    /// Tries for some minutes. If the store stays down, the reservation stays in full.
    async fn keep_settling(self, spent: Amount) {
        for _ in 0..300 {
            if self.settle(spent).await.is_ok() {
                return;
            }
            sleep(Duration::from_secs(1)).await;
        }
        tracing::error!(
            event = "unsettled",
            tokens = spent.tokens,
            cost_usd = spent.cost.dollars()
        );
    }
}
