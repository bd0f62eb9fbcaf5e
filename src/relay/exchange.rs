//! Sends the request, and goes on uploading and watching the stops while the reply is awaited.

use std::future::poll_fn;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::header::CONTENT_ENCODING;
use pingora_core::ErrorType;
use pingora_http::ResponseHeader;
use tokio::time::timeout;

use super::filter::FilterChain;
use super::headers::clean_reply;
use super::relayed::Progress;
use super::replay::Replay;
use super::request::UpstreamRequest;
use super::stops::{Stop, Stops};
use crate::atn::url::Url;
use crate::net::{Downstream, Failure, ReplyReader, Upstream, WRITE_TIMEOUT, send_some_h2};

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

fn stalled() -> Failure {
    Failure::Upstream(format!(
        "the server took no more of the body for {} s",
        WRITE_TIMEOUT.as_secs()
    ))
}

/// A relay in progress.
pub(super) struct Exchange<'r, 'c, 'f> {
    pub relay: Relay<'r, 'c, 'f>,
    /// Read from the client, and not yet written to the server.
    pub pending: Bytes,
    pub client_has_more: bool,
    /// How much more, if the request said.
    pub unread: Option<u64>,
    /// The server stopped reading. It may still have a reply for us.
    pub upload_failed: bool,
    pub replay: Replay,
    pub passes_half_close: bool,
    pub is_half_closed: bool,
    /// Whether the filters may decode the reply, and what they have yet to get of its last piece.
    pub is_encoded: bool,
    pub undecoded: Bytes,
    /// How much of the reply was being held after the piece before.
    pub held: usize,
    pub progress: Progress,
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
    pub fn note_long_lived(&mut self) {
        self.relay.stops.long_lived.get_or_insert_with(self.relay.long_lived_stop);
    }

    /// Sends the request, and again if the server cannot have acted on it. Returns the reply's head.
    pub async fn begin(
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

    /// Waits for one read of the reply. Meanwhile it uploads, and watches the stops and the client.
    pub async fn next<T>(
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

    pub async fn send(&mut self, piece: Bytes) -> Result<(), Failure> {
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
}
