//! Which headers cross the gate.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONNECTION, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use pingora_core::protocols::ALPN;
use pingora_http::{RequestHeader, ResponseHeader};

use crate::atn::Capability;
use crate::atn::url::Scheme;
use crate::wire::coding::Coding;
use crate::wire::target::{is_grpc, is_websocket};

pub const DENIED_HEADER: &str = "atn-denied";

/// Most concern one connection only. `Alt-Svc` would send the agent around the gate, and the
/// `X-` pair would have some servers serve another path than the one that was judged.
const PER_HOP: [&str; 15] = [
    "alt-svc",
    "connection",
    "expect",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-original-url",
    "x-rewrite-url",
    "x_original_url",
    "x_rewrite_url",
];

/// Only gates may set `ATN-*`. CGI and WSGI servers would read `ATN_Peer` as `ATN-Peer`.
fn is_ours(name: &HeaderName) -> bool {
    name.as_str().starts_with("atn-") || name.as_str().starts_with("atn_")
}

/// The headers that stop here.
pub(super) fn not_forwarded(headers: &HeaderMap) -> Vec<HeaderName> {
    let lists = headers.get_all(CONNECTION);
    let is_nominated = |name: &HeaderName| {
        let mut names = lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        // Dropping the length or the coding would change what the body is taken for.
        !name.as_str().starts_with("content-")
            && names.any(|own| own.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
    };
    let stops = |name: &&HeaderName| {
        is_ours(name) || PER_HOP.contains(&name.as_str()) || is_nominated(name)
    };
    headers.keys().filter(stops).cloned().collect()
}

/// A peer's gate may say why it refused; from anyone else, that header would be a forgery.
pub(super) fn clean_reply(head: &mut ResponseHeader, is_from_gate: bool) {
    for name in not_forwarded(&head.headers) {
        if !(is_from_gate && name == DENIED_HEADER) {
            head.remove_header(&name);
        }
    }
}

/// A request as it will leave.
pub struct Outgoing<'a> {
    pub head: RequestHeader,
    /// A body to send in place of the client's.
    pub body: Option<Bytes>,
    /// Whether the server may well ignore a body. One that does would read it as its next
    /// request, which nobody has judged, so the connection is closed after this one.
    pub may_ignore_body: bool,
    /// For a request to a peer's gate: the capabilities that it falls under.
    pub under: Option<&'a [&'a Capability]>,
    pub(super) is_websocket: bool,
    is_grpc: bool,
    pub(super) is_read_whole: bool,
}

impl Outgoing<'_> {
    pub fn new(received: &RequestHeader) -> Self {
        let mut request = Self {
            head: received.clone(),
            body: None,
            may_ignore_body: !matches!(received.method, Method::POST | Method::PUT | Method::PATCH),
            under: None,
            is_websocket: is_websocket(received),
            is_grpc: is_grpc(received),
            is_read_whole: false,
        };
        for name in not_forwarded(&received.headers) {
            request.head.remove_header(&name);
        }
        if request.is_websocket {
            request.set(CONNECTION, HeaderValue::from_static("Upgrade"));
            request.set(UPGRADE, HeaderValue::from_static("websocket"));
        } else if request.is_grpc {
            request.set(TE, HeaderValue::from_static("trailers"));
        }
        request
    }

    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        // This fails only for a name that is invalid or a map with tens of thousands of entries.
        self.head.insert_header(name, value).expect("a valid header fits");
    }

    /// Has the pump keep all of the reply back, so that it can be judged as one.
    pub fn read_reply_whole(&mut self) {
        self.is_read_whole = true;
        self.accept_readable_codings();
    }

    pub fn accept_readable_codings(&mut self) {
        if let Some(readable) = Coding::restrict(&self.head.headers) {
            self.set(ACCEPT_ENCODING, readable);
        }
    }

    /// The HTTP versions to offer. A client keeps its own, but between gates HTTP/2 saves connections.
    pub(super) fn versions(&self, scheme: Scheme) -> ALPN {
        let prefers_h2 = self.head.version == http::Version::HTTP_2 || self.under.is_some();
        match scheme {
            _ if self.is_grpc => ALPN::H2,
            Scheme::Https if prefers_h2 && !self.is_websocket => ALPN::H2H1,
            _ => ALPN::H1,
        }
    }
}
