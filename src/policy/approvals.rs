//! How a person is asked, and who may answer.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{SecretSource, Span};
use crate::atn::url::Url;

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Approvals {
    /// How long a request waits for its approval.
    pub hold: Span,
    /// How long a question stays open.
    pub expire: Span,
    pub webhook: Option<Url>,
    /// Where the webhook's URL is kept, if it is a secret.
    pub webhook_from: Option<SecretSource>,
}

impl Default for Approvals {
    fn default() -> Self {
        let (hold, expire) = (Span(Duration::from_secs(20)), Span(Duration::from_secs(86_400)));
        Self { hold, expire, webhook: None, webhook_from: None }
    }
}

impl Approvals {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.expire.0 < self.hold.0.max(Duration::from_secs(1)) {
            return Err("approvals.expire must be at least a second, and no less than hold".into());
        }
        if self.webhook.is_some() && self.webhook_from.is_some() {
            return Err("approvals takes webhook or webhook_from, not both".into());
        }
        Ok(())
    }
}

/// The DID behind an `approval_token_issuer`. An `https://` origin stands for its `did:web`.
pub fn issuer_did(issuer: &str) -> Result<String, String> {
    if issuer.starts_with("did:") {
        return Ok(crate::jose::did::check(issuer).map(|()| issuer.to_owned())?);
    }
    let url = issuer.parse::<Url>().ok().filter(|_| issuer.starts_with("https://"));
    let url = url.ok_or("approval_token_issuer is a DID or an https:// URL")?;
    let host = url.origin.authority().replace(':', "%3A");
    Ok(format!("did:web:{host}{}", url.path.as_str().trim_end_matches('/').replace('/', ":")))
}
