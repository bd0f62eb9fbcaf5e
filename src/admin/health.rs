//! The port that needs no token: `/livez`, `/readyz`, `/metrics` and the agent's probes.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ::http::{Request, Response, StatusCode};
use bytes::Bytes;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use super::http::{self, text};
use super::probes::Probes;
use crate::gate::{Core, document};
use crate::server::accept;

pub struct Health {
    pub core: Arc<Core>,
    pub metrics: Registry,
    pub probes: Probes,
    pub is_draining: AtomicBool,
    pub is_unfenced: AtomicBool,
}

impl Health {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        accept(listener, self.core.shares.health.clone(), |accepted| {
            let (health, local) =
                (self.clone(), accepted.stream.local_addr().ok().map(|address| address.ip()));
            http::answer(accepted.into_socket().0, 0, move |request: Request<Bytes>| async move {
                health.answer(request.uri().path(), local).await
            })
        })
        .await;
    }

    async fn answer(&self, path: &str, local: Option<IpAddr>) -> Response<Bytes> {
        let unavailable = |why| text(StatusCode::SERVICE_UNAVAILABLE, why);
        if let Some(reply) = self.probes.answer(path, local).await {
            return reply;
        }
        match path {
            "/readyz" if self.is_draining.load(Ordering::Relaxed) => unavailable("draining"),
            "/readyz" if self.is_unfenced.load(Ordering::Relaxed) => {
                unavailable("the fence is gone")
            }
            "/readyz" if self.core.journal.check().is_err() => {
                unavailable("the audit log cannot be written")
            }
            "/livez" | "/readyz" => text(StatusCode::OK, "ok"),
            "/metrics" => match TextEncoder.encode_to_string(&self.metrics.gather()) {
                Ok(page) => document(StatusCode::OK, TEXT_FORMAT, page),
                Err(_) => unavailable("no metrics"),
            },
            _ => text(StatusCode::NOT_FOUND, "not found"),
        }
    }
}
