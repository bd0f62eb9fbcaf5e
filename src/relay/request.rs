//! A request as it will leave for the server.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONNECTION, TE, UPGRADE};
use http::{HeaderValue, Method};
use pingora_core::protocols::ALPN;
use pingora_http::{IntoCaseHeaderName, RequestHeader};

use super::headers::not_forwarded;
use crate::atn::url::Scheme;
use crate::wire::coding::Coding;
use crate::wire::target::{is_grpc, is_websocket};

pub struct UpstreamRequest {
    pub head: RequestHeader,
    /// A target to send in place of the one that was judged.
    pub target: Option<String>,
    /// A body to send in place of the client's.
    pub body: Option<Bytes>,
    /// Whether the server may well ignore a body. One that does would read it as its next
    /// request, which nobody has judged, so the connection is closed after this one.
    pub may_ignore_body: bool,
    /// Whether the server is a peer's gate, which alone may say why it refused.
    pub is_to_gate: bool,
    /// Whether it would do no harm if the server got it twice.
    pub is_repeatable: bool,
    pub passes_half_close: bool,
    pub is_websocket: bool,
    is_grpc: bool,
    pub(super) buffers_reply: bool,
}

impl UpstreamRequest {
    pub fn new(received: &RequestHeader) -> Self {
        let mut request = Self {
            head: received.clone(),
            target: None,
            body: None,
            is_repeatable: false,
            passes_half_close: false,
            may_ignore_body: !matches!(received.method, Method::POST | Method::PUT | Method::PATCH),
            is_to_gate: false,
            is_websocket: is_websocket(received),
            is_grpc: is_grpc(received),
            buffers_reply: false,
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

    pub fn set(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
        // This fails only for a name that is invalid or a map with tens of thousands of entries.
        self.head.insert_header(name, value).expect("a valid header fits");
    }

    /// Has the relay keep all of the reply back, so that it can be judged as one.
    pub fn buffer_reply(&mut self) {
        self.buffers_reply = true;
        self.accept_readable_codings();
    }

    pub fn accept_readable_codings(&mut self) {
        if let Some(readable) = Coding::restrict(&self.head.headers) {
            self.set(ACCEPT_ENCODING, readable);
        }
    }

    /// The HTTP versions to offer. A client keeps its own, but between gates HTTP/2 saves
    /// connections.
    pub fn versions(&self, scheme: Scheme) -> ALPN {
        let prefers_h2 = self.head.version == http::Version::HTTP_2 || self.is_to_gate;
        match scheme {
            _ if self.is_grpc => ALPN::H2,
            Scheme::Https if prefers_h2 && !self.is_websocket => ALPN::H2H1,
            _ => ALPN::H1,
        }
    }
}
