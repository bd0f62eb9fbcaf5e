//! The policy's keys for the services that ATN leans on: DNS, revocation and transparency.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Span;
use crate::atn::url::Url;
use crate::jose::did;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Dns {
    pub servers: Vec<SocketAddr>,
    pub trust_anchors: Option<PathBuf>,
    pub require_dnssec: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Revocation {
    pub poll: Span,
    pub max_stale: Span,
}

impl Default for Revocation {
    fn default() -> Self {
        Self { poll: Span(Duration::from_secs(60)), max_stale: Span(Duration::from_secs(600)) }
    }
}

impl Revocation {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.poll.0 < Duration::from_millis(100) || self.max_stale.0 < self.poll.0 {
            return Err(
                "revocation: poll must be at least 100ms, and max_stale no less than poll".into()
            );
        }
        Ok(())
    }
}

vocabulary! {
    #[derive(Default)]
    Publish {
        #[default]
        Hashes = "hashes",
        Receipts = "receipts",
    }
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Transparency {
    pub url: Url,
    /// The service's key, as a DID.
    pub key: Option<String>,
    #[serde(default)]
    pub publish: Publish,
    pub checkpoint_every: Option<Span>,
}

impl Transparency {
    pub(super) fn check(services: &[Self]) -> Result<(), String> {
        for (at, service) in services.iter().enumerate() {
            let key = service.key.as_deref().map(did::resolve).transpose();
            key.map_err(|error| format!("transparency.key: {error}"))?;
            if services[..at].iter().any(|earlier| earlier.url == service.url) {
                return Err(format!("transparency lists {} twice", service.url));
            }
        }
        Ok(())
    }
}
