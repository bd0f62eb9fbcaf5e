//! What the injector tells a gate about its pod, in one variable.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// It is always set in full, since a Secret under `env-secret` could supply one that is not.
pub const CONTEXT_VARIABLE: &str = "ATN_GATE_CLUSTER";
pub const NAMESPACE_VARIABLE: &str = "ATN_GATE_NAMESPACE";
pub const ACCOUNT_VARIABLE: &str = "ATN_GATE_ACCOUNT";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PodContext {
    /// The name of the policy's ConfigMap.
    pub policy: String,
    pub domain: String,
    /// Whether the state folder outlives the pod.
    pub has_claim: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<IssuerContext>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct IssuerContext {
    pub url: String,
    /// The root's certificate, in PEM.
    pub root: String,
    /// What it gives out.
    pub identity: bool,
    pub store: bool,
    pub token_file: PathBuf,
    /// Where the gate keeps what it is given.
    pub folder: PathBuf,
}
