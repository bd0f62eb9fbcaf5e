//! What a reply says of its own cost, apart from its totals of tokens.

use serde_json::Value;

use super::usage::{Usage, anthropic, count};
use crate::atn::{Usd, clip};
use crate::wire::object::items;

/// More than this many passes, items or tiers are no honest reply's.
const MOST_LISTED: usize = 1024;

#[derive(Debug, Default)]
pub struct Statement {
    /// The model that answered, which need not be the one that was asked for.
    pub model: Option<String>,
    /// The service tier, speed and region that it ran in, in lower case.
    pub tiers: Vec<String>,
    pub cost: Option<Usd>,
    pub searches: u64,
    /// Each pass that the server made, with its model if that is another.
    pub passes: Vec<(Option<String>, Usage)>,
    /// Whether the output ended because it reached its cap.
    pub hit_cap: bool,
    /// The ids by which a later request can take in this reply, and each of its items.
    pub id: Option<String>,
    pub item_ids: Vec<String>,
}

impl Statement {
    /// Takes in a whole reply, or an event that may hold usage or a reason for stopping.
    pub(super) fn observe(&mut self, reply: &Value) {
        for (name, value) in reply.as_object().into_iter().flatten() {
            match (name.as_str(), value.as_str()) {
                ("response" | "message" | "delta" | "x_groq", None) => self.observe(value),
                ("model" | "modelVersion", Some(model))
                    if !model.is_empty() && self.model.as_deref() != Some(model) =>
                {
                    self.model = Some(clip(model.to_owned()));
                }
                ("service_tier" | "serviceTier", _) => self.note_tier(value),
                ("usage" | "usageMetadata", None) => self.note_usage(value),
                ("stop_reason" | "stopReason" | "done_reason", _) => self.note_stop(value),
                ("incomplete_details", _) => self.note_stop(&value["reason"]),
                ("choices", _) => {
                    items(value).for_each(|choice| self.note_stop(&choice["finish_reason"]))
                }
                ("candidates", _) => items(value).for_each(|candidate| {
                    self.note_stop(&candidate["finishReason"]);
                    let queries = items(&candidate["groundingMetadata"]["webSearchQueries"]);
                    self.searches = self.searches.max(queries.count() as u64);
                }),
                ("output", _) if value.is_array() => {
                    self.item_ids = items(value).filter_map(id_of).take(MOST_LISTED).collect();
                    let searches = items(value).filter(|item| item["type"] == "web_search_call");
                    self.searches = self.searches.max(searches.count() as u64);
                }
                ("status", _) => self.id = id_of(reply),
                _ => {}
            }
        }
    }

    fn note_usage(&mut self, usage: &Value) {
        for name in ["service_tier", "serviceTier", "speed", "inference_geo", "trafficType"] {
            self.note_tier(&usage[name]);
        }
        let dollars = |value: &Value| value.as_f64().filter(|dollars| *dollars >= 0.0);
        // With a key of the user's own, OpenRouter states only its fee as the cost.
        let upstream = dollars(&usage["cost_details"]["upstream_inference_cost"]);
        let upstream = upstream.filter(|_| usage["is_byok"] == true).unwrap_or(0.0);
        let stated = (dollars(&usage["cost"]).or(dollars(&usage["cost"]["total_cost"])))
            .map(|cost| cost + upstream)
            .or(dollars(&usage["cost_in_usd_ticks"]).map(|ticks| ticks / 1e10));
        self.cost = self.cost.max(stated.and_then(|dollars| Usd::from_dollars(dollars).ok()));

        let searches = count(&usage["server_tool_use"]["web_search_requests"]);
        self.searches = self.searches.max(searches.unwrap_or(0));
        if let Some(passes) = usage["iterations"].as_array() {
            let read = |pass: &Value| {
                let model = pass["model"].as_str().map(|model| clip(model.to_owned()));
                (model, anthropic(pass, Usage::default()))
            };
            self.passes = passes.iter().take(MOST_LISTED).map(read).collect();
        }
    }

    /// Bedrock names it as `{"type": …}`.
    fn note_tier(&mut self, tier: &Value) {
        let Some(tier) = tier.as_str().or(tier["type"].as_str()) else { return };
        if !self.tiers.iter().any(|known| known.eq_ignore_ascii_case(tier))
            && self.tiers.len() < MOST_LISTED
        {
            self.tiers.push(clip(tier.to_lowercase()));
        }
    }

    fn note_stop(&mut self, reason: &Value) {
        self.hit_cap |= matches!(
            reason.as_str(),
            Some("length" | "max_tokens" | "MAX_TOKENS" | "max_output_tokens")
        );
    }
}

fn id_of(item: &Value) -> Option<String> {
    item["id"].as_str().map(|id| clip(id.to_owned()))
}
