//! The end of a reply, which is held back until the books are closed.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use pingora_http::ResponseHeader;

use super::headers::not_forwarded;
use super::{MAX_WHOLE_REPLY, Splice, Upstream, write_head};
use crate::decide::{Code, Refusal};
use crate::proxy::reply::UPSTREAM_FAILED;
use crate::proxy::visit::{After, Failure, Visit};
use crate::wire::coding::Coding;
use crate::wire::framing::Framing;
use crate::wire::model::{Api, error_event};

/// An exchange that is over for the server. The client has yet to learn that it is.
pub struct Ending {
    pub(super) outcome: Result<Tail, Failure>,
    sent: Sent,
    /// The server's side, if we stopped listening while it was still at work.
    pub unfinished: Option<Upstream>,
}

/// The last of a whole reply.
pub(super) enum Tail {
    Head(ResponseHeader),
    Body(Bytes, Option<HeaderMap>),
    /// Of this one, nothing has been sent.
    Whole(ResponseHeader, Bytes),
    Switch(Box<Splice>),
}

/// How far the client has been served.
#[derive(Default)]
pub(super) struct Sent {
    pub head: bool,
    /// The stream's framing, if an event of ours can be added to it.
    pub framing: Option<Framing>,
    pub is_mid_event: bool,
}

impl From<Failure> for Ending {
    fn from(failure: Failure) -> Self {
        Self::new(Err(failure), Sent::default())
    }
}

impl Ending {
    pub(super) fn new(outcome: Result<Tail, Failure>, sent: Sent) -> Self {
        Self { outcome, sent, unfinished: None }
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.outcome.as_ref().err()
    }

    /// The status and the decoded body of a reply that was read whole.
    pub fn whole_reply(&self) -> Result<Option<(StatusCode, Bytes)>, Refusal> {
        let Ok(Tail::Whole(head, body)) = &self.outcome else { return Ok(None) };
        let decode = |coding: Coding| {
            coding.decode(body.clone(), MAX_WHOLE_REPLY).map_err(|error| error.to_string())
        };
        let body = Coding::of(&head.headers).and_then(decode).map_err(|why| {
            Code::ResponseTooLarge
                .because(format!("the gate must read this reply, and cannot: {why}"))
        })?;
        Ok(Some((head.status, body)))
    }

    /// Whether the client got the reply's head.
    pub fn has_begun(&self) -> bool {
        self.sent.head
    }

    /// The WebSocket that the exchange has become, if it has.
    pub fn splice(&mut self) -> Option<&mut Splice> {
        match &mut self.outcome {
            Ok(Tail::Switch(splice)) => Some(splice),
            _ => None,
        }
    }

    /// Hangs up on a server that is still at work.
    pub fn abandon(&mut self) {
        if let Some(upstream) = self.unfinished.take() {
            upstream.abandon();
        }
    }

    /// Gives the client the end of its reply. A failure comes back if none of it has been sent.
    pub async fn deliver(mut self, visit: &mut Visit<'_>) -> Result<After, Failure> {
        self.abandon();
        let down = &mut *visit.down;
        let written = match self.outcome {
            Ok(Tail::Switch(splice)) => return Ok(After::Splice(splice)),
            Ok(Tail::Whole(head, body)) => visit.write_whole(head, body).await,
            Ok(Tail::Head(head)) => write_head(down, head, true).await,
            Ok(Tail::Body(last, Some(mut trailers))) if down.is_http2() => {
                not_forwarded(&trailers).iter().for_each(|name| drop(trailers.remove(name)));
                match down.write_response_body(last, false).await {
                    Ok(()) => down.write_response_trailers(trailers).await,
                    error => error,
                }
            }
            Ok(Tail::Body(last, _)) => down.write_response_body(last, true).await,
            Err(failure) if self.sent.head => return Ok(cut(visit, &self.sent, &failure).await),
            Err(failure) => return Err(failure),
        };
        if written.is_ok() && !visit.down.is_http2() {
            // The server may have answered before the client finished its body.
            visit.discard_body().await;
        }
        Ok(written.map_or(After::Close, |()| After::KeepAlive))
    }
}

/// Ends a reply so that it cannot pass for whole, and says why where its framing allows.
async fn cut(visit: &mut Visit<'_>, sent: &Sent, failure: &Failure) -> After {
    visit.subject.log_failure("cut", failure);
    visit.note_failure(failure);
    let (status, code, detail) = match failure {
        Failure::Refused(refusal) => (refusal.status, refusal.code.as_str(), &*refusal.detail),
        Failure::Upstream(_) => (StatusCode::BAD_GATEWAY, UPSTREAM_FAILED, "the server broke off"),
        Failure::ClientGone => return After::Close,
    };
    if let (Some(framing), false) = (sent.framing, sent.is_mid_event) {
        let event = error_event(
            framing,
            visit.subject.api.unwrap_or(Api::OpenAi),
            status.as_u16(),
            code,
            detail,
        );
        let _ = visit.down.write_response_body(event.into(), false).await;
    }
    if visit.down.is_http2() {
        // A reset discards the frames that are still queued.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    After::Close
}
