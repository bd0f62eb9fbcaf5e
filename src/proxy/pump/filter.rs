//! What a reply passes through on its way to the client.

use std::future::ready;

use bytes::Bytes;
use http::{HeaderMap, Method};
use pingora_http::ResponseHeader;

use crate::atn::Capability;
use crate::decide::{Code, Refusal};
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

/// What to forward of one piece and, if the reply must end after that, why.
pub struct Passed(pub Bytes, pub Option<Refusal>);

impl From<Bytes> for Passed {
    fn from(piece: Bytes) -> Self {
        Self(piece, None)
    }
}

pub trait Filter: Send {
    /// An error keeps the whole reply from the client.
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal>;

    fn pass(&mut self, piece: Bytes) -> impl Future<Output = Passed> + Send {
        ready(piece.into())
    }

    fn trailers(&mut self, _: &mut HeaderMap) {}

    /// The body has ended cleanly. Returns whatever was held back.
    fn end(&mut self) -> impl Future<Output = Bytes> + Send {
        ready(Bytes::new())
    }
}

impl<F: Filter> Filter for Option<F> {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        self.as_mut().map_or(Ok(()), |filter| filter.head(head))
    }

    async fn pass(&mut self, piece: Bytes) -> Passed {
        match self {
            Some(filter) => filter.pass(piece).await,
            None => piece.into(),
        }
    }

    fn trailers(&mut self, trailers: &mut HeaderMap) {
        self.iter_mut().for_each(|filter| filter.trailers(trailers));
    }

    async fn end(&mut self) -> Bytes {
        match self {
            Some(filter) => filter.end().await,
            None => Bytes::new(),
        }
    }
}

impl<A: Filter, B: Filter> Filter for (A, B) {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        self.0.head(head)?;
        self.1.head(head)
    }

    async fn pass(&mut self, piece: Bytes) -> Passed {
        let Passed(piece, first_cut) = self.0.pass(piece).await;
        let Passed(piece, second_cut) = self.1.pass(piece).await;
        Passed(piece, first_cut.or(second_cut))
    }

    fn trailers(&mut self, trailers: &mut HeaderMap) {
        self.0.trailers(trailers);
        self.1.trailers(trailers);
    }

    async fn end(&mut self) -> Bytes {
        let rest = self.0.end().await;
        let Passed(rest, _) = self.1.pass(rest).await;
        [rest, self.1.end().await].concat().into()
    }
}

/// Holds a reply to a capability's `max_response_size_bytes`.
pub struct SizeLimit {
    pub limit: u64,
    capability: String,
    left: u64,
    has_body: bool,
    is_sse: bool,
}

impl SizeLimit {
    /// The least of the capabilities' limits.
    pub fn of<'a>(
        capabilities: impl Iterator<Item = &'a Capability>,
        method: &Method,
    ) -> Option<Self> {
        let limits =
            capabilities.filter_map(|own| Some((own.conditions.max_response_size_bytes?.0, own)));
        let (limit, capability) = limits.min_by_key(|(limit, _)| *limit)?;
        Some(Self {
            limit,
            capability: capability.id.clone(),
            left: limit,
            has_body: method != Method::HEAD,
            is_sse: false,
        })
    }

    pub fn refusal(&self) -> Refusal {
        Code::ResponseTooLarge.because(format!(
            "the reply is over the {} bytes that max_response_size_bytes of {} allows",
            self.limit, self.capability
        ))
    }
}

impl Filter for SizeLimit {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        self.is_sse = Framing::of(&head.headers) == Some(Framing::Sse);
        match content_length(&head.headers) {
            Some(length) if length > self.limit && self.has_body && head.status != 304 => {
                Err(self.refusal())
            }
            _ => Ok(()),
        }
    }

    async fn pass(&mut self, mut piece: Bytes) -> Passed {
        if let Some(left) = self.left.checked_sub(piece.len() as u64) {
            self.left = left;
            return piece.into();
        }
        // Whole events that still fit go out, so that an error event can follow them.
        piece.truncate(if self.is_sse { self.left as usize } else { 0 });
        piece.truncate(memchr::memmem::rfind(&piece, b"\n\n").map_or(0, |at| at + 2));
        Passed(piece, Some(self.refusal()))
    }
}
