//! What a gate and the issuer say to each other.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::atn::url::AgentId;
use crate::jose::PublicKey;

/// No token for this audience is any use at the API server, nor one for the API server here.
pub const AUDIENCE: &str = "atn-gate";

pub const IDENTITY_PATH: &str = "/identity";
pub const STORE_PATH: &str = "/store";

#[derive(Serialize, Deserialize)]
pub struct IdentityRequest {
    pub token: String,
    /// The agent's key.
    pub key: PublicKey,
    /// In PEM. Only its key is used.
    pub csr: String,
}

#[derive(Serialize, Deserialize)]
pub struct IssuedIdentity {
    pub agent_id: AgentId,
    pub chain: Vec<Value>,
    pub certificate: String,
}

#[derive(Serialize, Deserialize)]
pub struct StoreRequest {
    pub token: String,
}

#[derive(Serialize, Deserialize)]
pub struct StoreLogin {
    pub url: String,
    pub password: String,
}
