//! What one provider's models are charged at: the operator's prices, the table's, or assumed ones.

use jiff::civil::Date;

use super::listing::Listing;
use super::names;
use super::stated::{PriceFile, Prices};
use super::table::PriceTable;
use super::tariff::{Factor, Rates, Tariff, scale};
use crate::atn::Usd;
use crate::wire::model::Provider;

/// For a million tokens of input and of output, of a model that no list has. It is above every
/// provider's current flagship, though not above their "pro" models.
pub const ASSUMED_PRICES: (Usd, Usd) = (Usd(15_000_000_000), Usd(75_000_000_000));

/// Assumed prices double for prompts above this size, and the window is taken to be that large.
const ASSUMED_LONG: u64 = 200_000;
const ASSUMED_CONTEXT: u64 = 1_050_000;

const USUAL_SEARCH: Usd = Usd(10_000_000);

/// Whose word a tariff is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    Listed,
    Stated,
    Assumed,
    /// Nobody's: the tariff is empty.
    Unpriced,
}

#[derive(Clone, Debug)]
pub struct ModelFacts {
    pub tariff: Tariff,
    pub basis: Basis,
    /// What the lists say, and under which provider and name.
    listing: Option<Listing>,
    pub listed_as: Option<(&'static str, String)>,
    pub context: Option<u64>,
    pub max_output: Option<u64>,
    /// Whether the operator chose the limits, so that the model itself may go past them.
    pub has_stated_context: bool,
    pub has_stated_output: bool,
    /// Whether it may reason without showing it. `None` if no list says.
    pub reasons: Option<bool>,
}

impl ModelFacts {
    /// What each premium tier that the lists have for it multiplies its rates by.
    pub fn premiums(&self) -> impl Iterator<Item = (&str, Factor)> {
        let all = self.listing.iter().flat_map(|listing| &listing.premiums);
        all.map(|(tier, factor)| (tier.as_str(), *factor))
    }

    fn premium(&self, tier: &str) -> Option<Factor> {
        self.listing.as_ref()?.premiums.get(tier).copied()
    }
}

#[derive(Clone, Copy)]
pub struct PriceBook<'a> {
    pub table: &'a PriceTable,
    /// The rule's own, and then those of the command line.
    pub stated: [Option<&'a Prices>; 2],
    pub provider: &'static Provider,
    /// The least that the host adds to every price, in per cent, if it is a regional one.
    pub regional: Option<u64>,
    pub assumes: bool,
    pub day: Date,
}

impl PriceBook<'_> {
    /// At the standard tier.
    pub fn facts(&self, model: &str) -> ModelFacts {
        let (listed_as, listing) = self.look_up(model).unzip();
        let stated = self.stated.iter().flatten().find_map(|prices| prices.of(model));
        let (no_entry, has_prices) =
            (PriceFile::default(), |entry: &&PriceFile| entry.input.or(entry.output).is_some());
        let entry = stated.unwrap_or(&no_entry);
        let (basis, usual) = match (&listing, entry.input.zip(entry.output)) {
            (Some(listing), _) if stated.filter(has_prices).is_some() => {
                (Basis::Stated, listed(listing))
            }
            (Some(listing), _) => (Basis::Listed, listed(listing)),
            (None, Some(prices)) => (Basis::Stated, unlisted(model, prices)),
            (None, None) if self.assumes => (Basis::Assumed, assumed(model)),
            (None, None) => (Basis::Unpriced, Tariff::default()),
        };
        let listed = |limit: fn(&Listing) -> Option<u64>| listing.as_ref().and_then(limit);
        let mut facts = ModelFacts {
            tariff: if stated.is_some() { restate(usual, entry) } else { usual },
            basis,
            context: (entry.max_input_tokens.map(|count| count.0))
                .or(listed(|listing| listing.context))
                .or((basis == Basis::Assumed).then_some(ASSUMED_CONTEXT)),
            max_output: entry
                .max_output_tokens
                .map(|count| count.0)
                .or(listed(|listing| listing.max_output)),
            has_stated_context: entry.max_input_tokens.is_some(),
            has_stated_output: entry.max_output_tokens.is_some(),
            reasons: listing.as_ref().and_then(|listing| listing.reasons),
            listed_as,
            listing,
        };
        if let Some(percent) = self.regional {
            let least = Factor::percent(100 + percent);
            facts
                .tariff
                .multiply(facts.premium("regional").map_or(least, |listed| listed.max(least)));
        }
        facts
    }

