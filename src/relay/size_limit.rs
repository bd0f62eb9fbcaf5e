//! Holds a reply to a capability's `max_response_size_bytes`.

use async_trait::async_trait;
use bytes::Bytes;
use http::Method;
use pingora_http::ResponseHeader;

use super::filter::{Filter, Passed};
use crate::atn::Capability;
use crate::decide::{Code, Refusal};
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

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
        let limits = capabilities.filter_map(|capability| {
            Some((capability.conditions.max_response_size_bytes?.0, capability))
        });
        let (limit, capability) = limits.min_by_key(|(limit, _)| *limit)?;
        Some(Self {
            limit,
            capability: capability.id.clone(),
            left: limit,
            has_body: method != Method::HEAD,
            is_sse: false,
        })
    }

    pub(super) fn refusal(&self) -> Refusal {
        Code::ResponseTooLarge.because(format!(
            "the reply is over the {} bytes that max_response_size_bytes of {} allows",
            self.limit, self.capability
        ))
    }
}

#[async_trait]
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

    async fn body(&mut self, mut piece: Bytes) -> Passed {
        if let Some(left) = self.left.checked_sub(piece.len() as u64) {
            self.left = left;
            return piece.into();
        }
        // Whole events that still fit go out, so that an error event can follow them.
        piece.truncate(if self.is_sse { self.left as usize } else { 0 });
        piece.truncate(memchr::memmem::rfind(&piece, b"\n\n").map_or(0, |at| at + 2));
        Passed { piece, cut: Some(self.refusal()) }
    }
}
