//! A small HTTP/1.1 server for the gate's own ports: one whole request, one whole reply.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Request, Response, StatusCode};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;

use crate::gate::document;
use crate::net::{Io, Socket};
use tokio::io::AsyncReadExt;

const TIMEOUT: Duration = Duration::from_secs(30);

const MAX_HEAD: usize = 32 << 10;

pub fn text(status: StatusCode, line: &str) -> Response<Bytes> {
    document(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

pub fn json(status: StatusCode, body: &serde_json::Value) -> Response<Bytes> {
    document(status, "application/json", format!("{body}\n"))
}

/// Answers one request, and closes the connection.
pub async fn answer(
    stream: impl Io,
    max_body: usize,
    handle: impl AsyncFnOnce(Request<Bytes>) -> Response<Bytes>,
) {
    // Anyone can connect, so what one connection can make us hold must be small.
    let (from, to) = tokio::io::split(stream);
    let stream = tokio::io::join(from.take((MAX_HEAD + max_body) as u64), to);
    let mut session = ServerSession::new_http1(Box::new(Socket::new(stream, BytesMut::new())));
    // A client that has gone, or is too slow, needs no answer.
    let _ = tokio::time::timeout(TIMEOUT, async {
        let reply = match read(&mut session, max_body).await? {
            Some(request) => handle(request).await,
            None => text(StatusCode::PAYLOAD_TOO_LARGE, "the body is too large"),
        };
        write(&mut session, reply).await
    })
    .await;
    session.shutdown().await;
}

async fn read(
    session: &mut ServerSession,
    max_body: usize,
) -> pingora_core::Result<Option<Request<Bytes>>> {
    if !session.read_request().await? {
        return pingora_core::Error::err(pingora_core::ConnectionClosed);
    }
    let mut body = BytesMut::new();
    while let Some(piece) = session.read_request_body().await? {
        if body.len() + piece.len() > max_body {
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
