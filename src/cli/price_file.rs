//! The price table that `prices update` keeps, beside what else a user's runs share.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Error, Result};

use super::files;
use crate::atn::Time;
use crate::policy::{Policy, PriceTable};

const VARIABLE: &str = "ATN_GATE_PRICES";

pub fn path() -> Option<PathBuf> {
    let named = std::env::var_os(VARIABLE).filter(|path| !path.is_empty());
    named.map(PathBuf::from).or_else(|| Some(files::user_state()?.join("prices.tsv")))
}

/// The built-in table with the file laid over it, if there is a file.
pub fn load() -> Result<Option<PriceTable>> {
    let Some(path) = path() else { return Ok(None) };
    let read = match std::fs::read_to_string(&path) {
        // A service may run as a user whose home is closed to it.
        Err(error) if error.kind() == ErrorKind::NotFound || !path.exists() => return Ok(None),
        read => {
            read.map_err(Error::from).and_then(|text| PriceTable::parse(&text).map_err(Error::msg))
        }
    };
    let stored = read.with_context(|| {
        format!(
            "cannot use the prices in {}; delete the file, or run `atn-gate prices update`",
            path.display()
        )
    })?;
    let mut table = PriceTable::built_in().clone();
    table.lay_over(stored);
    Ok(Some(table))
}

pub fn load_into(policy: &mut Policy) -> Result<()> {
    policy.updated_prices = load()?;
    Ok(())
}

/// A warning, if a cost budget rests on prices that are old.
pub fn staleness(policy: &Policy) -> Option<String> {
    let mut budgets = policy.egress.budgets.iter();
    let by_cost = budgets.any(|budget| budget.spend.max_cost_usd.is_some())
        || (policy.egress.may_call_models() && policy.agent.upstream.is_some());
    by_cost.then(|| policy.price_table().staleness(Time::now().date()))?
}
