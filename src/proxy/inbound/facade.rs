//! The agent sees only its own address. These put the public one in its place.

use std::net::IpAddr;

use http::HeaderName;
use http::header::LOCATION;
use pingora_http::ResponseHeader;
use serde_json::Value;

use crate::atn::url::{Origin, Url};
use crate::decide::Refusal;
use crate::proxy::pump::{Editor, Filter, Messages, Outgoing};
use crate::wire::rpc::reply::{publish_card, result};

#[derive(Clone)]
pub struct Facade {
    pub inner: Origin,
    pub public: Origin,
}

impl Facade {
    /// Agents believe these headers from a proxy beside them, so a peer's own are dropped.
    pub fn describe_client(&self, request: &mut Outgoing, client: IpAddr) {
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

    /// The filter for a reply, which rewrites it as an agent card if `is_card`.
    pub fn filter(&self, is_card: bool) -> impl Filter + use<> {
        (self.clone(), is_card.then(|| Messages::new(Card(self.public.clone()))))
    }
}

impl Filter for Facade {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        let location =
            head.headers.get(LOCATION).and_then(|own| own.to_str().ok()?.parse::<Url>().ok());
        let is_inner =
            |url: &Url| (&url.origin.host, url.origin.port) == (&self.inner.host, self.inner.port);
        if let Some(url) = location.filter(is_inner) {
            let _ = head.insert_header(LOCATION, format!("{}{}", self.public, url.target()));
        }
        Ok(())
    }
}

struct Card(Origin);

impl Editor for Card {
    async fn edit(&mut self, message: &mut Value) -> bool {
        publish_card(result(message), &self.0)
    }
}
