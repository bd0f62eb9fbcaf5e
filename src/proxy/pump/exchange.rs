//! Sends the request, relays the reply, and holds its very end back until the books are closed.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, StatusCode, Version};
use pingora_http::ResponseHeader;
use tokio::time::timeout;

use super::ending::{Ending, Sent, Tail};
use super::headers::clean_reply;
use super::upstream::{Reply, send_some_h2};
use super::{
    Filter, MAX_WHOLE_REPLY, Outgoing, Part, Passed, Splice, Stops, Upstream, WRITE_TIMEOUT,
    write_head,
};
use crate::decide::{Code, check_transport};
use crate::proxy::visit::{Failure, Visit};
use crate::store::Permit;
use crate::wire::framing::Framing;
use crate::wire::target::content_length;

/// A reply up to this size is over too soon for a change of policy to be worth watching for.
const BRIEF: u64 = 64 << 10;

pub async fn forward(
    visit: &mut Visit<'_>,
    permit: &mut Permit<'_>,
    request: Outgoing<'_>,
    stops: &mut Stops,
    filter: &mut impl Filter,
) -> Ending {
    let Outgoing { is_websocket, is_read_whole, .. } = request;
    let is_to_gate = request.under.is_some();
    let mut exchange = match Exchange::start(visit, permit, request, stops).await {
        Ok(exchange) => exchange,
        Err(failure) => return failure.into(),
    };
    let head = exchange.next(async |reply| reply.read_head().await).await.and_then(|mut head| {
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket {
            return Err(Failure::Upstream("the server switched protocols unasked".into()));
        }
        clean_reply(&mut head, is_to_gate);
        filter.head(&mut head)?;
        Ok(head)
    });
    let outcome = match head {
        Ok(head) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
            return exchange.switch(&head);
        }
        Ok(head) if is_read_whole => Box::pin(exchange.collect(head, filter)).await,
        Ok(head) => exchange.relay(head, filter).await,
        Err(failure) => Err(failure),
    };

    let Exchange { mut upstream, sent, .. } = exchange;
    let mut ending = Ending::new(outcome, sent);
    match &ending.outcome {
        Ok(_) => upstream.release().await,
        Err(Failure::Upstream(_)) => upstream.abandon(),
        Err(_) if upstream.is_done() => upstream.abandon(),
        Err(_) => ending.unfinished = Some(upstream),
    }
    ending
}

fn stalled() -> Failure {
    Failure::Upstream(format!(
        "the server took no more of the body for {} s",
        WRITE_TIMEOUT.as_secs()
    ))
}

struct Exchange<'e, 'v> {
    visit: &'e mut Visit<'v>,
    upstream: Upstream,
    stops: &'e mut Stops,
    /// Read from the client, and not yet written to the server.
    pending: Bytes,
    client_has_more: bool,
    /// How much more, if the request said.
    unread: Option<u64>,
    /// The server stopped reading. It may still have a reply for us.
    upload_failed: bool,
    sent: Sent,
}

enum Step<T> {
    Reply(T),
    FromClient(Option<Bytes>),
    Wrote(Result<(), String>),
    Write,
}

