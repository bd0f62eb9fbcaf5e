//! A small HTTP/1.1 server for the gate's own ports: one whole request, one whole reply.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Request, Response, StatusCode};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;

use crate::proxy::{Io, Socket, document};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Kubernetes allows an object 3 MiB, and a review holds two.
const MAX_BODY: usize = 8 << 20;

pub fn text(status: StatusCode, line: &str) -> Response<Bytes> {
    document(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

pub fn json(status: StatusCode, body: &serde_json::Value) -> Response<Bytes> {
    document(status, "application/json", format!("{body}\n"))
}

/// Answers one request, and closes the connection.
pub async fn answer(stream: impl Io, handle: impl AsyncFnOnce(Request<Bytes>) -> Response<Bytes>) {
    let mut session = ServerSession::new_http1(Box::new(Socket::new(stream, BytesMut::new())));
    // A client that has gone, or is too slow, needs no answer.
    let _ = tokio::time::timeout(TIMEOUT, async {
        let reply = match read(&mut session).await? {
            Some(request) => handle(request).await,
            None => text(StatusCode::PAYLOAD_TOO_LARGE, "the body is too large"),
        };
        write(&mut session, reply).await
    })
    .await;
    session.shutdown().await;
}

async fn read(session: &mut ServerSession) -> pingora_core::Result<Option<Request<Bytes>>> {
    if !session.read_request().await? {
        return pingora_core::Error::err(pingora_core::ConnectionClosed);
    }
    let mut body = BytesMut::new();
    while let Some(piece) = session.read_request_body().await? {
        if body.len() + piece.len() > MAX_BODY {
            return Ok(None);
        }
        body.extend_from_slice(&piece);
    }
    Ok(Some(Request::from_parts(session.req_header().as_owned_parts(), body.freeze())))
}

async fn write(session: &mut ServerSession, reply: Response<Bytes>) -> pingora_core::Result<()> {
    let (parts, body) = reply.into_parts();
    let mut head = ResponseHeader::from(parts);
    head.set_content_length(body.len())?;
    session.set_keepalive(None);
    session.write_response_header(Box::new(head)).await?;
    session.write_response_body(body, true).await
}
