//! Gives an error the shape that the client's protocol expects, so that its SDK shows the reason.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::Value;
use tokio::time::timeout;

use super::problem::{amend, for_grpc};
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::gate::context::RequestContext;
use crate::net::{Downstream, Failure};
use crate::wire::rpc::{is_a2a_call, json_rpc_error, outline, shape_rest_error};
use crate::wire::target::{content_length, has_content_type, is_grpc};
use crate::wire::{Protocol, commerce};

pub async fn shape_for_client(
    ctx: &mut RequestContext<'_>,
    mut response: Response<Bytes>,
    failure: &Failure,
    message: &str,
) -> Response<Bytes> {
    if is_grpc(ctx.head()) {
        return for_grpc(response, message);
    }
    // A request may be refused before it is read, and then only its head says what it is.
    let shown = || commerce::recognise(ctx.head().uri.path(), &ctx.head().headers);
    if ctx.info.protocol.or_else(shown).is_some_and(Protocol::is_commerce) {
        for_negotiation(ctx, &mut response, failure);
    } else {
        for_rpc(ctx, &mut response).await;
    }
    response
}

fn for_negotiation(ctx: &RequestContext, response: &mut Response<Bytes>, failure: &Failure) {
    let code = match failure {
        Failure::Refused(Refusal { native: Some(code), .. }) => (*code).to_owned(),
        Failure::Refused(Refusal { code: Code::MandateExceeded, .. }) => "MANDATE_INVALID".into(),
        Failure::Refused(Refusal { code: Code::Malformed, .. }) => {
            commerce::Violation::INVALID.into()
        }
        _ => failure.code().to_uppercase(),
    };
    let request = ctx.info.call.as_ref().and_then(|call| call.rpc.as_ref()?.deal.as_ref());
    amend(response, |body| commerce::shape_error(body, &code, request, Time::now()));
}

/// Whatever refused it, a JSON-RPC request gets a JSON-RPC error, which is all that its client
/// would show.
async fn for_rpc(ctx: &mut RequestContext<'_>, response: &mut Response<Bytes>) {
    const MAX_SNIFFED: usize = 1 << 20;
    let RequestContext { client, info, old_stream, .. } = ctx;
    let headers = &client.head().headers;
    let is_small_json = has_content_type(headers, "application/json")
        && content_length(headers).is_some_and(|length| length <= MAX_SNIFFED as u64);
    if is_small_json && info.api.is_none() && !client.awaits_continue() {
        let _ = timeout(Downstream::DISCARD_FOR, client.read_body(MAX_SNIFFED)).await;
        client.room.shrink(0);
    }
    let rpc = info.call.as_ref().and_then(|call| call.rpc.as_ref());
    let request = client.body.as_ref().filter(|body| rpc.is_some() || body.len() <= MAX_SNIFFED);
    let request = request.map(|body| outline(body)).unwrap_or_default();
    let mut problem: Value = serde_json::from_slice(response.body()).unwrap_or_default();

    // A request may be refused before it is read, and then only its path says what it is.
    let path = info.call.as_ref().and_then(|call| call.url.path.segments()).unwrap_or_default();
    let looks_like_rest = path.last().is_some_and(|last| last.starts_with("message:"));
    if rpc.map_or(looks_like_rest && info.api.is_none(), |rpc| rpc.is_rest) {
        shape_rest_error(&mut problem, path.iter().any(|segment| segment == "v1"));
        *response.body_mut() = problem.to_string().into();
    } else if let Some(error) = json_rpc_error(&request, &problem) {
        *response.body_mut() = error.to_string().into();
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        // A2A's clients read no body under an error status. A peer's gate needs its 401.
        let is_a2a = rpc.map_or(is_a2a_call(&request), |rpc| rpc.protocol == Protocol::A2a);
        let event = || format!("event: message\ndata: {error}\n\n").into();
        match old_stream {
            _ if response.status() == StatusCode::UNAUTHORIZED => {}
            _ if is_a2a => *response.status_mut() = StatusCode::OK,
            // Its client reads answers only on its stream, and may give that up on an error status.
            Some(stream) if stream.events.try_send(event()).is_ok() => {
                *response.status_mut() = StatusCode::ACCEPTED
            }
            _ => {}
        }
    }
}
