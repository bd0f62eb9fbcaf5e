//! Relays a reply whose head has come, all but its very end: streamed, buffered or upgraded.

use bytes::Bytes;
use futures_util::FutureExt;
use http::Version;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora_http::ResponseHeader;

use super::exchange::Exchange;
use super::filter::{Passed, join};
use super::json::unreadable;
use super::relayed::{MAX_BUFFERED_REPLY, Relayed, Tail};
use super::splice::Splice;
use super::stops::Stops;
use crate::decide::Code;
use crate::net::{Failure, Part};
use crate::wire::coding::STEP;
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

/// A reply up to this size is over too soon to count as long-lived.
const BRIEF: u64 = 64 << 10;

/// More than one read brings. A reply grows by so much only if it is being decoded.
const LEAP: usize = 1 << 20;

impl Exchange<'_, '_, '_> {
    pub async fn stream(&mut self, mut head: ResponseHeader) -> Result<Tail, Failure> {
        head.set_version(Version::HTTP_11);
        let mut left = content_length(&head.headers);
        if left.is_none() {
            head.remove_header(&CONTENT_LENGTH);
        }
        if self.relay.upstream.is_done() {
            self.relay.filters.end().await;
            let may_have_body = self.relay.client.head().method != "HEAD"
                && !matches!(head.status.as_u16(), 204 | 304);
            if may_have_body && !self.relay.client.is_http2() {
                head.set_content_length(0).map_err(|_| Failure::ClientGone)?;
            }
            return Ok(Tail::Head(head));
        }
        if left.is_none() && self.relay.client.head().version == Version::HTTP_11 {
            head.insert_header(TRANSFER_ENCODING, "chunked").map_err(|_| Failure::ClientGone)?;
        }
        if left.is_none() && !head.headers.contains_key(CONTENT_ENCODING) {
            self.progress.framing = Framing::of(&head.headers);
        }
        if left.is_none_or(|length| length > BRIEF) {
            self.note_long_lived();
        }
        // Most short replies have come whole along with their head, and can leave with it.
        let is_short = left
            .is_some_and(|length| length <= if self.is_encoded { STEP as u64 } else { BRIEF })
            && !self.client_has_more
            && self.relay.upstream.upload_ended;
        let mut early =
            is_short.then(|| self.relay.upstream.read().now_or_never()).flatten().transpose()?;
        if self.relay.upstream.is_done()
            && let Some(Part::Body(body)) = early.take_if(|part| matches!(part, Part::Body(_)))
        {
            let Passed { piece: body, cut } = self.relay.filters.body(body).await;
            cut.map_or(Ok(()), Err)?;
            let rest = self.relay.filters.end().await;
            return Ok(Tail::Whole(head, join(body, rest)));
        }
        (self.progress.has_head, self.relay.client.body) = (true, None);
        self.relay.client.write_head(head, false).await.map_err(|_| Failure::ClientGone)?;

        let mut last = Bytes::new();
        loop {
            let part = match early.take() {
                Some(part) => part,
                None => self.next_part().await?,
            };
            let piece = match part {
                Part::Body(piece) => piece,
                Part::End(mut trailers) => {
                    trailers.iter_mut().for_each(|trailers| self.relay.filters.trailers(trailers));
                    let rest = self.relay.filters.end().await;
                    return Ok(Tail::Body(if rest.is_empty() { last } else { rest }, trailers));
                }
            };
            left = left.map(|left| left.saturating_sub(piece.len() as u64));
            match self.relay.filters.body(piece).await {
                // With its last byte the client would know that the reply is whole.
                Passed { piece, cut: None } if left == Some(0) && last.is_empty() => last = piece,
                Passed { piece, cut } => {
                    self.make_room(if piece.len() > LEAP { piece.len() } else { 0 }).await?;
                    self.send(piece).await?;
                    cut.map_or(Ok(()), Err)?;
                }
            }
        }
    }

    pub async fn buffer(&mut self, mut head: ResponseHeader) -> Result<Tail, Failure> {
        let mut body = Vec::new();
        while let Part::Body(piece) = self.next_part().await? {
            let Passed { piece, cut } = self.relay.filters.body(piece).await;
            cut.map_or(Ok(()), Err)?;
            body.extend_from_slice(&piece);
            self.make_room(body.len()).await?;
            if body.len() > MAX_BUFFERED_REPLY {
                let detail = format!(
                    "the gate must read this reply, and it is over {MAX_BUFFERED_REPLY} bytes"
                );
                return Err(Code::ResponseTooLarge.because(detail).into());
            }
        }
        body.extend_from_slice(&self.relay.filters.end().await);
        head.set_version(Version::HTTP_11);
        head.set_content_length(body.len()).map_err(|_| Failure::ClientGone)?;
        Ok(Tail::Whole(head, body.into()))
    }

    pub fn upgrade(self, head: &ResponseHeader) -> Relayed {
        let mut text =
            b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                .to_vec();
        head.header_to_h1_wire(&mut text);
        text.extend_from_slice(b"\r\n");
        let Some(server) = self.relay.upstream.into_socket() else {
            return Failure::Upstream("the server sent a 101 over HTTP/2".into()).into();
        };
        let outcome = Ok(Tail::Upgrade(Box::new(Splice::new(text, server, self.relay.stops))));
        Relayed {
            outcome,
            progress: self.progress,
            unfinished: None,
            stops: Stops::default(),
            lapse: None,
        }
    }

    /// What may expand comes in small steps, so that memory can be set aside in between.
    async fn next_part(&mut self) -> Result<Part, Failure> {
        if self.undecoded.is_empty() {
            match self.next(async |reply| reply.read().await).await? {
                Part::Body(piece) if self.is_encoded => self.undecoded = piece,
                part => return Ok(part),
            }
        }
        Ok(Part::Body(self.next_step()))
    }

    pub fn next_step(&mut self) -> Bytes {
        self.undecoded.split_to(self.undecoded.len().min(STEP))
    }

    /// Sets memory aside for what is held of the reply, and for parsing it.
    async fn make_room(&mut self, buffered: usize) -> Result<(), Failure> {
        let (room, held) = (&mut self.relay.client.room, self.relay.filters.held() + buffered);
        let before = std::mem::replace(&mut self.held, held);
        if held < before {
            room.shrink(2 * held);
        }
        // What is there already must not wait, uncounted, for its memory.
        let made = room.reserve(2 * held);
        let made = if held > before + LEAP { made.now_or_never() } else { Some(made.await) };
        let why = match made {
            Some(Ok(())) => return Ok(()),
            Some(Err(refusal)) => refusal.detail,
            None => "it expands past what is free of limits.memory".into(),
        };
        Err(unreadable(why).into())
    }
}
