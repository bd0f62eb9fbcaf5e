//! The listening sockets, and the order in which they close.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::BytesMut;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Gate;
use super::connection::{Connection, Lifecycle, Side};
use super::socket::Socket;
use super::tls::HANDSHAKE_TIMEOUT;
use crate::policy::Policy;

/// How long requests in flight get to finish. Kubernetes waits 30 s by default.
const DRAIN: Duration = Duration::from_secs(25);

pub struct Listeners {
    inbound: Option<TcpListener>,
    outbound: TcpListener,
    pub health: Option<TcpListener>,
}

fn bind(name: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| format!("listen.{name}: cannot listen on {address}"))
}

/// Gives each connection to `serve`, in a task of its own. It never returns.
pub async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream, SocketAddr) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    loop {
        match listener.accept().await {
            Ok((stream, client)) => {
                let _ = stream.set_nodelay(true);
                tokio::spawn(serve(stream, client));
            }
            Err(error) => {
                // Most often we are out of file descriptors, and trying at once would spin.
                tracing::warn!(event = "accept_failed", detail = error.to_string());
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Listeners {
    pub fn bind(policy: &Policy) -> anyhow::Result<Self> {
        let listen = &policy.listen;
        let inbound = policy.agent.upstream.as_ref().map(|_| bind("inbound", listen.inbound));
        Ok(Self {
            inbound: inbound.transpose()?,
            outbound: bind("outbound", listen.outbound)?,
            health: listen.health.map(|address| bind("health", address)).transpose()?,
        })
    }

    /// The inbound, outbound and health addresses, as they were bound.
    pub fn addresses(&self) -> [Option<SocketAddr>; 3] {
        let all = [self.inbound.as_ref(), Some(&self.outbound), self.health.as_ref()];
        all.map(|listener| listener?.local_addr().ok())
    }

    /// Serves until `stop`. Inbound requests then drain first, since answering them may take
    /// outbound calls.
    pub async fn serve(
        self,
        gate: Arc<Gate>,
        tls: Option<Arc<ServerConfig>>,
        stop: impl Future<Output = ()>,
    ) {
        let (inbound, outbound) = (Door::default(), Door::default());
        let (for_peers, for_agent) = (inbound.lifecycle(), outbound.lifecycle());
        let peers = self.inbound.zip(tls).map(|(listener, tls)| {
            let gate = gate.clone();
            tokio::spawn(accept(listener, move |stream, client| {
                serve_peer(gate.clone(), for_peers.clone(), tls.clone(), stream, client)
            }))
        });
        let agent = tokio::spawn(accept(self.outbound, move |stream, _| {
            let socket = Socket::new(stream, BytesMut::new());
            Connection::serve(gate.clone(), for_agent.clone(), Side::Proxy, socket)
        }));

        stop.await;
        tracing::info!(event = "draining");
        let drain = async {
            peers.inspect(|task| task.abort());
            inbound.close().await;
            agent.abort();
            outbound.close().await;
        };
        let _ = timeout(DRAIN, drain).await;
    }
}

async fn serve_peer(
    gate: Arc<Gate>,
    lifecycle: Lifecycle,
    tls: Arc<ServerConfig>,
    stream: TcpStream,
    client: SocketAddr,
) {
    let handshake = Socket::new(stream, BytesMut::new()).accept_tls(tls);
    match timeout(HANDSHAKE_TIMEOUT, handshake).await {
        Ok(Ok((socket, transport))) => {
            let client = client.ip().to_canonical();
            Connection::serve(gate, lifecycle, Side::Inbound { transport, client }, socket).await;
        }
        Ok(Err(error)) => {
            tracing::debug!(event = "tls_failed", %client, detail = error.to_string())
        }
        Err(_) => tracing::debug!(event = "tls_failed", %client, detail = "timed out"),
    }
}

/// One listener's side of a [`Lifecycle`].
#[derive(Default)]
struct Door {
    closing: watch::Sender<bool>,
    requests: tokio_util::task::TaskTracker,
}

impl Door {
    fn lifecycle(&self) -> Lifecycle {
        Lifecycle { closing: self.closing.subscribe(), requests: self.requests.clone() }
    }

    async fn close(&self) {
        self.closing.send_replace(true);
        self.requests.close();
        self.requests.wait().await;
    }
}
