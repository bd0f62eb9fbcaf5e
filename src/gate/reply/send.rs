//! Logs a failure, and tells the client of it in whatever way is still open.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use pingora_http::ResponseHeader;

use super::problem::{problem, refusal_reply};
use super::shape::shape_for_client;
use crate::decide::{Code, Refusal};
use crate::gate::context::RequestContext;
use crate::gate::next::Next;
use crate::net::{Downstream, Failure};
use crate::relay::Progress;
use crate::wire::model::{Api, error_event};
use crate::wire::target::content_length;

/// Answers a request of which no reply has been sent.
pub async fn fail(ctx: &mut RequestContext<'_>, failure: Failure) -> Next {
    ctx.client.room.shrink(0);
    ctx.info.log_failure("refuse", &failure);
    ctx.telemetry.note_failure(&failure);
    let (api, is_inbound) = (ctx.info.api, ctx.info.is_inbound());
    let (mut response, message) = match &failure {
        Failure::ClientGone => return Next::Close,
        // The other side of a negotiation must not learn where the limits lie.
        Failure::Refused(refusal) if refusal.code == Code::MandateExceeded && is_inbound => {
            let refusal = refusal.code.because("the agent's answer is outside its mandate");
            (refusal_reply(&refusal, None), refusal.to_string())
        }
        Failure::Refused(refusal) => (refusal_reply(refusal, api), refusal.to_string()),
        Failure::Upstream(detail) => {
            // Where the agent's server is, and why it failed, is not a peer's business.
            let detail = if is_inbound { "the agent did not answer" } else { detail };
            (problem(StatusCode::BAD_GATEWAY, failure.code(), detail, api), detail.to_owned())
        }
    };
    response = shape_for_client(ctx, response, &failure, &message).await;
    // After a request that we could not make sense of, the next one's start is uncertain.
    if matches!(&failure, Failure::Refused(refusal) if refusal.code == Code::Malformed) {
        ctx.client.session.set_keepalive(None);
    }
    if let Some(outcome) = &ctx.outcome {
        outcome.failure.get_or_init(|| failure);
    }
    respond(&mut ctx.client, response).await
}

/// Ends a reply that has begun so that it cannot pass for whole, and says why where its framing
/// allows.
pub async fn cut(ctx: &mut RequestContext<'_>, failure: &Failure, progress: Progress) -> Next {
    ctx.info.log_failure("cut", failure);
    ctx.telemetry.note_failure(failure);
    let (status, detail) = match failure {
        Failure::Refused(refusal) => (refusal.status, &*refusal.detail),
        Failure::Upstream(_) => (StatusCode::BAD_GATEWAY, "the server broke off"),
        Failure::ClientGone => return Next::Close,
    };
    if let Some(framing) = progress.open_framing() {
        let api = ctx.info.api.unwrap_or(Api::OpenAi);
        let event = error_event(framing, api, status.as_u16(), failure.code(), detail);
        let _ = ctx.client.session.write_response_body(event.into(), false).await;
    }
    if ctx.client.is_http2() {
        // A reset discards the frames that are still queued.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Next::Close
}

/// Refuses with a head alone, which no flow control can hold up.
pub async fn refuse_at_once(client: &mut Downstream<'_>, refusal: &Refusal) -> Next {
    send(client, refusal_reply(refusal, None).map(|_| Bytes::new()), true).await
}

/// A refusal as the last words on an HTTP/1 connection.
pub fn refusal_text(refusal: &Refusal) -> Vec<u8> {
    let (parts, body) = refusal_reply(refusal, None).into_parts();
    let (status, length) = (parts.status, body.len());
    let mut text =
        format!("HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n")
            .into_bytes();
    ResponseHeader::from(parts).header_to_h1_wire(&mut text);
    [&text[..], b"\r\n", &body].concat()
}

pub async fn respond(client: &mut Downstream<'_>, response: Response<Bytes>) -> Next {
    // An HTTP/2 stream without a length may stay open for as long as it has no reply.
    let is_open_ended = client.is_http2() && content_length(&client.head().headers).is_none();
    if !is_open_ended && !client.awaits_continue() {
        client.discard_body().await;
    }
    send(client, response, client.head().method == "HEAD").await
}

async fn send(client: &mut Downstream<'_>, response: Response<Bytes>, head_only: bool) -> Next {
    let (parts, body) = response.into_parts();
    let mut head = ResponseHeader::from(parts);
    let send = async {
        head.set_content_length(body.len())?;
        client.write_whole(head, if head_only { Bytes::new() } else { body }).await
    };
    send.await.map_or(Next::Close, |()| Next::KeepAlive)
}
