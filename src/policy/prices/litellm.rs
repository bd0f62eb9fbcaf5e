//! Reads LiteLLM's `model_prices_and_context_window.json`.

use serde_json::{Map, Value};

use super::listing::{Listing, Source, limit, price};
use super::tariff::{Rates, Steps};
use crate::atn::{Resource, Usd};
use crate::wire::model::{PROVIDERS, Provider};

const MILLION: f64 = 1e6;

/// The provider, the model and the listing of each entry that is billed by text tokens.
pub fn read(list: &Map<String, Value>) -> Result<Vec<(&'static str, String, Listing)>, String> {
    let mut found = Vec::new();
    for (key, entry) in list {
        let theirs = entry["litellm_provider"].as_str().unwrap_or_default();
        let is_named = |provider: &&Provider| {
            provider.in_litellm.iter().any(|name| Resource((*name).into()).matches(theirs))
        };
        let Some(provider) = PROVIDERS.iter().find(is_named) else { continue };
        if let Some(listing) = listing(key, entry).map_err(|why| format!("{key}: {why}"))? {
            found.push((provider.name, model_name(provider, key).to_owned(), listing));
        }
    }
    Ok(found)
}

/// The clouds' keys also hold a region or a kind of deployment.
fn model_name<'a>(provider: &Provider, key: &'a str) -> &'a str {
    match (provider.name, key.split_once('/')) {
        ("azure" | "bedrock", _) => key.rsplit('/').next().unwrap_or(key),
        (_, Some((start, name)))
            if provider.in_litellm.iter().any(|theirs| theirs.starts_with(start)) =>
        {
            name
        }
        _ => key,
    }
}

fn listing(key: &str, entry: &Value) -> Result<Option<Listing>, String> {
    let bills_otherwise = |(name, value): (&String, &Value)| {
        let outputs = ["output_cost_per_image", "output_cost_per_audio", "output_cost_per_video"];
        (outputs.iter().any(|start| name.starts_with(start))
            || name.ends_with("cost_per_second")
            || name.ends_with("cost_per_request"))
            && value.as_f64() != Some(0.0)
    };
    let mode = entry["mode"].as_str().unwrap_or_default();
    // Models that search by themselves have fees that the list does not give in full.
    let left_out = ["search", "compound", "commitment", "/us-gov", "/mantle/"];
    if !["chat", "responses", "completion", "embedding"].contains(&mode)
        || left_out.iter().any(|mark| key.contains(mark))
        || entry.as_object().into_iter().flatten().any(bills_otherwise)
    {
        return Ok(None);
    }
    let mut listing = Listing::new(Source::LiteLlm, steps(entry)?);
    let base = listing.steps[0].1;
    // A zero is more often a gap in the list than a gift.
    if base.input <= Some(Usd(0)) || (mode != "embedding" && base.output <= Some(Usd(0))) {
        return Ok(None);
    }
    listing.context = limit(&entry["max_input_tokens"]);
    listing.max_output = limit(&entry["max_output_tokens"]);
    listing.reasons = Some(entry["supports_reasoning"] == true);
    for (_, cost) in entry["search_context_cost_per_query"].as_object().into_iter().flatten() {
        listing.search = listing.search.max(price(cost, 1.0)?);
    }

    for (name, value) in entry.as_object().into_iter().flatten() {
        for (start, usual) in
            [("input_cost_per_token_", base.input), ("output_cost_per_token_", base.output)]
        {
            if let Some(tier) = name.strip_prefix(start).filter(|tier| !tier.contains('_')) {
                listing.add_premium(tier, usual, price(value, MILLION)?);
            }
        }
        if name.starts_with("regional_") && name.contains("uplift_multiplier") {
            listing.add_premium("regional", price(&1.into(), 1.0)?, price(value, 1.0)?);
        }
    }
    for tier in ["us", "fast"] {
        listing.add_premium(
            tier,
            price(&1.into(), 1.0)?,
            price(&entry["provider_specific_entry"][tier], 1.0)?,
        );
    }
    Ok(Some(listing))
}

fn steps(entry: &Value) -> Result<Steps<Option<Usd>>, String> {
    let mut steps = Vec::new();
    for step in entry["tiered_pricing"].as_array().into_iter().flatten() {
        steps.push((limit(&step["range"][0]).unwrap_or(0), rates(step, "")?));
    }
    if steps.iter().all(|(above, _)| *above > 0) {
        steps.push((0, rates(entry, "")?));
    }
    for (name, _) in entry.as_object().into_iter().flatten() {
        let suffix = name.strip_prefix("input_cost_per_token").unwrap_or_default();
        let thousands =
            suffix.strip_prefix("_above_").and_then(|rest| rest.strip_suffix("k_tokens"));
        if let Some(Ok(thousands)) = thousands.map(str::parse::<u32>) {
            steps.push((u64::from(thousands) * 1000, rates(entry, suffix)?));
        }
    }
    steps.sort_by_key(|(above, _)| *above);
    Ok(steps)
}

fn rates(entry: &Value, suffix: &str) -> Result<Rates<Option<Usd>>, String> {
    let rate = |name: &str| price(&entry[format!("{name}{suffix}")], MILLION);
    let write = |kept: &str| rate(&format!("cache_creation_input_token_cost{kept}"));
    Ok(Rates {
        input: rate("input_cost_per_token")?,
        output: rate("output_cost_per_token")?.max(rate("output_cost_per_reasoning_token")?),
        cache_read: rate("cache_read_input_token_cost")?,
        cache_write: write("")?,
        cache_write_long: write("_above_1hr")?.max(write("_above_12hr")?),
        audio: rate("input_cost_per_audio_token")?,
    })
}
