//! How a policy names a secret.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

/// Where a secret is kept. A policy never holds one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SecretSource {
    Env(String),
    File(PathBuf),
}
