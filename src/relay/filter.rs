//! What a reply passes through on its way to the client.

use std::task::{Context, Poll};

use async_trait::async_trait;
use bytes::Bytes;
use http::HeaderMap;
use pingora_http::ResponseHeader;

use crate::decide::Refusal;

/// What a filter makes of one piece of a body.
pub struct Passed {
    /// What to forward.
    pub piece: Bytes,
    /// Why the reply must end after that, if it must.
    pub cut: Option<Refusal>,
}

impl From<Bytes> for Passed {
    fn from(piece: Bytes) -> Self {
        Self { piece, cut: None }
    }
}

#[async_trait]
pub trait Filter: Send {
    /// An error keeps the whole reply from the client.
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal>;

    async fn body(&mut self, piece: Bytes) -> Passed {
        piece.into()
    }

    /// How many bytes it is holding on to.
    fn held(&self) -> usize {
        0
    }

    /// Something of the gate's own to send between two pieces. No other filter sees it.
    fn poll_own(&mut self, _: &mut Context) -> Poll<Bytes> {
        Poll::Pending
    }

    fn trailers(&mut self, _: &mut HeaderMap) {}

    /// The body has ended cleanly. Returns whatever was held back.
    async fn end(&mut self) -> Bytes {
        Bytes::new()
    }
}

/// Filters in the order in which a reply meets them. They are only borrowed, so that their owner
/// can ask them afterwards what they saw.
#[derive(Default)]
pub struct FilterChain<'a>(Vec<&'a mut dyn Filter>);

impl<'a> FilterChain<'a> {
    pub fn with(mut self, filter: &'a mut impl Filter) -> Self {
        self.0.push(filter);
        self
    }

    pub fn with_optional(self, filter: &'a mut Option<impl Filter>) -> Self {
        match filter {
            Some(filter) => self.with(filter),
            None => self,
        }
    }

    pub(super) fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        self.0.iter_mut().try_for_each(|filter| filter.head(head))
    }

    /// What one filter lets through before a cut still meets the others.
    pub(super) async fn body(&mut self, piece: Bytes) -> Passed {
        let mut passed = Passed::from(piece);
        for filter in &mut self.0 {
            let Passed { piece, cut } = filter.body(passed.piece).await;
            passed = Passed { piece, cut: passed.cut.or(cut) };
        }
        passed
    }

    pub(super) fn poll_own(&mut self, cx: &mut Context) -> Poll<Bytes> {
        self.0
            .iter_mut()
            .map(|filter| filter.poll_own(cx))
            .find(Poll::is_ready)
            .unwrap_or(Poll::Pending)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn held(&self) -> usize {
        self.0.iter().map(|filter| filter.held()).sum()
    }

    pub(super) fn trailers(&mut self, trailers: &mut HeaderMap) {
        self.0.iter_mut().for_each(|filter| filter.trailers(trailers));
    }

    /// What one filter has held back passes through those after it.
    pub(super) async fn end(&mut self) -> Bytes {
        let mut rest = Bytes::new();
        for filter in &mut self.0 {
            if !rest.is_empty() {
                rest = filter.body(rest).await.piece;
            }
            rest = join(rest, filter.end().await);
        }
        rest
    }
}

/// Copies only if both hold something.
pub(super) fn join(first: Bytes, second: Bytes) -> Bytes {
    match (first.is_empty(), second.is_empty()) {
        (true, _) => second,
        (_, true) => first,
        _ => [first, second].concat().into(),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::decide::Code;

    /// Holds the whole body back, and gives it up at the end with a mark behind it.
    struct Marker(&'static str, Vec<u8>);

    #[async_trait]
    impl Filter for Marker {
        fn head(&mut self, _: &mut ResponseHeader) -> Result<(), Refusal> {
            Ok(())
        }

        async fn body(&mut self, piece: Bytes) -> Passed {
            self.1.extend(piece);
            Bytes::new().into()
        }

        async fn end(&mut self) -> Bytes {
            [&self.1, self.0.as_bytes()].concat().into()
        }
    }

    /// Lets one byte through, and cuts.
    struct Cutter(Code);

    #[async_trait]
    impl Filter for Cutter {
        fn head(&mut self, _: &mut ResponseHeader) -> Result<(), Refusal> {
            Ok(())
        }

        async fn body(&mut self, piece: Bytes) -> Passed {
            Passed { piece: piece.slice(..1), cut: Some(self.0.because("enough")) }
        }
    }

    #[test]
    fn what_a_filter_held_back_meets_the_later_ones() {
        let (mut first, mut second) = (Marker("1", Vec::new()), Some(Marker("2", Vec::new())));
        let mut chain = FilterChain::default().with(&mut first).with_optional(&mut second);
        assert_eq!(chain.body("body".into()).now_or_never().unwrap().piece, "");
        assert_eq!(chain.end().now_or_never().unwrap(), "body12");
    }

    #[test]
    fn the_first_cut_is_the_reason_and_later_filters_still_see_what_passed() {
        let (mut first, mut second) = (Cutter(Code::ResponseTooLarge), Cutter(Code::OutOfScope));
        let mut last = Marker("", Vec::new());
        let mut chain = FilterChain::default().with(&mut first).with(&mut second).with(&mut last);
        let passed = chain.body("body".into()).now_or_never().unwrap();
        assert_eq!(passed.cut.map(|refusal| refusal.code), Some(Code::ResponseTooLarge));
        assert_eq!(last.1, b"b");
    }
}
