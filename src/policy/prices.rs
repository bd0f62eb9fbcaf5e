//! What models cost and how much they can take in and give out.

use std::collections::HashMap;
use std::sync::LazyLock;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::atn::{Count, Resource, Usd};
use crate::wire::model::Usage;

/// A rule's own price for a model, in USD per million tokens.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PriceFile {
    input: Usd,
    output: Usd,
    cache_read: Option<Usd>,
    cache_write: Option<Usd>,
    max_input_tokens: Option<Count>,
    max_output_tokens: Option<Count>,
}

/// USD per million tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tier {
    input: Usd,
    output: Usd,
    cache_read: Usd,
    cache_write: Usd,
    cache_write_long: Usd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tariff {
    base: Tier,
    /// The input size above which a whole call is billed at another tier.
    long_context: Option<(u64, Tier)>,
}

impl Tariff {
    /// The cost of a call, rounded up. Where the reply does not say how long a cache write is
    /// kept, `keeps_cache_long` does.
    pub fn cost(&self, usage: &Usage, keeps_cache_long: bool) -> Usd {
        let tier = self.tier(usage.all_input());
        let assumed = if keeps_cache_long { usage.cache_write } else { 0 };
        let long = usage.cache_write_long.unwrap_or(assumed).min(usage.cache_write);
        sum(&[
            (usage.input, tier.input),
            (usage.cache_read, tier.cache_read),
            (usage.cache_write - long, tier.cache_write),
            (long, tier.cache_write_long),
            (usage.output, tier.output),
        ])
    }

    /// The most that a call can cost, however its input turns out to be cached.
    pub fn ceiling(&self, input: u64, output: u64, keeps_cache_long: bool) -> Usd {
        let tier = self.tier(input);
        let write = if keeps_cache_long { tier.cache_write_long } else { tier.cache_write };
        sum(&[(input, tier.input.max(tier.cache_read).max(write)), (output, tier.output)])
    }

    fn tier(&self, input: u64) -> &Tier {
        match &self.long_context {
            Some((above, tier)) if input > *above => tier,
            _ => &self.base,
        }
    }
}

fn sum(items: &[(u64, Usd)]) -> Usd {
    let each = items.iter().map(|(tokens, price)| u128::from(*tokens) * u128::from(price.0));
    let total = each.fold(0, u128::saturating_add).div_ceil(1_000_000);
    Usd(total.try_into().unwrap_or(u64::MAX))
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ModelFacts {
    pub tariff: Option<Tariff>,
    /// Whether the tariff is the operator's word rather than the table's.
    pub priced_by_policy: bool,
    pub context: Option<u64>,
    pub max_output: Option<u64>,
    /// Whether it may reason without showing it. `None` for a model that the table lacks.
    pub reasons: Option<bool>,
}

/// A rule's `prices`, by model name or by a prefix ending in `*`.
#[derive(Default)]
pub struct Prices(Vec<(Resource, PriceFile)>);

impl Prices {
    pub(super) fn new(files: IndexMap<String, PriceFile>) -> Self {
        Self(files.into_iter().map(|(name, price)| (Resource(name), price)).collect())
    }

    /// What is known of a model: from these prices first, then from `provider`'s table.
    pub fn facts(&self, provider: &str, model: &str) -> ModelFacts {
        let names = [model, undated(model)];
        let listed = names.iter().find_map(|name| TABLE.get(&(provider, *name)));
        let listed = listed.copied().unwrap_or_default();

        // The model's own name beats its undated one, which beats the longest prefix.
        let exact = |name: &&str| self.0.iter().find(|(pattern, _)| pattern.0 == **name);
        let by_prefix = self.0.iter().filter(|(pattern, _)| pattern.matches(model));
        let stated =
            (names.iter().find_map(exact)).or_else(|| by_prefix.max_by_key(|(p, _)| p.0.len()));
        let Some((_, stated)) = stated else {
            return listed;
        };
        let cache_write = stated.cache_write.unwrap_or(stated.input);
        let base = Tier {
            input: stated.input,
            output: stated.output,
            cache_read: stated.cache_read.unwrap_or(stated.input),
            cache_write,
            cache_write_long: cache_write,
        };
        ModelFacts {
            tariff: Some(Tariff { base, long_context: None }),
            priced_by_policy: true,
            context: stated.max_input_tokens.map(|count| count.0).or(listed.context),
            max_output: stated.max_output_tokens.map(|count| count.0).or(listed.max_output),
            reasons: listed.reasons,
        }
    }
}

/// A model's name without a trailing date, snapshot number or `-latest`.
fn undated(model: &str) -> &str {
    let model = model.strip_prefix("models/").unwrap_or(model);
    let endings = ["-0000-00-00", "-00000000", "@00000000", "-0000", "-000", "-latest"];
    let strip = |ending: &&str| {
        let (stem, tail) = model.split_at_checked(model.len().checked_sub(ending.len())?)?;
        let fits =
            |(byte, shape): (u8, u8)| byte == shape || (shape == b'0' && byte.is_ascii_digit());
        tail.bytes().zip(ending.bytes()).all(fits).then_some(stem)
    };
    endings.iter().find_map(strip).unwrap_or(model)
}

type Table = HashMap<(&'static str, &'static str), ModelFacts>;

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let rows = include_str!("prices.tsv").lines().filter(|line| !line.starts_with('#'));
    rows.map(|row| parse_row(row).expect("the generated table is well formed")).collect()
});

fn parse_row(row: &'static str) -> Option<((&'static str, &'static str), ModelFacts)> {
    let mut cells = row.split('\t');
    let name = (cells.next()?, cells.next()?);
    let numbers: Vec<f64> = cells.map(|cell| cell.parse().ok()).collect::<Option<_>>()?;
    let limit = |at: usize| numbers.get(at).map(|&n| n as u64).filter(|&n| n > 0);
    let tier = |from: usize| {
        let price = |at: usize| Usd::from_dollars(*numbers.get(from + at)?).ok();
        Some(Tier {
            input: price(0)?,
            output: price(1)?,
            cache_read: price(2)?,
            cache_write: price(3)?,
            cache_write_long: price(4)?,
        })
    };
    let facts = ModelFacts {
        tariff: Some(Tariff { base: tier(3)?, long_context: limit(8).zip(tier(9)) }),
        priced_by_policy: false,
        context: limit(0),
        max_output: limit(1),
        reasons: Some(limit(2).is_some()),
    };
    Some((name, facts))
}
