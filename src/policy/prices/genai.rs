//! Reads the list of Pydantic's genai-prices, which matches models by patterns and dates its prices.

use std::collections::BTreeSet;

use fancy_regex::Regex;
use jiff::civil::Date;
use serde_json::Value;

use super::listing::{Listing, Source, limit, price};
use super::tariff::{Rates, Steps, dearer_steps, rates_at};
use crate::atn::Usd;
use crate::wire::model::PROVIDERS;
use crate::wire::object::items;

/// In the order of [`Rates::list`].
const RATES: [&str; 6] = [
    "input_mtok",
    "output_mtok",
    "cache_read_mtok",
    "cache_write_mtok",
    "cache_write_1h_mtok",
    "input_audio_mtok",
];

type Matcher = Box<dyn Fn(&str) -> bool>;

/// The provider, the model and each listing. Our table goes by exact names, so the patterns are
/// tried on those that the list spells out and on those that `known` gives for a provider.
pub fn read(
    providers: &[Value],
    known: impl Fn(&str) -> Vec<String>,
) -> Result<Vec<(&'static str, String, Listing)>, String> {
    let named = |id: &str| providers.iter().find(|provider| provider["id"] == id);
    let mut found = Vec::new();
    for provider in &PROVIDERS {
        let Some(theirs) = provider.in_genai_prices.and_then(named) else { continue };
        let mut names = BTreeSet::from_iter(known(provider.name));
        for model in items(&theirs["models"]) {
            names.extend(model["id"].as_str().map(str::to_owned));
            spelled_out(&model["match"], &mut names);
        }
        let fallbacks =
            items(&theirs["fallback_model_providers"]).filter_map(|id| named(id.as_str()?));
        let mut models = Vec::new();
        for model in [theirs].into_iter().chain(fallbacks).flat_map(|list| items(&list["models"])) {
            let blame = |why| format!("{}: {why}", model["id"]);
            models
                .push((matcher(&model["match"]).map_err(blame)?, listings(model).map_err(blame)?));
        }
        for name in names {
            let lower = name.to_lowercase();
            let matched = models.iter().find(|(matches, _)| matches(&lower));
            let listings = matched.into_iter().flat_map(|(_, listings)| listings.clone());
            found.extend(listings.map(|listing| (provider.name, name.clone(), listing)));
        }
    }
    Ok(found)
}

fn spelled_out(clause: &Value, names: &mut BTreeSet<String>) {
    let stated = ["equals", "starts_with"].iter().find_map(|kind| clause[kind].as_str());
    names.extend(stated.map(str::to_owned));
    items(&clause["or"]).for_each(|inner| spelled_out(inner, names));
}

fn matcher(clause: &Value) -> Result<Matcher, String> {
    let (kind, operand) =
        clause.as_object().and_then(|clause| clause.iter().next()).ok_or("it has no match")?;
    let text = operand.as_str().unwrap_or_default().to_lowercase();
    let inner = || items(operand).map(matcher).collect::<Result<Vec<_>, _>>();
    Ok(match kind.as_str() {
        "equals" => Box::new(move |name| name == text),
        "starts_with" => Box::new(move |name| name.starts_with(&text)),
        "ends_with" => Box::new(move |name| name.ends_with(&text)),
        "contains" => Box::new(move |name| name.contains(&text)),
        "regex" => {
            let pattern = Regex::new(operand.as_str().unwrap_or_default());
            let pattern =
                pattern.map_err(|error| format!("its pattern cannot be read: {error}"))?;
            Box::new(move |name| pattern.is_match(name).unwrap_or(false))
        }
        "or" => inner()
            .map(|any| Box::new(move |name: &str| any.iter().any(|matches| matches(name))))?,
        "and" => inner()
            .map(|all| Box::new(move |name: &str| all.iter().all(|matches| matches(name))))?,
        _ => return Err(format!("{kind:?} is no way of matching that the gate knows")),
    })
}

/// One for each day on which the prices change.
fn listings(model: &Value) -> Result<Vec<Listing>, String> {
    let is_free = model["id"].as_str().is_some_and(|id| id.ends_with(":free"));
    let mut listings: Vec<Listing> = Vec::new();
    for entry in items(&model["prices"]) {
        let prices = entry.get("prices").unwrap_or(entry);
        let other_output =
            ["output_audio_mtok", "output_image_mtok", "output_video_mtok", "requests_kcount"];
        let mut listing = Listing::new(Source::GenaiPrices, steps(prices)?);
        let base = &mut listing.steps[0].1;
        if is_free {
            base.input.get_or_insert_default();
        } else if base.input <= Some(Usd(0))
            || other_output.iter().any(|name| !prices[name].is_null())
        {
            continue;
        }
        let base = *base;
        listing.context = limit(&model["context_window"]);
        listing.search = price(&prices["web_searches_kcount"], 0.001)?;
        let since = entry["constraint"]["start_date"].as_str().map(str::parse::<Date>).transpose();
        listing.since = since.map_err(|_| "a start_date is not a date")?;
        let days = items(&model["prices"])
            .filter_map(|entry| entry["constraint"]["start_date"].as_str()?.parse::<Date>().ok());
        let next = days.filter(|day| Some(*day) > listing.since).min();
        for variant in items(&model["price_variants"]) {
            let tier =
                ["service_tier", "speed"].iter().find_map(|name| variant["when"][name].as_str());
            let from = variant["constraint"]["start_date"]
                .as_str()
                .and_then(|day| day.parse::<Date>().ok());
            // A variant's price belongs with the standard price of its own time.
            let is_later = from.zip(next).is_some_and(|(from, next)| from >= next);
            if let Some(tier) = tier.filter(|_| !is_later) {
                let rates = rates_at(&steps(&variant["prices"])?, 0);
                listing.add_premium(tier, base.input, rates.input);
                listing.add_premium(tier, base.output, rates.output);
            }
        }
        match listings.last_mut() {
            // Prices by the time of day: the dearest counts all day.
            Some(last) if listing.since.is_none() || listing.since == last.since => {
                last.steps = dearer_steps(&last.steps, &listing.steps);
            }
            _ => listings.push(listing),
        }
    }
    Ok(listings)
}

fn steps(prices: &Value) -> Result<Steps<Option<Usd>>, String> {
    let tiers = |name: &str| items(&prices[name]["tiers"]);
    let starts = RATES.iter().flat_map(|name| tiers(name)).filter_map(|tier| limit(&tier["start"]));
    let mut steps = Vec::new();
    for above in BTreeSet::from_iter(starts.chain([0])) {
        let mut rates = [None; 6];
        for (rate, name) in rates.iter_mut().zip(RATES) {
            let reached = tiers(name).filter(|tier| limit(&tier["start"]) <= Some(above)).last();
            let usual = prices[name].get("base").unwrap_or(&prices[name]);
            *rate = price(reached.map_or(usual, |tier| &tier["price"]), 1.0)?;
        }
        steps.push((above, Rates::from_list(rates)));
    }
    Ok(steps)
}
