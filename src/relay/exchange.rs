//! Sends the request and relays the reply, all but its very end.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, StatusCode, Version};
use pingora_http::ResponseHeader;
use tokio::time::timeout;

use super::filter::{FilterChain, Passed, join};
use super::headers::clean_reply;
use super::relayed::{MAX_BUFFERED_REPLY, Progress, Relayed, Tail};
use super::request::UpstreamRequest;
use super::splice::Splice;
use super::stops::{Stop, Stops};
use crate::atn::url::Url;
use crate::decide::Code;
use crate::net::{Downstream, Failure, Part, ReplyReader, Upstream, WRITE_TIMEOUT, send_some_h2};
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

/// A reply up to this size is over too soon to count as long-lived.
const BRIEF: u64 = 64 << 10;

/// All that one exchange is given.
pub struct Relay<'r, 'c, 'f> {
    pub client: &'r mut Downstream<'c>,
    pub upstream: Upstream,
    pub filters: &'r mut FilterChain<'f>,
    pub stops: Stops,
    /// Makes [`Stops::long_lived`], which most exchanges never need.
    pub long_lived_stop: &'r (dyn Fn() -> Stop + Sync),
}

impl Relay<'_, '_, '_> {
    pub async fn run(self, mut request: UpstreamRequest, url: &Url) -> Relayed {
        let body = request.body.take().or_else(|| self.client.body.clone());
        let length = match &body {
            Some(body) => Some(body.len() as u64),
            None if self.client.has_body() => content_length(&request.head.headers),
            None => Some(0),
        };
        if request.may_ignore_body && length != Some(0) {
            request.set(CONNECTION, HeaderValue::from_static("close"));
        }
        let mut exchange = Exchange {
            relay: self,
            client_has_more: body.is_none() && length != Some(0),
            pending: body.unwrap_or_default(),
            unread: length,
            upload_failed: false,
            progress: Progress::default(),
        };
        let UpstreamRequest { head, is_websocket, is_to_gate, buffers_reply, .. } = request;
        if is_websocket || exchange.client_has_more {
            exchange.note_long_lived();
        }
        if let Err(failure) = exchange.relay.upstream.send_head(head, url, length).await {
            return failure.into();
        }

        let outcome = match exchange.read_head(is_websocket, is_to_gate).await {
            Ok(head) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                return exchange.upgrade(&head);
            }
            Ok(head) if buffers_reply => Box::pin(exchange.buffer(head)).await,
            Ok(head) => exchange.stream(head).await,
            Err(failure) => Err(failure),
        };

        let Exchange { relay: Relay { mut upstream, stops, .. }, progress, .. } = exchange;
        let mut unfinished = None;
        match &outcome {
            Ok(_) => upstream.release().await,
            Err(Failure::Upstream(_)) => upstream.abandon(),
            Err(_) if upstream.is_done() => upstream.abandon(),
            Err(_) => unfinished = Some(upstream),
        }
        Relayed { outcome, progress, unfinished, stops }
    }
}

fn stalled() -> Failure {
    Failure::Upstream(format!(
        "the server took no more of the body for {} s",
        WRITE_TIMEOUT.as_secs()
    ))
}

/// A relay in progress.
struct Exchange<'r, 'c, 'f> {
    relay: Relay<'r, 'c, 'f>,
    /// Read from the client, and not yet written to the server.
    pending: Bytes,
    client_has_more: bool,
    /// How much more, if the request said.
    unread: Option<u64>,
    /// The server stopped reading. It may still have a reply for us.
    upload_failed: bool,
    progress: Progress,
}

enum Step<T> {
    Reply(T),
    FromClient(Option<Bytes>),
    Wrote(Result<(), String>),
    Write,
}

