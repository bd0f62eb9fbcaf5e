//! `/livez` and `/readyz`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::l4::stream::Stream;
use pingora_http::ResponseHeader;
use tokio::net::{TcpListener, TcpStream};

use crate::proxy::accept;

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// The gate is ready until `draining` is set.
pub async fn serve(listener: TcpListener, draining: Arc<AtomicBool>) {
    accept(listener, |stream, _| {
        let is_ready = !draining.load(Ordering::Relaxed);
        async move {
            // A prober that has gone needs no answer.
            let _ = tokio::time::timeout(PROBE_TIMEOUT, answer(stream, is_ready)).await;
        }
    })
    .await;
}

async fn answer(stream: TcpStream, is_ready: bool) -> pingora_core::Result<()> {
    let mut session = ServerSession::new_http1(Box::new(Stream::from(stream)));
    if !session.read_request().await? {
        return Ok(());
    }
    let (status, body) = match session.req_header().uri.path() {
        "/readyz" if !is_ready => (503, "draining\n"),
        "/livez" | "/readyz" => (200, "ok\n"),
        _ => (404, "not found\n"),
    };
    let mut head = ResponseHeader::build(status, None)?;
    head.set_content_length(body.len())?;
    session.set_keepalive(None);
    session.write_response_header(Box::new(head)).await?;
    session.write_response_body(body.into(), true).await
}
