//! The agent knows only its local address. These put the public one in its place.

use std::net::IpAddr;

use http::HeaderName;
use http::header::LOCATION;
use pingora_http::ResponseHeader;
use serde_json::Value;

use crate::atn::url::{Origin, Url};
use crate::decide::Refusal;
use crate::relay::{Filter, JsonEditor, JsonFilter, UpstreamRequest};
use crate::wire::rpc::reply::{publish_card, result};

/// As a filter, it rewrites a redirect that leads to the local address.
#[derive(Clone)]
pub struct OriginRewriter {
    pub local: Origin,
    pub public: Origin,
}

impl OriginRewriter {
    /// Agents believe these headers from a proxy beside them, so a peer's own are dropped.
    pub fn set_forwarded(&self, request: &mut UpstreamRequest, client: IpAddr) {
        let is_claim = |name: &&HeaderName| {
            if !name.as_str().starts_with(['x', 'f']) {
                return false;
            }
            let name = name.as_str().replace('_', "-");
            name.starts_with("x-forwarded-") || ["forwarded", "x-real-ip"].contains(&&*name)
        };
        let claims: Vec<_> = request.head.headers.keys().filter(is_claim).cloned().collect();
        for name in claims {
            request.head.remove_header(&name);
        }
        for (name, value) in [
            ("x-forwarded-proto", "https".to_owned()),
            ("x-forwarded-host", self.public.authority()),
            ("x-forwarded-for", client.to_string()),
        ] {
            if let Ok(value) = value.try_into() {
                request.set(HeaderName::from_static(name), value);
            }
        }
    }

    pub fn for_card(&self) -> JsonFilter<CardRewriter> {
        JsonFilter::new(CardRewriter(self.public.clone()))
    }
}

impl Filter for OriginRewriter {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        let location =
            head.headers.get(LOCATION).and_then(|value| value.to_str().ok()?.parse::<Url>().ok());
        let is_local =
            |url: &Url| (&url.origin.host, url.origin.port) == (&self.local.host, self.local.port);
        if let Some(url) = location.filter(is_local) {
            let _ = head.insert_header(LOCATION, format!("{}{}", self.public, url.target()));
        }
        Ok(())
    }
}

/// Rewrites the addresses in an A2A agent card.
pub struct CardRewriter(Origin);

impl JsonEditor for CardRewriter {
    async fn edit(&mut self, message: &mut Value) -> bool {
        publish_card(result(message), &self.0)
    }
}