impl<'e, 'v> Exchange<'e, 'v> {
    async fn start(
        visit: &'e mut Visit<'v>,
        permit: &mut Permit<'_>,
        mut request: Outgoing<'_>,
        stops: &'e mut Stops,
    ) -> Result<Self, Failure> {
        let (dialer, clearance) = (&visit.gate.dialer, permit.clearance());
        // A capability may have come into force while the body was read or a session was made.
        if let Some(reason) = stops.uploading.as_mut().and_then(|stop| stop.now_or_never()) {
            return Err(reason.into());
        }
        visit.gate.check_still_allowed(&visit.subject)?;
        let route = dialer.route(permit).await?;
        visit.subject.log_allowed(clearance);
        let mut upstream = dialer
            .http(route, request.versions(clearance.call.url.origin.scheme), request.is_websocket)
            .await?;
        for capability in request.under.unwrap_or_default() {
            check_transport(capability, upstream.transport())?;
        }

        request.body = request.body.or_else(|| visit.body.clone());
        let length = match &request.body {
            Some(body) => Some(body.len() as u64),
            None if visit.down.is_body_empty() => Some(0),
            None => content_length(&request.head.headers),
        };
        if request.may_ignore_body && length != Some(0) {
            request.set(CONNECTION, HeaderValue::from_static("close"));
        }
        visit.invite_body().await?;
        // The client may have left while the call waited its turn.
        if request.body.is_some() && visit.down.read_body_or_idle(true).now_or_never().is_some() {
            return Err(Failure::ClientGone);
        }
        if request.is_websocket || (request.body.is_none() && length != Some(0)) {
            stops.reloaded = Some(visit.gate.refusal_after_reload(&visit.subject));
        }
        permit.commit();
        upstream.send_head(request.head, &permit.clearance().call.url, length).await?;
        Ok(Self {
            visit,
            upstream,
            stops,
            client_has_more: request.body.is_none() && length != Some(0),
            pending: request.body.unwrap_or_default(),
            unread: length,
            upload_failed: false,
            sent: Sent::default(),
        })
    }

