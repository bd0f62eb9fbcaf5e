//! The replies that the gate writes itself. This is the one place where errors become HTTP.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pingora_http::ResponseHeader;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::pump::DENIED_HEADER;
use super::visit::{After, Failure, Visit};
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::wire::commerce;
use crate::wire::model::{Api, shape_error};
use crate::wire::rpc::{Protocol, is_a2a_call, json_rpc_error, shape_rest_error};
use crate::wire::target::{content_length, has_content_type, is_grpc};

/// How long we read on a body that we will not use. Closing on unread data would reset the
/// connection, and the client would see that in place of our reply.
const DISCARD_FOR: Duration = Duration::from_secs(5);

pub const UPSTREAM_FAILED: &str = "upstream_failed";

pub fn document(status: StatusCode, content_type: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
    response
}

/// RFC 9457, and beside it the error shape that the API's SDKs show.
pub fn problem(
    status: StatusCode,
    code: &'static str,
    detail: &str,
    api: Option<Api>,
) -> Response<Bytes> {
    let mut body = json!({
        "type": format!("urn:atn-gate:problem:{code}"),
        "title": code.replace('_', " "),
        "status": status.as_u16(),
        "code": code,
        "detail": detail,
    });
    if let Some(api) = api {
        shape_error(&mut body, api, status.as_u16(), code, detail);
    }
    let mut response = document(status, "application/problem+json", format!("{body}\n"));
    if api == Some(Api::Bedrock) {
        response.headers_mut().insert("x-amzn-errortype", HeaderValue::from_static(code));
    }
    response
}

/// Changes the JSON body of one of our own replies.
fn amend(response: &mut Response<Bytes>, change: impl FnOnce(&mut Value)) {
    let mut body = serde_json::from_slice(response.body()).unwrap_or_default();
    change(&mut body);
    *response.body_mut() = format!("{body}\n").into();
}

fn refusal_reply(refusal: &Refusal, api: Option<Api>) -> Response<Bytes> {
    let code = refusal.code.as_str();
    let mut response = problem(refusal.status, code, &refusal.detail, api);
    if let Some(id) = &refusal.approval {
        amend(&mut response, |body| body["approval_id"] = json!(id));
    }
    let headers = response.headers_mut();
    headers.insert(DENIED_HEADER, HeaderValue::from_static(code));
    match refusal.retry_after {
        Some(wait) => {
            headers.insert(RETRY_AFTER, (wait.as_millis().div_ceil(1000).max(1) as u64).into())
        }
        None => headers.insert("x-should-retry", HeaderValue::from_static("false")),
    };
    if refusal.code == Code::SessionRequired {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("ATN"));
    }
    response
}

/// A gRPC client reads no body in an error, only its status and message.
fn for_grpc(mut response: Response<Bytes>, message: &str) -> Response<Bytes> {
    let status: u16 = match response.status().as_u16() {
        400 => 3,
        403 => 7,
        402 | 413 | 429 => 8,
        401 => 16,
        _ => 14,
    };
    let message = utf8_percent_encode(message, NON_ALPHANUMERIC).to_string();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", status.into());
    headers.extend(
        message.try_into().ok().map(|value| (http::HeaderName::from_static("grpc-message"), value)),
    );
    response.map(|_| Bytes::new())
}

