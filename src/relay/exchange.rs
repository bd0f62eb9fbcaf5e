//! Sends the request and relays the reply, all but its very end.

use std::future::poll_fn;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, StatusCode, Version};
use pingora_core::ErrorType;
use pingora_http::ResponseHeader;
use tokio::time::timeout;

use super::filter::{FilterChain, Passed, join};
use super::headers::clean_reply;
use super::json::unreadable;
use super::relayed::{MAX_BUFFERED_REPLY, Progress, Relayed, Tail};
use super::replay::Replay;
use super::request::UpstreamRequest;
use super::splice::Splice;
use super::stops::{Stop, Stops};
use crate::atn::url::Url;
use crate::decide::Code;
use crate::net::{Downstream, Failure, Part, ReplyReader, Upstream, WRITE_TIMEOUT, send_some_h2};
use crate::wire::coding::STEP;
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

/// A reply up to this size is over too soon to count as long-lived.
const BRIEF: u64 = 64 << 10;

/// More than one read brings. A reply grows by so much only if it is being decoded.
const LEAP: usize = 1 << 20;

/// All that one exchange is given.
pub struct Relay<'r, 'c, 'f> {
    pub client: &'r mut Downstream<'c>,
    pub upstream: Upstream,
    /// Gets another connection to the same server.
    pub redial: &'r (dyn Fn() -> BoxFuture<'r, Result<Upstream, Failure>> + Sync),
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
        self.client.room.shrink(0);
        let replay = Replay::of(body.as_ref());
        if replay.is_lost() {
            self.client.body = None;
        }
        let mut exchange = Exchange {
            relay: self,
            replay,
            passes_half_close: request.passes_half_close,
            is_half_closed: false,
            is_encoded: false,
            undecoded: Bytes::new(),
            held: 0,
            client_has_more: body.is_none() && length != Some(0),
            pending: body.unwrap_or_default(),
            unread: length,
            upload_failed: false,
            progress: Progress::default(),
        };
        let buffers_reply = request.buffers_reply;
        if request.is_websocket || exchange.client_has_more {
            exchange.note_long_lived();
        }

        let outcome = match exchange.begin(request, url, length).await {
            Ok(head) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                return exchange.upgrade(&head);
            }
            Ok(head) if buffers_reply => Box::pin(exchange.buffer(head)).await,
            Ok(head) => exchange.stream(head).await,
            Err(failure) => Err(failure),
        };

        // A meter that reads on must find no gap.
        while matches!(outcome, Err(Failure::ClientGone)) && !exchange.undecoded.is_empty() {
            let piece = exchange.next_step();
            exchange.relay.filters.body(piece).await;
        }
        let Exchange { relay: Relay { mut upstream, stops, .. }, progress, is_half_closed, .. } =
            exchange;
        let (mut unfinished, lapse) = (None, upstream.reply.lapse.filter(|_| !is_half_closed));
        let outcome = match outcome {
            // A server takes a half-close that was passed on for a hang-up, as most are.
            Err(Failure::Upstream(_)) if is_half_closed => {
                upstream.abandon();
                return Relayed { progress, ..Failure::ClientGone.into() };
            }
            outcome => outcome,
        };
        match &outcome {
            Ok(_) => upstream.release().await,
            Err(Failure::Upstream(_)) => upstream.abandon(),
            Err(_) if upstream.is_done() => upstream.abandon(),
            Err(_) => unfinished = Some(upstream),
        }
        Relayed { outcome, progress, unfinished, stops, lapse }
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
    replay: Replay,
    passes_half_close: bool,
    is_half_closed: bool,
    /// Whether the filters may decode the reply, and what they have yet to get of its last piece.
    is_encoded: bool,
    undecoded: Bytes,
    /// How much of the reply was being held after the piece before.
    held: usize,
    progress: Progress,
}

enum Step<T> {
    Reply(T),
    FromClient(Option<Bytes>),
    HalfClosed,
    Own(Bytes),
    Wrote(Result<(), String>),
    Write,
}