    /// Waits for one read of the reply. Meanwhile it uploads, and watches the stops and the client.
    async fn next<T>(
        &mut self,
        read: impl AsyncFn(&mut Reply) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        loop {
            if self.pending.is_empty() && !self.client_has_more && !self.upload_failed {
                self.upload_failed = self.upstream.end_upload().await.is_err();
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
                    let write = timeout(WRITE_TIMEOUT, self.upstream.send_some(&mut self.pending));
                    self.upload_failed = write.await.map_err(|_| stalled())?.is_err();
                }
            }
        }
    }

    async fn step<T>(
        &mut self,
        read: &impl AsyncFn(&mut Reply) -> Result<T, Failure>,
    ) -> Result<Step<T>, Failure> {
        let can_write = !self.pending.is_empty() && !self.upload_failed;
        let wants_more = self.pending.is_empty() && self.client_has_more && !self.upload_failed;
        let (writer, down) = (&mut self.upstream.writer, &mut *self.visit.down);
        let (is_h2, is_replying) = (writer.is_some(), self.sent.head);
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
                true => down.read_request_body().await,
                // With the body read, this only ever reports that the client has gone.
                false => down.read_body_or_idle(true).await,
            }
        };
        // An HTTP/1 write cannot be interrupted, so it goes last: a server that answers as it
        // reads must be read from before we block on it.
        tokio::select! {
            biased;
            reason = self.stops.fired(self.client_has_more, is_replying) => Err(reason.into()),
            outcome = write_h2, if can_write => outcome.map(Step::Wrote).map_err(|_| stalled()),
            piece = client, if wants_more || !self.client_has_more => {
                piece.map(Step::FromClient).map_err(|error| Failure::of_client(&error))
            }
            part = read(&mut self.upstream.reply) => part.map(Step::Reply),
            () = std::future::ready(()), if can_write && !is_h2 => Ok(Step::Write),
        }
    }

    async fn relay(
        &mut self,
        mut head: ResponseHeader,
        filter: &mut impl Filter,
    ) -> Result<Tail, Failure> {
        head.set_version(Version::HTTP_11);
        let mut left = content_length(&head.headers);
        if left.is_none() {
            head.remove_header(&CONTENT_LENGTH);
        }
        if self.upstream.is_done() {
            filter.end().await;
            let may_have_body =
                self.visit.head().method != "HEAD" && !matches!(head.status.as_u16(), 204 | 304);
            if may_have_body && !self.visit.down.is_http2() {
                head.set_content_length(0).map_err(|_| Failure::ClientGone)?;
            }
            return Ok(Tail::Head(head));
        }
        if left.is_none() && self.visit.head().version == Version::HTTP_11 {
            head.insert_header(TRANSFER_ENCODING, "chunked").map_err(|_| Failure::ClientGone)?;
        }
        if left.is_none() && !head.headers.contains_key(CONTENT_ENCODING) {
            self.sent.framing = Framing::of(&head.headers);
        }
        if left.is_none_or(|own| own > BRIEF) && self.stops.reloaded.is_none() {
            self.stops.reloaded = Some(self.visit.gate.refusal_after_reload(&self.visit.subject));
        }
        // Most short replies have come whole along with their head, and can leave with it.
        let is_short = left.is_some_and(|own| own <= BRIEF)
            && !self.client_has_more
            && self.upstream.upload_ended;
        let mut early =
            is_short.then(|| self.upstream.read().now_or_never()).flatten().transpose()?;
        if self.upstream.is_done()
            && let Some(Part::Body(body)) = early.take_if(|own| matches!(own, Part::Body(_)))
        {
            let Passed(body, cut) = filter.pass(body).await;
            cut.map_or(Ok(()), Err)?;
            let rest = filter.end().await;
            return Ok(Tail::Whole(
                head,
                if rest.is_empty() { body } else { [body, rest].concat().into() },
            ));
        }
        self.sent.head = true;
        write_head(self.visit.down, head, false).await.map_err(|_| Failure::ClientGone)?;

        let mut last = Bytes::new();
        loop {
            let part = match early.take() {
                Some(part) => part,
                None => self.next(async |reply| reply.read().await).await?,
            };
            let piece = match part {
                Part::Body(piece) => piece,
                Part::End(mut trailers) => {
                    trailers.iter_mut().for_each(|trailers| filter.trailers(trailers));
                    let rest = filter.end().await;
                    return Ok(Tail::Body(if rest.is_empty() { last } else { rest }, trailers));
                }
            };
            left = left.map(|left| left.saturating_sub(piece.len() as u64));
            match filter.pass(piece).await {
                // With its last byte the client would know that the reply is whole.
                Passed(piece, None) if left == Some(0) && last.is_empty() => last = piece,
                Passed(piece, cut) => {
                    self.send(piece).await?;
                    cut.map_or(Ok(()), Err)?;
                }
            }
        }
    }

    async fn collect(
        &mut self,
        mut head: ResponseHeader,
        filter: &mut impl Filter,
    ) -> Result<Tail, Failure> {
        let mut body = Vec::new();
        while let Part::Body(piece) = self.next(async |reply| reply.read().await).await? {
            let Passed(piece, cut) = filter.pass(piece).await;
            cut.map_or(Ok(()), Err)?;
            body.extend_from_slice(&piece);
            if body.len() > MAX_WHOLE_REPLY {
                let detail = format!(
                    "the gate must read this reply, and it is over {MAX_WHOLE_REPLY} bytes"
                );
                return Err(Code::ResponseTooLarge.because(detail).into());
            }
        }
        body.extend_from_slice(&filter.end().await);
        head.set_version(Version::HTTP_11);
        head.set_content_length(body.len()).map_err(|_| Failure::ClientGone)?;
        Ok(Tail::Whole(head, body.into()))
    }

    async fn send(&mut self, piece: Bytes) -> Result<(), Failure> {
        if let (Some(framing), false) = (self.sent.framing, piece.is_empty()) {
            self.sent.is_mid_event = !framing.ends_an_event(&piece);
        }
        self.visit.down.write_response_body(piece, false).await.map_err(|_| Failure::ClientGone)
    }

    fn switch(self, head: &ResponseHeader) -> Ending {
        let mut text =
            b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                .to_vec();
        head.header_to_h1_wire(&mut text);
        text.extend_from_slice(b"\r\n");
        let splice = self.upstream.into_socket().map(|server| {
            let mut splice = Splice::new(text, server, self.visit.subject.clone());
            splice.stops = std::mem::take(self.stops);
            Tail::Switch(Box::new(splice))
        });
        let outcome = splice.ok_or(Failure::Upstream("the server sent a 101 over HTTP/2".into()));
        Ending::new(outcome, self.sent)
    }
}