impl Visit<'_> {
    /// Answers a request of which no reply has been sent.
    pub async fn fail(&mut self, failure: Failure) -> After {
        self.subject.log_failure("refuse", &failure);
        self.note_failure(&failure);
        let (mut response, message) = match &failure {
            Failure::ClientGone => return After::Close,
            // The other side of a negotiation must not learn where the limits lie.
            Failure::Refused(refusal)
                if refusal.code == Code::MandateExceeded && self.subject.is_inbound =>
            {
                let refusal = refusal.code.because("the agent's answer is outside its mandate");
                (refusal_reply(&refusal, None), refusal.to_string())
            }
            Failure::Refused(refusal) => {
                (refusal_reply(refusal, self.subject.api), refusal.to_string())
            }
            Failure::Upstream(detail) => {
                // Where the agent's server is, and why it failed, is not a peer's business.
                let detail =
                    if self.subject.is_inbound { "the agent did not answer" } else { detail };
                (
                    problem(StatusCode::BAD_GATEWAY, UPSTREAM_FAILED, detail, self.subject.api),
                    detail.to_owned(),
                )
            }
        };
        if is_grpc(self.head()) {
            response = for_grpc(response, &message);
        } else if self.is_negotiation() {
            self.shape_for_negotiation(&mut response, &failure);
        } else {
            self.shape_for_rpc(&mut response).await;
        }
        // After a request that we could not make sense of, the next one's start is uncertain.
        if matches!(&failure, Failure::Refused(refusal) if refusal.code == Code::Malformed) {
            self.down.set_keepalive(None);
        }
        self.respond(response).await
    }

    /// A request may be refused before it is read, and then only its head says what it is.
    fn is_negotiation(&self) -> bool {
        let shown = || commerce::recognise(self.head().uri.path(), &self.head().headers);
        self.subject.protocol.or_else(shown).is_some_and(Protocol::is_commerce)
    }

    fn shape_for_negotiation(&self, response: &mut Response<Bytes>, failure: &Failure) {
        let code = match failure {
            Failure::Refused(Refusal { native: Some(code), .. }) => (*code).to_owned(),
            Failure::Refused(Refusal { code: Code::MandateExceeded, .. }) => {
                "MANDATE_INVALID".into()
            }
            Failure::Refused(Refusal { code: Code::Malformed, .. }) => {
                commerce::Violation::INVALID.into()
            }
            Failure::Refused(refusal) => refusal.code.as_str().to_uppercase(),
            _ => UPSTREAM_FAILED.to_uppercase(),
        };
        let request = self.subject.call.as_ref().and_then(|call| call.rpc.as_ref()?.deal.as_ref());
        amend(response, |body| commerce::shape_error(body, &code, request, Time::now()));
    }

    /// Whatever refused it, a JSON-RPC request gets a JSON-RPC error, which is all that its
    /// client would show.
    async fn shape_for_rpc(&mut self, response: &mut Response<Bytes>) {
        const MAX_SNIFFED: usize = 1 << 20;
        let headers = &self.head().headers;
        let is_small_json = has_content_type(headers, "application/json")
            && content_length(headers).is_some_and(|length| length <= MAX_SNIFFED as u64);
        if is_small_json && self.subject.api.is_none() && !self.awaits_continue() {
            let _ = timeout(DISCARD_FOR, self.read_body(MAX_SNIFFED)).await;
        }
        let rpc = self.subject.call.as_ref().and_then(|call| call.rpc.as_ref());
        let request = self.body.as_ref().filter(|body| rpc.is_some() || body.len() <= MAX_SNIFFED);
        let request: Value =
            request.and_then(|body| serde_json::from_slice(body).ok()).unwrap_or_default();
        let mut problem: Value = serde_json::from_slice(response.body()).unwrap_or_default();

        // A request may be refused before it is read, and then only its path says what it is.
        let call = self.subject.call.as_ref();
        let path = call.and_then(|call| call.url.path.segments()).unwrap_or_default();
        let looks_like_rest = path.last().is_some_and(|last| last.starts_with("message:"));
        if rpc.map_or(looks_like_rest && self.subject.api.is_none(), |rpc| rpc.is_rest) {
            shape_rest_error(&mut problem, path.iter().any(|segment| segment == "v1"));
            *response.body_mut() = problem.to_string().into();
        } else if let Some(error) = json_rpc_error(&request, &problem) {
            *response.body_mut() = error.to_string().into();
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            // A2A's clients read no body under an error status. A peer's gate needs its 401.
            let is_a2a = rpc.map_or(is_a2a_call(&request), |rpc| rpc.protocol == Protocol::A2a);
            if is_a2a && response.status() != StatusCode::UNAUTHORIZED {
                *response.status_mut() = StatusCode::OK;
            }
        }
    }

    /// Answers bytes that are not a request.
    pub async fn refuse_unreadable(&mut self, refusal: &Refusal) -> After {
        self.subject.log_refusal("refuse", refusal);
        self.send(refusal_reply(refusal, None), false).await;
        After::Close
    }

    pub async fn respond(&mut self, response: Response<Bytes>) -> After {
        // An HTTP/2 stream without a length may stay open for as long as it has no reply.
        let is_open_ended = self.down.is_http2() && content_length(&self.head().headers).is_none();
        if !is_open_ended && !self.awaits_continue() {
            self.discard_body().await;
        }
        self.send(response, self.head().method == "HEAD").await
    }

    pub async fn discard_body(&mut self) {
        if !self.down.is_body_done() {
            let _ = timeout(DISCARD_FOR, self.down.drain_request_body()).await;
        }
    }

    async fn send(&mut self, response: Response<Bytes>, head_only: bool) -> After {
        let (parts, body) = response.into_parts();
        let mut head = ResponseHeader::from(parts);
        let send = async {
            head.set_content_length(body.len())?;
            self.write_whole(head, if head_only { Bytes::new() } else { body }).await
        };
        send.await.map_or(After::Close, |()| After::KeepAlive)
    }
}