impl Exchange<'_, '_, '_> {
    fn note_long_lived(&mut self) {
        self.relay.stops.long_lived.get_or_insert_with(self.relay.long_lived_stop);
    }

    /// Sends the request, and again if the server cannot have acted on it. Returns the reply's head.
    async fn begin(
        &mut self,
        request: UpstreamRequest,
        url: &Url,
        length: Option<u64>,
    ) -> Result<ResponseHeader, Failure> {
        let UpstreamRequest { mut head, target, is_websocket, is_to_gate, is_repeatable, .. } =
            request;
        let target = target.unwrap_or_else(|| url.target());
        loop {
            let upstream = &mut self.relay.upstream;
            let may_lapse = upstream.is_http2() || (is_repeatable && upstream.reply.is_reused);
            let spare = may_lapse.then(|| Box::new(head.clone()));
            let outcome = match upstream.send_head(head, (&url.origin, &target), length).await {
                Ok(()) => self.read_head(is_websocket, is_to_gate).await,
                Err(failure) => Err(failure),
            };
            let lapse = self.relay.upstream.reply.lapse.filter(|_| !self.is_half_closed);
            let Some((spare, body)) = spare.zip(self.replay.after(lapse, is_repeatable)) else {
                self.replay = Replay::lost();
                return outcome;
            };
            let fresh = (self.relay.redial)().await?;
            std::mem::replace(&mut self.relay.upstream, fresh).abandon();
            (head, self.pending, self.upload_failed) = (*spare, body, false);
        }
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

    async fn read_head(
        &mut self,
        is_websocket: bool,
        is_from_gate: bool,
    ) -> Result<ResponseHeader, Failure> {
        let mut head = self.next(async |reply| reply.read_head().await).await?;
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket {
            return Err(Failure::Upstream("the server switched protocols unasked".into()));
        }
        self.progress.status = Some(head.status);
        self.is_encoded =
            head.headers.contains_key(CONTENT_ENCODING) && !self.relay.filters.is_empty();
        clean_reply(&mut head, is_from_gate);
        self.relay.filters.head(&mut head)?;
        Ok(head)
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

    fn next_step(&mut self) -> Bytes {
        self.undecoded.split_to(self.undecoded.len().min(STEP))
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
            if self.is_half_closed && self.passes_half_close && self.relay.upstream.upload_ended {
                self.relay.upstream.half_close().await;
            }
            match self.step(&read).await? {
                Step::Own(piece) => self.send(piece).await?,
                Step::HalfClosed => {
                    self.is_half_closed = true;
                    self.relay.client.session.set_abort_on_close(false);
                }
                Step::Reply(part) => return Ok(part),
                Step::FromClient(None) => self.client_has_more = false,
                Step::FromClient(Some(piece)) => {
                    // The server can answer a whole body before HTTP/2 has signalled its end.
                    self.unread = self.unread.map(|left| left.saturating_sub(piece.len() as u64));
                    self.client_has_more = self.unread != Some(0);
                    self.replay.add(&piece);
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
        // Unless the server is told, a client that stops sending in mid-reply is taken to have left.
        let is_told = self.passes_half_close && !self.relay.upstream.is_http2();
        let may_half_close = !wants_more && (is_told || !self.progress.has_head);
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
            piece = client, if wants_more || !self.client_has_more => match piece {
                Err(error)
                    if error.etype == ErrorType::ConnectionClosed
                        && may_half_close
                        && self.relay.client.may_half_close() => Ok(Step::HalfClosed),
                piece => piece.map(Step::FromClient).map_err(|error| Failure::of_client(&error)),
            },
            part = read(&mut self.relay.upstream.reply) => part.map(Step::Reply),
            piece = poll_fn(|cx| self.relay.filters.poll_own(cx)), if is_replying => Ok(Step::Own(piece)),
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

    async fn buffer(&mut self, mut head: ResponseHeader) -> Result<Tail, Failure> {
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
        Relayed {
            outcome,
            progress: self.progress,
            unfinished: None,
            stops: Stops::default(),
            lapse: None,
        }
    }
}
