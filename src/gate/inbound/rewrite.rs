//! The agent knows only its local address. These put the public one in its place.

use std::net::IpAddr;

use http::header::LOCATION;
use http::{HeaderName, HeaderValue};
use pingora_http::{RequestHeader, ResponseHeader};
use serde_json::Value;

use crate::atn::url::{Origin, Scheme, Url};
use crate::decide::Refusal;
use crate::relay::{Filter, JsonEditor, JsonFilter, UpstreamRequest};
use crate::wire::rpc::reply::{publish_card, result};

const FORWARDED_FOR: &str = "x-forwarded-for";
const FORWARDED_HOST: &str = "x-forwarded-host";
const FORWARDED_PROTO: &str = "x-forwarded-proto";

/// The origin that a proxy says its own client asked for.
pub fn forwarded_origin(head: &RequestHeader) -> Option<Origin> {
    let first = |name| Some(head.headers.get(name)?.to_str().ok()?.split(',').next()?.trim());
    let scheme = first(FORWARDED_PROTO).and_then(|name| name.parse().ok()).unwrap_or(Scheme::Http);
    Origin::from_authority(scheme, first(FORWARDED_HOST).or_else(|| first("host"))?).ok()
}

/// A client's address, and the same as `X-Forwarded-For` gives it.
pub struct Hop {
    pub address: IpAddr,
    text: HeaderValue,
}

impl Hop {
    pub fn new(address: IpAddr) -> Self {
        Self { address, text: address.to_string().try_into().expect("an address fits a header") }
    }
}

/// As a filter, it rewrites a redirect that leads to the local address.
#[derive(Clone)]
pub struct OriginRewriter {
    pub local: Origin,
    pub public: Origin,
}

impl OriginRewriter {
    /// Agents believe these headers from a proxy beside them, so only a trusted proxy's are kept.
    pub fn set_forwarded(&self, request: &mut UpstreamRequest, client: &Hop, is_trusted: bool) {
        let is_claim = |name: &&HeaderName| {
            if !name.as_str().starts_with(['x', 'f']) {
                return false;
            }
            // A proxy passes on the spellings that it does not know, as its client wrote them.
            let plain = name.as_str().replace('_', "-");
            (plain.starts_with("x-forwarded-") || ["forwarded", "x-real-ip"].contains(&&*plain))
                && !(is_trusted && plain == name.as_str())
        };
        let claims: Vec<_> = request.head.headers.keys().filter(is_claim).cloned().collect();
        for name in claims {
            request.head.remove_header(&name);
        }
        let earlier = is_trusted.then(|| request.head.headers.get_all(FORWARDED_FOR));
        let hops = earlier.map_or(Ok(client.text.clone()), |earlier| {
            let all = earlier.iter().chain([&client.text]);
            let all: Vec<_> = all.map(|hop| String::from_utf8_lossy(hop.as_bytes())).collect();
            all.join(", ").try_into()
        });
        for (name, value) in [
            (FORWARDED_PROTO, Ok(HeaderValue::from_static(self.public.scheme.as_str()))),
            (FORWARDED_HOST, self.public.authority().try_into()),
            (FORWARDED_FOR, hops),
        ] {
            let is_kept =
                is_trusted && name != FORWARDED_FOR && request.head.headers.contains_key(name);
            if let (Ok(value), false) = (value, is_kept) {
                request.set(name, value);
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
