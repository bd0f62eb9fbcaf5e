//! What a call is counted against: budgets and rates.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::atn::algebra::least;
use crate::atn::{Bounds, Capability, Rate, Usd};
use crate::policy::{Policy, Spend};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub tokens: u64,
    pub cost: Usd,
}

impl Amount {
    /// Above every limit that can be written, so that an amount cut to it still fits none.
    const MAX: u64 = 1 << 60;

    pub fn new(tokens: u64, cost: Usd) -> Self {
        Self { tokens: tokens.min(Self::MAX), cost: Usd(cost.0.min(Self::MAX)) }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            tokens: self.tokens.saturating_add(other.tokens),
            cost: Usd(self.cost.0.saturating_add(other.cost.0)),
        }
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            tokens: self.tokens.saturating_sub(other.tokens),
            cost: Usd(self.cost.0.saturating_sub(other.cost.0)),
        }
    }

    pub fn min(self, other: Self) -> Self {
        Self { tokens: self.tokens.min(other.tokens), cost: self.cost.min(other.cost) }
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} tokens and {}", self.tokens, self.cost)
    }
}

/// `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    pub tokens: Option<u64>,
    pub cost: Option<Usd>,
}

impl Limit {
    pub fn is_none(self) -> bool {
        self == Self::default()
    }

    pub fn meet(self, other: Self) -> Self {
        Self { tokens: least(self.tokens, other.tokens), cost: least(self.cost, other.cost) }
    }

    /// What is left after `used`.
    pub fn minus(self, used: Amount) -> Self {
        Self {
            tokens: self.tokens.map(|limit| limit.saturating_sub(used.tokens)),
            cost: self.cost.map(|limit| Usd(limit.0.saturating_sub(used.cost.0))),
        }
    }

    pub fn divided_by(self, parts: u64) -> Self {
        Self {
            tokens: self.tokens.map(|limit| limit / parts),
            cost: self.cost.map(|limit| Usd(limit.0 / parts)),
        }
    }

    pub fn holds(self, amount: Amount) -> bool {
        self.tokens.is_none_or(|limit| amount.tokens <= limit)
            && self.cost.is_none_or(|limit| amount.cost <= limit)
    }

    /// Whether `spent` has reached this share of either bound. A bound of zero is never reached:
    /// it forbids spending, and is not used up by it.
    pub fn is_reached(self, spent: Amount, percent: u8) -> bool {
        let reached = |limit: u64, spent: u64| {
            limit > 0 && u128::from(spent) * 100 >= u128::from(limit) * u128::from(percent)
        };
        self.tokens.is_some_and(|limit| reached(limit, spent.tokens))
            || self.cost.is_some_and(|limit| reached(limit.0, spent.cost.0))
    }
}

impl From<&Bounds> for Limit {
    fn from(bounds: &Bounds) -> Self {
        Self { tokens: bounds.max_tokens.map(|count| count.0), cost: bounds.max_cost_usd }
    }
}

impl From<&Spend> for Limit {
    fn from(spend: &Spend) -> Self {
        Self { tokens: spend.max_tokens.map(|count| count.0), cost: spend.max_cost_usd }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.tokens, self.cost) {
            (Some(tokens), Some(cost)) => Amount { tokens, cost }.fmt(f),
            (Some(tokens), None) => write!(f, "{tokens} tokens"),
            (None, Some(cost)) => cost.fmt(f),
            (None, None) => f.write_str("no limit"),
        }
    }
}

/// Where a limit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A session. Using such a budget up ends the sessions that draw on it.
    Session,
    /// A session that has given way to another peer's: charged even past its limit.
    Overdrawn,
    Standing,
    /// The standing scope under `mode: observe`: counted and logged, but not enforced.
    Observed,
}

#[derive(Clone, Debug)]
pub struct Budget {
    /// The account. It outlives sessions and restarts, so its spelling is a stored format.
    pub key: String,
    /// How refusals cite it.
    pub name: String,
    pub limit: Limit,
    pub period: Duration,
    pub source: Source,
}

impl Budget {
    pub fn enforced(&self) -> Limit {
        match self.source {
            Source::Observed | Source::Overdrawn => Limit::default(),
            _ => self.limit,
        }
    }
}

/// Each account once, under the tightest limit that any session sets for it.
pub fn tightest_budgets<'a>(all: impl Iterator<Item = &'a Arc<Budget>>) -> Vec<Arc<Budget>> {
    let mut budgets: Vec<Arc<Budget>> = Vec::new();
    for budget in all {
        match budgets.iter_mut().find(|earlier| earlier.key == budget.key) {
            Some(earlier) if earlier.source == Source::Overdrawn => *earlier = budget.clone(),
            Some(earlier) if earlier.limit == budget.limit => {}
            Some(earlier) => Arc::make_mut(earlier).limit = earlier.limit.meet(budget.limit),
            None => budgets.push(budget.clone()),
        }
    }
    budgets
}

/// A token bucket.
#[derive(Debug)]
pub struct Throttle {
    pub key: String,
    /// How refusals cite it.
    pub name: String,
    pub rate: Rate,
    pub source: Source,
}

impl Throttle {
    /// The agreed rate and, if it differs, our own manifest's. A peer could otherwise get a
    /// larger or a full bucket by rewording its rate.
    pub fn for_capability(policy: &Policy, agreed: &Capability, name: &str) -> Vec<Arc<Self>> {
        let declared = policy
            .declared
            .serves(&agreed.id)
            .and_then(|served| served.conditions.rate_limit.as_ref());
        let agreed = agreed.conditions.rate_limit.as_ref();
        let rates = agreed.into_iter().chain(declared.filter(|rate| Some(*rate) != agreed));
        rates.map(|rate| Self::new(name.to_owned(), rate, Source::Session)).collect()
    }

    pub fn new(name: String, rate: &Rate, source: Source) -> Arc<Self> {
        Arc::new(Self {
            key: format!("{name} {}/{}", rate.count(), rate.unit().as_secs()),
            name,
            rate: rate.clone(),
            source,
        })
    }
}
