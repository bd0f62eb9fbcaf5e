//! `/livez` and `/readyz`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ::http::StatusCode;
use tokio::net::TcpListener;

use super::http;
use crate::proxy::accept;

/// The gate is ready until `draining` is set.
pub async fn serve(listener: TcpListener, draining: Arc<AtomicBool>) {
    accept(listener, |stream, _| {
        let is_ready = !draining.load(Ordering::Relaxed);
        http::answer(stream, async move |request| match request.uri().path() {
            "/readyz" if !is_ready => http::text(StatusCode::SERVICE_UNAVAILABLE, "draining"),
            "/livez" | "/readyz" => http::text(StatusCode::OK, "ok"),
            _ => http::text(StatusCode::NOT_FOUND, "not found"),
        })
    })
    .await;
}
