//! The client's side of one request, the same over HTTP/1.1 and HTTP/2.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::Version;
use http::header::{CONNECTION, CONTENT_ENCODING};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v1::common::is_expect_continue_req;
use pingora_http::{RequestHeader, ResponseHeader};
use tokio::time::timeout;

use super::failure::Failure;
use super::shares::{Lease, Room, SMALL, Seat, Shares};
use super::socket::{Cork, WRITE_TIMEOUT};
use crate::decide::{Code, Refusal};
use crate::wire::target::content_length;

/// How long a body that we read whole may take to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Downstream<'a> {
    pub session: &'a mut ServerSession,
    /// The request's body, if it has been read whole.
    pub body: Option<Bytes>,
    pub seat: &'a Seat,
    /// For the work at hand, and for what is kept until the request is over.
    pub room: Room<'a>,
    pub lasting_room: Room<'a>,
    /// An HTTP/2 stream's own.
    places: Option<Lease>,
    /// Whether an earlier request came on the same HTTP/1 connection.
    pub is_reused: bool,
    /// Whether a client that has closed its sending side is taken to be still reading.
    pub expects_half_close: bool,
    arrived: Instant,
    cork: &'a Cork,
    has_continued: bool,
}

impl<'a> Downstream<'a> {
    /// How long we read on a body that we will not use. Closing on unread data would reset the
    /// connection, and the client would see that in place of our reply.
    pub const DISCARD_FOR: Duration = Duration::from_secs(5);

    pub fn new(session: &'a mut ServerSession, cork: &'a Cork, seat: &'a Seat) -> Self {
        Self {
            session,
            body: None,
            seat,
            room: Room::new(seat),
            lasting_room: Room::new(seat),
            places: None,
            is_reused: false,
            expects_half_close: false,
            arrived: Instant::now(),
            cork,
            has_continued: false,
        }
    }

    /// A stream with a large body counts for more, since it may fill its window while nobody reads.
    pub fn take_places(&mut self) -> Result<(), Refusal> {
        if self.is_http2() {
            let is_large =
                content_length(&self.head().headers).is_none_or(|length| length > SMALL as u64);
            self.places =
                Some(self.seat.add_places(if is_large && self.has_body() { 3 } else { 1 })?);
        }
        Ok(())
    }

    /// Moves to the share of the trust entry whose session the request has shown.
    pub fn join(&mut self, shares: &Shares, entry: &Arc<str>) -> Result<(), Refusal> {
        self.seat.join(shares, entry)?;
        if let Some(count) = self.places.as_ref().and_then(Lease::as_a_strangers) {
            self.places = Some(self.seat.add_places(count)?);
        }
        Ok(())
    }

    pub fn head(&self) -> &RequestHeader {
        self.session.req_header()
    }

    pub fn is_http2(&self) -> bool {
        self.session.is_http2()
    }

    pub fn has_body(&mut self) -> bool {
        !self.session.is_body_empty()
    }

    /// Whether the client holds its body back until it is told to go on.
    pub fn awaits_continue(&self) -> bool {
        !self.has_continued && is_expect_continue_req(self.head())
    }

    pub async fn invite_body(&mut self) -> Result<(), Failure> {
        if self.awaits_continue() {
            self.has_continued = true;
            // Pingora takes a reply that precedes the body's end for a reason to close.
            self.session.set_close_on_response_before_downstream_finish(false);
            self.session.write_continue_response().await.map_err(|_| Failure::ClientGone)?;
            self.session.set_close_on_response_before_downstream_finish(true);
        }
        Ok(())
    }

    /// Reads the body whole, and keeps it.
    pub async fn read_body(&mut self, limit: usize) -> Result<Bytes, Failure> {
        let body = self.read_body_to_parse(limit).await;
        self.room.shrink(usize::MAX);
        body
    }

    /// The same, for a caller that decodes it next. One that will expand keeps its turn till then.
    pub async fn read_body_to_parse(&mut self, limit: usize) -> Result<Bytes, Failure> {
        if let Some(body) = &self.body {
            return Ok(body.clone());
        }
        let too_large = || Code::RequestTooLarge.because(format!("the body is over {limit} bytes"));
        let too_slow =
            || Code::Malformed.because(format!("the body took over {} s", BODY_TIMEOUT.as_secs()));
        // Besides the body itself, enough to parse or rewrite it.
        let with_copy = |length: usize| 2 * length + length / 4;
        let length = content_length(&self.head().headers).unwrap_or(0);
        let length = usize::try_from(length).ok().filter(|&length| length <= limit);
        let length = length.ok_or_else(too_large)?;
        let will_expand = self.head().headers.contains_key(CONTENT_ENCODING);
        match will_expand {
            true => self.room.extend(with_copy(length)).await?,
            false => self.room.reserve(with_copy(length)).await?,
        }
        self.invite_body().await?;
        // Only the time spent waiting for the client counts.
        let (mut body, mut time_left) = (BytesMut::with_capacity(length), BODY_TIMEOUT);
        loop {
            let started = Instant::now();
            let read = timeout(time_left, self.session.read_request_body()).await;
            let piece =
                read.map_err(|_| too_slow())?.map_err(|error| Failure::of_client(&error))?;
            let Some(piece) = piece else { break };
            time_left = time_left.saturating_sub(started.elapsed());
            if body.len() + piece.len() > limit {
                return Err(too_large().into());
            }
            self.room.extend(with_copy(body.len() + piece.len())).await?;
            body.extend_from_slice(&piece);
        }
        if !will_expand {
            self.room.shrink(with_copy(body.len()));
        }
        Ok(self.body.insert(self.room.keep(body.freeze())).clone())
    }

    pub async fn discard_body(&mut self) {
        if !self.session.is_body_done() {
            let _ = timeout(Self::DISCARD_FOR, self.session.drain_request_body()).await;
        }
    }

    /// Completes when a client whose body has been read goes away.
    pub async fn closed(&mut self) {
        let _ = self.session.read_body_or_idle(true).await;
    }

    /// A half-close and a hang-up look the same. One who half-closes has no further request.
    pub fn may_half_close(&self) -> bool {
        let head = self.head();
        let is_last = || {
            let wish = head.headers.get(CONNECTION);
            head.version == Version::HTTP_10
                || wish.is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"close"))
        };
        !self.is_http2() && (self.expects_half_close || is_last())
    }

    /// Whether the client has left while its request waited.
    pub fn has_left(&mut self) -> bool {
        self.closed().now_or_never().is_some()
            && !(self.may_half_close() && self.arrived.elapsed() < Duration::from_secs(1))
    }

    /// Writes a reply's head. Over HTTP/2 it can end the stream, which gRPC's errors rely on.
    pub async fn write_head(
        &mut self,
        head: ResponseHeader,
        is_last: bool,
    ) -> pingora_core::Result<()> {
        match &mut *self.session {
            ServerSession::H2(session) => session.write_response_header(Box::new(head), is_last),
            session => timeout(WRITE_TIMEOUT, session.write_response_header(Box::new(head)))
                .await
                .unwrap_or_else(|_| pingora_core::Error::err(pingora_core::WriteTimedout)),
        }
    }

    /// Sends a reply whose head gives its length.
    pub async fn write_whole(
        &mut self,
        head: ResponseHeader,
        body: Bytes,
    ) -> pingora_core::Result<()> {
        if body.is_empty() {
            return self.write_head(head, true).await;
        }
        // HTTP/2 shares its socket among requests, and gathers their frames itself.
        self.cork.set(!self.is_http2());
        let written = self.write_head(head, false).await;
        self.cork.set(false);
        written?;
        self.session.write_response_body(body, true).await
    }
}
