//! `egress`, as a policy file or a preset writes it.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::atn::url::Destination;
use crate::atn::{Count, Effect, ExternalCalls, Need, Rate, Region, Resource, Usd, stated};
use crate::policy::syntax::{Entry, or_empty};
use crate::policy::{PriceFile, Spend};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EgressFile {
    pub(super) external_calls: Option<ExternalCalls>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Entry<RuleFile>>>")]
    pub(super) allow: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    pub(super) deny: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    pub(super) internal: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Entry<RuleFile>>>")]
    pub(super) models: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "stated")]
    pub(super) rate_limit: Option<Rate>,
    #[serde(deserialize_with = "stated")]
    pub(super) budget: Option<Spend>,
    pub(super) unpriced: Option<Unpriced>,
    pub(super) provider_tools: Option<ToolAllowance>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    pub(super) quiet: Vec<Destination>,
    #[serde(skip)]
    pub(super) preset_models: Vec<Entry<RuleFile>>,
    /// How many of `allow`, at its end, are from presets.
    #[serde(skip)]
    pub(super) preset_allows: usize,
}

impl EgressFile {
    pub fn has_budget(&self) -> bool {
        self.budget.is_some()
    }

    /// Adds a preset's rules after these. Of two settings the first holds, but no limit is dropped.
    pub fn absorb(&mut self, preset: Self) -> Result<(), String> {
        if (self.budget.is_some() && preset.budget.is_some())
            || (self.rate_limit.is_some() && preset.rate_limit.is_some())
        {
            return Err(
                "egress.budget and egress.rate_limit can each be set in one place only".into()
            );
        }
        self.preset_allows += preset.allow.len();
        self.allow.extend(preset.allow);
        self.deny.extend(preset.deny);
        self.internal.extend(preset.internal);
        self.preset_models.extend(preset.models);
        self.quiet.extend(preset.quiet);
        self.budget = self.budget.take().or(preset.budget);
        self.rate_limit = self.rate_limit.take().or(preset.rate_limit);
        self.external_calls = self.external_calls.or(preset.external_calls);
        self.unpriced = self.unpriced.or(preset.unpriced);
        self.provider_tools = self.provider_tools.or(preset.provider_tools);
        Ok(())
    }
}

vocabulary! {
    /// What a cost budget does with a model that has no price.
    Unpriced {
        Refuse = "refuse",
        Assume = "assume",
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RuleFile {
    pub(super) to: Option<Destination>,
    pub(super) effect: Option<Effect>,
    pub(super) region: Option<Region>,
    #[serde(deserialize_with = "stated")]
    pub(super) cost_usd: Option<Usd>,
    #[serde(deserialize_with = "stated")]
    pub(super) rate_limit: Option<Rate>,
    pub(super) inspect: Option<bool>,
    pub(super) api: Option<String>,
    #[serde(deserialize_with = "stated")]
    pub(super) tools: Option<Vec<Resource>>,
    #[serde(deserialize_with = "stated")]
    pub(super) approval: Option<Need>,
    #[serde(deserialize_with = "stated")]
    pub(super) approve: Option<Vec<Resource>>,
    pub(super) secret: Option<SecretFile>,
    pub(super) prices: IndexMap<String, PriceFile>,
    pub(super) provider_tools: Option<ToolAllowance>,
}

impl From<Destination> for RuleFile {
    fn from(to: Destination) -> Self {
        Self { to: Some(to), ..Self::default() }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SecretFile {
    pub(super) header: Option<String>,
    pub(super) prefix: Option<String>,
    pub(super) env: Option<String>,
    pub(super) file: Option<PathBuf>,
    #[serde(default)]
    pub(super) plain_http: bool,
}

/// What the operator expects the tools that a provider runs to add to one call.
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolAllowance {
    /// Reserved as input, on top of the request's own.
    pub tokens: Count,
    /// Charged in full, since replies do not state all of the tools' fees.
    pub cost_usd: Usd,
    /// Whether it covers web search and no other tool.
    #[serde(default)]
    pub search_only: bool,
}

impl ToolAllowance {
    pub fn covers(self, tool: &str) -> bool {
        let name = tool.replace('_', "");
        !self.search_only
            || ["websearch", "googlesearch"].iter().any(|search| name.starts_with(search))
    }
}
