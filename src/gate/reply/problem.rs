//! The documents that the gate answers with: its own, and RFC 9457's for errors.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::decide::{Code, Refusal};
use crate::relay::DENIED_HEADER;
use crate::wire::model::{Api, shape_error};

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
pub fn amend(response: &mut Response<Bytes>, change: impl FnOnce(&mut Value)) {
    let mut body = serde_json::from_slice(response.body()).unwrap_or_default();
    change(&mut body);
    *response.body_mut() = format!("{body}\n").into();
}

pub fn refusal_reply(refusal: &Refusal, api: Option<Api>) -> Response<Bytes> {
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
pub fn for_grpc(mut response: Response<Bytes>, message: &str) -> Response<Bytes> {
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