    /// A model that the provider chooses, and does not name beforehand.
    pub fn unnamed_model(&self) -> ModelFacts {
        Self { assumes: true, stated: [None; 2], ..*self }.facts("")
    }

    /// What a service tier, a speed or a region multiplies a model's rates by. Where the lists do not
    /// say for this model, the dearest that they have for another counts. `None` if they have none.
    pub fn premium(&self, facts: &ModelFacts, word: &str) -> Option<Factor> {
        let Some(tier) = self.provider.premium(word) else { return Some(Factor::ONE) };
        // OpenAI has renamed the one to the other.
        let twin = match tier {
            "fast" => "priority",
            "priority" => "fast",
            other => other,
        };
        let listed_under = facts.listed_as.as_ref().map_or(self.provider.name, |(name, _)| name);
        (facts.premium(tier).or(facts.premium(twin)))
            .or_else(|| self.table.dearest_premium(listed_under, tier))
    }

    fn look_up(&self, model: &str) -> Option<((&'static str, String), Listing)> {
        let find = |provider: &'static str, model| {
            names::spellings(model).find_map(|name| {
                Some((self.table.listing(provider, name, self.day)?, name))
                    .map(|(listing, name)| ((provider, name.to_owned()), listing))
            })
        };
        let sellers = [self.provider.name].into_iter().chain(self.provider.resells.iter().copied());
        let plain = Some(names::without_maker(model)).filter(|_| !self.provider.resells.is_empty());
        sellers.into_iter().find_map(|seller| {
            find(seller, model).or_else(|| find(seller, plain.filter(|plain| *plain != model)?))
        })
    }
}

/// A rate that no list states is that of plain input.
fn listed(listing: &Listing) -> Tariff {
    let fill = |rates: &Rates<Option<Usd>>| {
        let input = rates.input.unwrap_or_default();
        let write = rates.cache_write.unwrap_or(input).max(input);
        // Whoever charges for a write charges double for one that is kept long.
        let long = if write > input { scale(input, 2, 1) } else { write };
        Rates {
            input,
            output: rates.output.unwrap_or_default(),
            cache_read: rates.cache_read.unwrap_or(input),
            cache_write: write,
            cache_write_long: rates.cache_write_long.unwrap_or(long).max(write),
            audio: rates.audio.unwrap_or(input),
        }
    };
    Tariff {
        steps: listing.steps.iter().map(|(above, rates)| (*above, fill(rates))).collect(),
        search: listing.search.unwrap_or(USUAL_SEARCH),
    }
}

fn unlisted(model: &str, (input, output): (Usd, Usd)) -> Tariff {
    let usual = Provider::maker_of(model).and_then(|maker| maker.usual_cache_rates);
    let [cache_read, cache_write, cache_write_long] =
        usual.unwrap_or([100; 3]).map(|percent| Factor::percent(percent).of(input));
    let rates = Rates { input, output, cache_read, cache_write, cache_write_long, audio: input };
    Tariff { steps: vec![(0, rates)], search: USUAL_SEARCH }
}

fn assumed(model: &str) -> Tariff {
    let (mut tariff, mut long) = (unlisted(model, ASSUMED_PRICES), unlisted(model, ASSUMED_PRICES));
    long.multiply(Factor::percent(200));
    tariff.steps.push((ASSUMED_LONG, long.steps[0].1));
    tariff
}

/// Puts an entry's prices in place of the usual ones. Those that it leaves out keep their ratios.
fn restate(mut tariff: Tariff, entry: &PriceFile) -> Tariff {
    let Some(&(_, usual)) = tariff.steps.first() else { return tariff };
    // Each rate follows the nearest one that is stated.
    let input = entry.input.map(|stated| (stated, usual.input));
    let write = entry.cache_write.map(|stated| (stated, usual.cache_write)).or(input);
    let output = entry.output.map(|stated| (stated, usual.output));
    let read = entry.cache_read.map(|stated| (stated, usual.cache_read)).or(input);
    let follow = |rate: Usd, leader: Option<(Usd, Usd)>| match leader {
        None => rate,
        Some((stated, Usd(0))) => stated,
        Some((stated, usual)) => scale(rate, stated.0, usual.0),
    };
    for (_, rates) in &mut tariff.steps {
        *rates = Rates {
            input: follow(rates.input, input),
            output: follow(rates.output, output),
            cache_read: follow(rates.cache_read, read),
            cache_write: follow(rates.cache_write, write),
            cache_write_long: follow(rates.cache_write_long, write),
            audio: follow(rates.audio, input),
        };
    }
    tariff
}
