//! The end of a reply, which is held back so that the call can be settled first.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use pingora_http::ResponseHeader;

use super::headers::not_forwarded;
use super::json::unreadable;
use super::splice::Splice;
use super::stops::Stops;
use crate::decide::Refusal;
use crate::net::{Downstream, Failure, Lapse, Upstream};
use crate::wire::coding::Coding;
use crate::wire::framing::Framing;

/// The largest reply that is kept back whole.
pub(super) const MAX_BUFFERED_REPLY: usize = 16 << 20;

/// An exchange that is over for the server. The client has yet to learn that it is.
pub struct Relayed {
    pub(super) outcome: Result<Tail, Failure>,
    pub(super) progress: Progress,
    /// The server's side, if we stopped listening while it was still at work.
    pub unfinished: Option<Upstream>,
    /// Those that have not fired.
    pub stops: Stops,
    /// Why the request failed, if that was only for its connection's sake.
    pub lapse: Option<Lapse>,
}

/// The last of a whole reply.
pub(super) enum Tail {
    Head(ResponseHeader),
    Body(Bytes, Option<HeaderMap>),
    /// Of this one, nothing has been sent.
    Whole(ResponseHeader, Bytes),
    Upgrade(Box<Splice>),
}

/// How far the client has been served.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub(super) has_head: bool,
    pub(super) status: Option<StatusCode>,
    /// The stream's framing, if an event of ours can be added to it.
    pub(super) framing: Option<Framing>,
    pub(super) is_mid_event: bool,
}

impl Progress {
    /// The framing in which one more event can follow what has been sent.
    pub fn open_framing(self) -> Option<Framing> {
        self.framing.filter(|_| !self.is_mid_event)
    }
}

/// What came of giving the client the end of its reply.
pub enum Delivery {
    Whole,
    /// The server agreed to a WebSocket.
    Upgraded(Box<Splice>),
    /// Nothing has been sent, so an error can take the reply's place.
    Failed(Failure),
    /// Part of the reply has been sent, and the rest never will be.
    Cut(Failure, Progress),
    ClientGone,
}

impl From<Failure> for Relayed {
    fn from(failure: Failure) -> Self {
        let (progress, stops) = Default::default();
        Self { outcome: Err(failure), progress, unfinished: None, stops, lapse: None }
    }
}

impl Relayed {
    pub fn failure(&self) -> Option<&Failure> {
        self.outcome.as_ref().err()
    }

    /// The status and the decoded body of a reply that was buffered.
    pub fn buffered_reply(&self) -> Result<Option<(StatusCode, Bytes)>, Refusal> {
        let Ok(Tail::Whole(head, body)) = &self.outcome else { return Ok(None) };
        let coding = Coding::of(&head.headers).map_err(unreadable)?;
        let body = coding.decode(body.clone(), MAX_BUFFERED_REPLY).map_err(unreadable)?;
        Ok(Some((head.status, body)))
    }

    /// What the server answered, if it did.
    pub fn status(&self) -> Option<StatusCode> {
        self.progress.status
    }

    /// Whether the client got the reply's head.
    pub fn has_begun(&self) -> bool {
        self.progress.has_head
    }

    /// The WebSocket that the exchange has become, if it has.
    pub fn splice(&mut self) -> Option<&mut Splice> {
        match &mut self.outcome {
            Ok(Tail::Upgrade(splice)) => Some(splice),
            _ => None,
        }
    }

    /// Hangs up on a server that is still at work.
    pub fn abandon(&mut self) {
        if let Some(upstream) = self.unfinished.take() {
            upstream.abandon();
        }
    }

    /// Gives the client the end of its reply.
    pub async fn deliver(mut self, client: &mut Downstream<'_>) -> Delivery {
        self.abandon();
        let written = match self.outcome {
            Ok(Tail::Upgrade(splice)) => return Delivery::Upgraded(splice),
            Ok(Tail::Whole(head, body)) => client.write_whole(head, body).await,
            Ok(Tail::Head(head)) => client.write_head(head, true).await,
            Ok(Tail::Body(last, Some(mut trailers))) if client.is_http2() => {
                not_forwarded(&trailers).iter().for_each(|name| drop(trailers.remove(name)));
                match client.session.write_response_body(last, false).await {
                    Ok(()) => client.session.write_response_trailers(trailers).await,
                    error => error,
                }
            }
            Ok(Tail::Body(last, _)) => client.session.write_response_body(last, true).await,
            Err(failure) if self.progress.has_head => return Delivery::Cut(failure, self.progress),
            Err(failure) => return Delivery::Failed(failure),
        };
        if written.is_err() {
            return Delivery::ClientGone;
        }
        if !client.is_http2() {
            // The server may have answered before the client finished its body.
            client.discard_body().await;
        }
        Delivery::Whole
    }
}
