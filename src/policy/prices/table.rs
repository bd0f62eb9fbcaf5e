//! The price table: what each public list says of each model, and when it was read.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use jiff::civil::Date;
use serde_json::Value;

use super::listing::{Listing, Source};
use super::tariff::{Factor, dearer_steps};
use super::{genai, litellm, names};

const FIRST_LINE: &str = "# atn-gate prices, format 1";

const LEGEND: &str = "\
# Facts from LiteLLM (MIT licence, copyright Berri AI) and genai-prices (MIT licence, copyright
# Pydantic Services Inc.). A row has: provider, model, list, first day, context, output limit,
# whether it reasons, USD for a search, and what premium tiers multiply by. Then, for each input size
# above which they hold, USD per million tokens of input, output, cache reads, cache writes,
# long-lived cache writes and audio. An empty cell is one that the list does not state.";

/// After this many days, a list is likely to miss models and changes of price.
const STALE_DAYS: i32 = 60;

#[derive(Clone, Default)]
pub struct PriceTable {
    /// When each list was read.
    pub dates: BTreeMap<Source, Date>,
    /// By provider, and by [`names::key`].
    providers: BTreeMap<String, BTreeMap<String, Model>>,
}

#[derive(Clone, Default)]
struct Model {
    name: String,
    listings: Vec<Listing>,
}