impl Exchange<'_, '_, '_> {
    fn note_long_lived(&mut self) {
        self.relay.stops.long_lived.get_or_insert_with(self.relay.long_lived_stop);
    }

    async fn read_head(
        &mut self,
        is_websocket: bool,
        is_from_gate: bool,
    ) -> Result<ResponseHeader, Failure> {
        let mut head = self.next(async |reply| reply.read_head().await).await?;
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket {
            return Err(Failure::Upstream("the server switched protocols unasked".into()));
        }
        clean_reply(&mut head, is_from_gate);
        self.relay.filters.head(&mut head)?;
        Ok(head)
    }

    /// Waits for one read of the reply. Meanwhile it uploads, and watches the stops and the client.
    async fn next<T>(
        &mut self,
        read: impl AsyncFn(&mut ReplyReader) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        loop {
            if self.pending.is_empty() && !self.client_has_more && !self.upload_failed {
                self.upload_failed = self.relay.upstream.end_upload().await.is_err();
            }
            match self.step(&read).await? {
                Step::Reply(part) => return Ok(part),
                Step::FromClient(None) => self.client_has_more = false,
                Step::FromClient(Some(piece)) => {
                    // The server can answer a whole body before HTTP/2 has signalled its end.
                    self.unread = self.unread.map(|left| left.saturating_sub(piece.len() as u64));
                    self.client_has_more = self.unread != Some(0);
                    self.pending = piece;
                }
                Step::Wrote(outcome) => self.upload_failed = outcome.is_err(),
                Step::Write => {
                    let write =
                        timeout(WRITE_TIMEOUT, self.relay.upstream.send_some(&mut self.pending));
                    self.upload_failed = write.await.map_err(|_| stalled())?.is_err();
                }
            }
        }
    }

    async fn step<T>(
        &mut self,
        read: &impl AsyncFn(&mut ReplyReader) -> Result<T, Failure>,
    ) -> Result<Step<T>, Failure> {
        let can_write = !self.pending.is_empty() && !self.upload_failed;
        let wants_more = self.pending.is_empty() && self.client_has_more && !self.upload_failed;
        let (writer, session) = (&mut self.relay.upstream.writer, &mut *self.relay.client.session);
        let (is_h2, is_replying) = (writer.is_some(), self.progress.has_head);
        let write_h2 = async {
            match writer {
                // A reply that has begun may take its time before it reads on.
                Some(writer) if is_replying => Ok(send_some_h2(writer, &mut self.pending).await),
                Some(writer) => {
                    timeout(WRITE_TIMEOUT, send_some_h2(writer, &mut self.pending)).await
                }
                None => std::future::pending().await,
            }
        };
        let client = async {
            match wants_more {
                true => session.read_request_body().await,
                // With the body read, this only ever reports that the client has gone.
                false => session.read_body_or_idle(true).await,
            }
        };
        // An HTTP/1 write cannot be interrupted, so it goes last: a server that answers as it
        // reads must be read from before we block on it.
        tokio::select! {
            biased;
            reason = self.relay.stops.fired(self.client_has_more, is_replying) => Err(reason.into()),
            outcome = write_h2, if can_write => outcome.map(Step::Wrote).map_err(|_| stalled()),
            piece = client, if wants_more || !self.client_has_more => {
                piece.map(Step::FromClient).map_err(|error| Failure::of_client(&error))
            }
            part = read(&mut self.relay.upstream.reply) => part.map(Step::Reply),
            () = std::future::ready(()), if can_write && !is_h2 => Ok(Step::Write),
        }
    }

    async fn stream(&mut self, mut head: ResponseHeader) -> Result<Tail, Failure> {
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
        let is_short = left.is_some_and(|length| length <= BRIEF)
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
        self.progress.has_head = true;
        self.relay.client.write_head(head, false).await.map_err(|_| Failure::ClientGone)?;

        let mut last = Bytes::new();
        loop {
            let part = match early.take() {
                Some(part) => part,
                None => self.next(async |reply| reply.read().await).await?,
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
                    self.send(piece).await?;
                    cut.map_or(Ok(()), Err)?;
                }
            }
        }
    }

    async fn buffer(&mut self, mut head: ResponseHeader) -> Result<Tail, Failure> {
        let mut body = Vec::new();
        while let Part::Body(piece) = self.next(async |reply| reply.read().await).await? {
            let Passed { piece, cut } = self.relay.filters.body(piece).await;
            cut.map_or(Ok(()), Err)?;
            body.extend_from_slice(&piece);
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

    async fn send(&mut self, piece: Bytes) -> Result<(), Failure> {
        if let (Some(framing), false) = (self.progress.framing, piece.is_empty()) {
            self.progress.is_mid_event = !framing.ends_an_event(&piece);
        }
        self.relay
            .client
            .session
            .write_response_body(piece, false)
            .await
            .map_err(|_| Failure::ClientGone)
    }

    fn upgrade(self, head: &ResponseHeader) -> Relayed {
        let mut text =
            b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                .to_vec();
        head.header_to_h1_wire(&mut text);
        text.extend_from_slice(b"\r\n");
        let Some(server) = self.relay.upstream.into_socket() else {
            return Failure::Upstream("the server sent a 101 over HTTP/2".into()).into();
        };
        let outcome = Ok(Tail::Upgrade(Box::new(Splice::new(text, server, self.relay.stops))));
        Relayed { outcome, progress: self.progress, unfinished: None, stops: Stops::default() }
    }
}
