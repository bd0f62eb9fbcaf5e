//! What would let a refused call pass. It is made where the refusal is; others only print it.

use serde::{Deserialize, Serialize};

use super::{Amount, Call, Limit};
use crate::atn::Usd;
use crate::atn::url::Destination;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Remedy {
    /// A pattern for `egress.allow`.
    Allow { pattern: String },
    /// A host and port for `egress.internal`.
    Internal { pattern: String },
    /// A price for this model, which may be an assumed one.
    Price { model: String },
    /// An allowance for the tools that the provider runs.
    ProviderTools,
}

impl Remedy {
    /// What the advice sets aside for a provider's tools on each call, in dollars.
    pub const TOOLS_USD: &str = "0.05";

    pub fn allow_host(call: &Call) -> Self {
        Self::Allow { pattern: call.url.origin.authority() }
    }

    /// `None` if no pattern matches this path and no other.
    pub fn allow_path(call: &Call) -> Option<Self> {
        const LONGEST: usize = 1024;
        let pattern = format!("{} {}", call.method, call.url);
        let is_exact = |read: Destination| read.matches(&call.method, &call.url);
        (pattern.len() <= LONGEST && !pattern.contains('*') && pattern.parse().is_ok_and(is_exact))
            .then_some(Self::Allow { pattern })
    }

    /// The flag of `run` that applies it, with its value if it takes one.
    pub fn flag(&self) -> (&'static str, Option<&str>) {
        match self {
            Self::Allow { pattern } => ("--allow", Some(pattern)),
            Self::Internal { pattern } => ("--internal", Some(pattern)),
            Self::Price { .. } => ("--assume-prices", None),
            Self::ProviderTools => ("--provider-tools", Some(Self::TOOLS_USD)),
        }
    }
}

/// A budget of the standing scope that a call does not fit.
#[derive(Clone, Debug)]
pub struct Shortfall {
    pub budget: String,
    pub limit: Limit,
    /// What it would have to be, for the call to pass uncut.
    pub needed: Amount,
}

impl Shortfall {
    /// Each bound that is short becomes what is needed, and at least `factor` times what it was.
    pub fn raised(&self, factor: u64) -> Widening {
        const CENT: u64 = 10_000_000;
        let raise = |limit: u64, needed: u64| {
            if needed <= limit { limit } else { needed.max(limit.saturating_mul(factor)) }
        };
        let limit = Limit {
            tokens: self.limit.tokens.map(|limit| raise(limit, self.needed.tokens)),
            cost: self
                .limit
                .cost
                .map(|limit| Usd(raise(limit.0, self.needed.cost.0).next_multiple_of(CENT))),
        };
        Widening::Budget(self.budget.clone(), limit)
    }
}

/// What the owner of a run adds to its policy while it runs.
#[derive(Clone, Debug, PartialEq)]
pub enum Widening {
    Remedy(Remedy),
    /// A pattern for `egress.allow` that reaches public addresses only.
    Public(String),
    /// A budget by its name, and its new limit.
    Budget(String, Limit),
}
