//! `budget`, under `egress` or an entry of `trust`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::syntax::Span;
use crate::atn::{Count, Usd, stated};

/// A budget of the policy's own.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Spend {
    #[serde(deserialize_with = "stated")]
    pub max_tokens: Option<Count>,
    #[serde(deserialize_with = "stated")]
    pub max_cost_usd: Option<Usd>,
    pub per: Option<Span>,
}

impl Spend {
    /// Without `per`, the budget never refills.
    pub fn period(&self) -> Duration {
        self.per.map_or(Span::LONGEST, |span| span.0)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.max_tokens.is_none() && self.max_cost_usd.is_none() {
            return Err("a budget needs max_tokens or max_cost_usd".into());
        }
        if self.period() < Duration::from_secs(1) {
            return Err("a budget's per must be at least a second".into());
        }
        Ok(())
    }
}
