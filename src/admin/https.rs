//! The server of the injector and of the issuer.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use rustls::ServerConfig;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::http::{answer, text};
use crate::net::{Shares, Socket, Totals, raise_descriptor_limit, tls};
use crate::policy::Limits;
use crate::server;

const PORT: u16 = 9443;

/// A pod is sent SIGTERM while its Service still leads to it.
const LINGER: Duration = Duration::from_secs(5);

/// A request takes milliseconds, so a connection that is open for longer is idle.
const DRAIN: Duration = Duration::from_secs(2);

pub trait Site: Send + Sync + 'static {
    const MAX_BODY: usize;

    fn certificate(&self) -> Arc<ServerConfig>;

    fn reply(&self, request: &Request<Bytes>) -> impl Future<Output = Response<Bytes>> + Send;
}

/// Serves until it is told to stop. Without an `address`, it listens on all of them.
pub fn serve(address: Option<SocketAddr>, site: impl Site) -> Result<()> {
    raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(accept(address, Arc::new(site)))
}

async fn accept(address: Option<SocketAddr>, site: Arc<impl Site>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let address = address.unwrap_or((Ipv6Addr::UNSPECIFIED, PORT).into());
    // A node may have no IPv6.
    let fallback = (address.ip() == Ipv6Addr::UNSPECIFIED)
        .then_some((Ipv4Addr::UNSPECIFIED, address.port()).into());
    let choices = Vec::from_iter([address].into_iter().chain(fallback));
    let listener = (TcpListener::bind(&choices[..]).await)
        .with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!(event = "ready", listen = listener.local_addr()?.to_string());

    // Anyone in the cluster can connect, so the caller with the most connections makes way.
    let shares = Shares::new(Totals::under(&Limits::default()));
    shares.divide_among(Some(0));
    let open = TaskTracker::new();
    let serving = server::accept(listener, shares.strangers.clone(), |accepted| {
        open.track_future(serve_one(site.clone(), accepted.into_socket().0))
    });
    tokio::select! {
        () = serving => {}
        () = async { terminate.recv().await; sleep(LINGER).await } => {}
        _ = interrupt.recv() => {}
    }
    open.close();
    let _ = timeout(DRAIN, open.wait()).await;
    Ok(())
}

async fn serve_one<S: Site>(site: Arc<S>, stream: Socket) {
    let handshake = TlsAcceptor::from(site.certificate()).accept(stream);
    if let Ok(Ok(stream)) = timeout(tls::HANDSHAKE_TIMEOUT, handshake).await {
        let reply = move |request: Request<Bytes>| async move {
            match (request.method(), request.uri().path()) {
                (&Method::GET, "/livez" | "/readyz") => text(StatusCode::OK, "ok"),
                _ => site.reply(&request).await,
            }
        };
        answer(stream, S::MAX_BODY, reply).await;
    }
}
