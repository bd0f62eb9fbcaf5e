//! What one public list says of one model from one day on, and how that is written in a table.

use std::collections::BTreeMap;
use std::fmt;

use jiff::civil::Date;
use serde_json::Value;

use super::tariff::{Factor, Rates, Steps, scale};
use crate::atn::Usd;

vocabulary! {
    Source {
        LiteLlm = "litellm",
        GenaiPrices = "genai-prices",
    }
}

/// No model's tokens cost a tenth of this for a million.
const IMPLAUSIBLE_DOLLARS: f64 = 100_000.0;

#[derive(Clone, Debug)]
pub struct Listing {
    pub source: Source,
    pub since: Option<Date>,
    pub context: Option<u64>,
    pub max_output: Option<u64>,
    pub reasons: Option<bool>,
    pub search: Option<Usd>,
    /// What each service tier, speed or region multiplies the rates by.
    pub premiums: BTreeMap<String, Factor>,
    pub steps: Steps<Option<Usd>>,
}

impl Listing {
    pub fn new(source: Source, mut steps: Steps<Option<Usd>>) -> Self {
        // A rate that is not listed for long prompts rises as the price of input does.
        if let [(_, base), longer @ ..] = &mut steps[..] {
            for (_, rates) in longer {
                let rise = rates.input.zip(base.input).unwrap_or((Usd(1), Usd(1)));
                let risen = |usual: Usd| scale(usual, rise.0.0, rise.1.0);
                *rates = rates.zip(*base, |stated, usual| stated.or(usual.map(risen)));
            }
        }
        let (context, max_output, reasons, search, premiums) = Default::default();
        Self { source, since: None, context, max_output, reasons, search, premiums, steps }
    }

    /// Notes a tier's price for something that usually costs `usual`. The dearest rise counts.
    pub fn add_premium(&mut self, tier: &str, usual: Option<Usd>, price: Option<Usd>) {
        let factor = usual.zip(price).and_then(|(usual, price)| Factor::between(usual, price));
        let is_word = tier.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        if let Some(factor) = factor.filter(|factor| *factor > Factor::ONE && is_word) {
            let known = self.premiums.entry(tier.to_owned()).or_insert(factor);
            *known = factor.max(*known);
        }
    }

    /// Reads the cells that [`fmt::Display`] writes.
    pub fn parse<'a>(mut cells: impl Iterator<Item = &'a str>) -> Option<Self> {
        fn optional<T>(cell: &str, read: impl Fn(&str) -> Option<T>) -> Option<Option<T>> {
            if cell.is_empty() { Some(None) } else { read(cell).map(Some) }
        }
        let price = |cell: &str| dollars(cell.parse().ok()?).ok();
        let premium = |pair: &str| {
            let (tier, factor) = pair.split_once('=')?;
            Some((tier.to_owned(), Factor(price(factor)?.0 / 1_000_000)))
        };
        let step = |cell: &str| {
            let (above, rates) = cell.split_once(':')?;
            let rates: Option<Vec<_>> =
                rates.split(',').map(|rate| optional(rate, price)).collect();
            Some((above.parse().ok()?, Rates::from_list(rates?.try_into().ok()?)))
        };
        let listing = Self {
            source: cells.next()?.parse().ok()?,
            since: optional(cells.next()?, |cell| cell.parse().ok())?,
            context: optional(cells.next()?, |cell| cell.parse().ok())?,
            max_output: optional(cells.next()?, |cell| cell.parse().ok())?,
            reasons: optional(cells.next()?, |cell| cell.parse().ok())?,
            search: optional(cells.next()?, price)?,
            premiums: cells.next()?.split_terminator(',').map(premium).collect::<Option<_>>()?,
            steps: cells.map(step).collect::<Option<_>>()?,
        };
        let is_whole = matches!(listing.steps[..], [(0, Rates { input: Some(_), .. }), ..]);
        (is_whole && listing.steps.is_sorted_by_key(|(above, _)| *above)).then_some(listing)
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn cell(value: Option<impl ToString>) -> String {
            value.map(|value| value.to_string()).unwrap_or_default()
        }
        let price = |price: Option<Usd>| cell(price.map(Usd::dollars));
        let premiums = self.premiums.iter().map(|(tier, factor)| format!("{tier}={factor}"));
        let mut cells = vec![
            self.source.to_string(),
            cell(self.since),
            cell(self.context),
            cell(self.max_output),
            cell(self.reasons),
            price(self.search),
            premiums.collect::<Vec<_>>().join(","),
        ];
        let step = |(above, rates): &(u64, Rates<_>)| {
            format!("{above}:{}", rates.list().map(price).join(","))
        };
        cells.extend(self.steps.iter().map(step));
        f.write_str(&cells.join("\t"))
    }
}

fn dollars(number: f64) -> Result<Usd, String> {
    match (0.0..IMPLAUSIBLE_DOLLARS).contains(&number) {
        true => Ok(Usd((number * 1e9).round() as u64)),
        false => Err(format!("{number} is no plausible price")),
    }
}

/// A price in a public list, multiplied by `units`.
pub fn price(value: &Value, units: f64) -> Result<Option<Usd>, String> {
    let number = value.as_f64().or_else(|| value.as_str()?.parse().ok());
    match number {
        None if value.is_null() => Ok(None),
        None => Err("a price is not a number".into()),
        Some(number) => dollars(number * units).map(Some),
    }
}

/// A count of tokens in a public list.
pub fn limit(value: &Value) -> Option<u64> {
    value.as_f64().map(|tokens| tokens as u64).filter(|tokens| *tokens > 0)
}