impl PriceTable {
    pub fn built_in() -> &'static Self {
        static TABLE: LazyLock<PriceTable> = LazyLock::new(|| {
            PriceTable::parse(include_str!("built_in.tsv"))
                .expect("the built-in table is well formed")
        });
        &TABLE
    }

    /// Reads what [`fmt::Display`] writes.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut lines = text.lines().zip(1..).filter(|(line, _)| !line.is_empty());
        if lines.next().map(|(line, _)| line) != Some(FIRST_LINE) {
            return Err(format!("it does not start with {FIRST_LINE:?}"));
        }
        let mut table = Self::default();
        for (line, number) in lines {
            let mut cells = line.split('\t');
            let read = match (cells.next(), cells.next()) {
                (Some("# end"), None) => return Ok(table),
                (Some("# read"), Some(source)) => (source.parse::<Source>().ok())
                    .zip(cells.next().and_then(|day| day.parse::<Date>().ok()))
                    .map(|(source, day)| table.dates.extend([(source, day)])),
                _ if line.starts_with('#') => Some(()),
                (Some(provider), Some(model)) => {
                    Listing::parse(cells).map(|listing| table.add(provider, model, listing))
                }
                _ => None,
            };
            read.ok_or_else(|| format!("line {number} is not a row of prices"))?;
        }
        Err("it is cut short".into())
    }

    /// Takes in one of the two public lists, or a table of our own. A model that it lacks keeps its
    /// prices. Returns how many models it has prices for.
    pub fn update(&mut self, text: &str, today: Date) -> Result<usize, String> {
        let text = text.trim_start_matches('\u{feff}').trim_start();
        let newer = match text.starts_with('#') {
            true => Self::parse(text)?,
            false => self.read_public(text, today)?,
        };
        let count = newer.providers.values().map(BTreeMap::len).sum();
        if count == 0 {
            return Err("it holds no price of any model that the gate can meter".into());
        }
        self.lay_over(newer);
        Ok(count)
    }

    fn read_public(&self, text: &str, today: Date) -> Result<Self, String> {
        let list: Value =
            serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        let known = |provider: &str| self.models_of(provider).map(str::to_owned).collect();
        let (source, found) =
            match list.get("providers").filter(|all| all.is_array()).unwrap_or(&list) {
                Value::Array(providers) => (Source::GenaiPrices, genai::read(providers, known)?),
                Value::Object(models) => (Source::LiteLlm, litellm::read(models)?),
                _ => return Err("it is neither LiteLLM's list nor that of genai-prices".into()),
            };
        let mut table = Self { dates: [(source, today)].into(), ..Self::default() };
        for (provider, model, listing) in found {
            if !model.is_empty() && !model.contains(char::is_control) {
                table.add(provider, &model, listing);
            }
        }
        Ok(table)
    }

    /// Takes each model's rows from `other`, unless ours are from a later reading of the same list.
    pub fn lay_over(&mut self, mut other: Self) {
        other.dates.retain(|source, day| self.dates.get(source).is_none_or(|ours| ours <= day));
        for (provider, models) in other.providers {
            let ours = self.providers.entry(provider).or_default();
            for (key, Model { name, mut listings }) in models {
                let model = ours.entry(key).or_insert(Model { name, listings: Vec::new() });
                let has = |listings: &[Listing], source| {
                    listings.iter().any(|listing| listing.source == source)
                };
                listings.retain(|new| {
                    other.dates.contains_key(&new.source) || !has(&model.listings, new.source)
                });
                model.listings.retain(|old| !has(&listings, old.source));
                model.listings.extend(listings);
                model.listings.sort_by_key(|listing| (listing.source, listing.since));
            }
        }
        self.dates.extend(other.dates);
    }

    /// Where a list has a model twice, as for several regions, the dearer counts.
    fn add(&mut self, provider: &str, name: &str, listing: Listing) {
        let models = self.providers.entry(provider.to_owned()).or_default();
        let model = models
            .entry(names::key(name))
            .or_insert_with(|| Model { name: name.to_owned(), listings: Vec::with_capacity(1) });
        let is_twin =
            |known: &&mut Listing| (known.source, known.since) == (listing.source, listing.since);
        match model.listings.iter_mut().find(is_twin) {
            Some(twin) => *twin = dearer(twin.clone(), &listing),
            None => model.listings.push(listing),
        }
    }

    /// The dearer of what the lists say of a model on one day.
    pub(super) fn listing(&self, provider: &str, model: &str, day: Date) -> Option<Listing> {
        let listings = &self.providers.get(provider)?.get(&names::key(model))?.listings;
        let current = [Source::LiteLlm, Source::GenaiPrices].into_iter().filter_map(|source| {
            let all = || listings.iter().filter(|listing| listing.source == source);
            let begun = all().filter(|listing| listing.since.is_none_or(|since| since <= day));
            begun.max_by_key(|listing| listing.since).or(all().next())
        });
        current.fold(None, |so_far, listing| {
            Some(so_far.map_or_else(|| listing.clone(), |so_far| dearer(so_far, listing)))
        })
    }

    /// The days after `day` on which a list changes the model's prices.
    pub fn changes_after(&self, provider: &str, model: &str, day: Date) -> Vec<Date> {
        let model = self.providers.get(provider).and_then(|models| models.get(&names::key(model)));
        let days =
            model.iter().flat_map(|model| &model.listings).filter_map(|listing| listing.since);
        days.filter(|since| *since > day).collect()
    }

    /// The most that a tier adds to any of a provider's models, or else to any model at all.
    pub(super) fn dearest_premium(&self, provider: &str, tier: &str) -> Option<Factor> {
        let dearest = |models: &BTreeMap<String, Model>| {
            let listings = models.values().flat_map(|model| &model.listings);
            listings.filter_map(|listing| listing.premiums.get(tier).copied()).max()
        };
        (self.providers.get(provider).and_then(dearest))
            .or_else(|| self.providers.values().filter_map(dearest).max())
    }

    pub fn models_of(&self, provider: &str) -> impl Iterator<Item = &str> {
        self.providers
            .get(provider)
            .into_iter()
            .flat_map(BTreeMap::values)
            .map(|model| &*model.name)
    }

    /// A warning, if one of the lists was read too long ago.
    pub fn staleness(&self, today: Date) -> Option<String> {
        let oldest = *self.dates.values().min()?;
        let days = (today - oldest).get_days();
        (days > STALE_DAYS).then(|| {
            format!("the prices are from {oldest}, {days} days ago; refresh them with `atn-gate prices update`")
        })
    }
}

/// The dearer of each price. For the model's limits, `one` is believed first.
fn dearer(mut one: Listing, other: &Listing) -> Listing {
    let is_same_list = one.source == other.source;
    let limit = |one: Option<u64>, other| if is_same_list { one.max(other) } else { one.or(other) };
    for (tier, factor) in &other.premiums {
        let known = one.premiums.entry(tier.clone()).or_insert(*factor);
        *known = (*factor).max(*known);
    }
    Listing {
        context: limit(one.context, other.context),
        max_output: limit(one.max_output, other.max_output),
        reasons: one.reasons.max(other.reasons),
        search: one.search.max(other.search),
        steps: dearer_steps(&one.steps, &other.steps),
        ..one
    }
}

impl fmt::Display for PriceTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{FIRST_LINE}\n{LEGEND}")?;
        for (source, day) in &self.dates {
            writeln!(f, "# read\t{source}\t{day}")?;
        }
        for (provider, models) in &self.providers {
            for Model { name, listings } in models.values() {
                listings
                    .iter()
                    .try_for_each(|listing| writeln!(f, "{provider}\t{name}\t{listing}"))?;
            }
        }
        writeln!(f, "# end")
    }
}
