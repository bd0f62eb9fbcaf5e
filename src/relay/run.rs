//! One exchange from its start to its end, and what becomes of the server's connection.

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, StatusCode};

use super::exchange::{Exchange, Relay};
use super::relayed::{Progress, Relayed};
use super::replay::Replay;
use super::request::UpstreamRequest;
use crate::atn::url::Url;
use crate::net::Failure;
use crate::wire::target::content_length;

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
