//! The prices that an operator states.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::names;
use crate::atn::{Count, Resource, Usd};

/// A rule's own price for a model, in USD per million tokens. What it leaves out comes from the table.
#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PriceFile {
    pub input: Option<Usd>,
    pub output: Option<Usd>,
    pub cache_read: Option<Usd>,
    pub cache_write: Option<Usd>,
    pub max_input_tokens: Option<Count>,
    pub max_output_tokens: Option<Count>,
}

/// Prices by a model's name, or by a prefix that ends in `*`.
#[derive(Clone, Default, PartialEq)]
pub struct Prices(Vec<(Resource, PriceFile)>);

impl Prices {
    pub fn new(files: IndexMap<String, PriceFile>) -> Self {
        Self(files.into_iter().map(|(name, price)| (Resource(name), price)).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The model's own name beats its undated one, which beats the longest prefix.
    pub(super) fn of(&self, model: &str) -> Option<&PriceFile> {
        self.0.first()?;
        let exact = |name: &str| self.0.iter().find(|(pattern, _)| pattern.0 == name);
        let by_prefix = self.0.iter().filter(|(pattern, _)| pattern.matches(model));
        let found = (names::spellings(model).find_map(exact))
            .or_else(|| by_prefix.max_by_key(|(pattern, _)| pattern.0.len()));
        found.map(|(_, price)| price)
    }
}
