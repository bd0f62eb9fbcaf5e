//! The listening sockets, and the order in which they close.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::BytesMut;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::{Connection, Lifecycle, Side};
use super::socket::Socket;
use super::tls::HANDSHAKE_TIMEOUT;
use super::{Core, transparent};
use crate::policy::{Listen, Policy};

pub struct Listeners {
    inbound: Option<TcpListener>,
    agent_side: AgentSide,
    pub health: Option<TcpListener>,
    pub admin: Option<TcpListener>,
}

/// The sockets that the agent's own traffic arrives on.
pub struct AgentSide {
    pub proxy: TcpListener,
    pub transparent: Vec<TcpListener>,
    pub dns: Vec<UdpSocket>,
}

impl AgentSide {
    pub async fn bind(listen: &Listen) -> anyhow::Result<Self> {
        let mut side = Self {
            proxy: bind("outbound", listen.outbound)?,
            transparent: Vec::new(),
            dns: Vec::new(),
        };
        // Redirected IPv6 arrives on ::1. A machine without IPv6 has none to redirect.
        let twin = |own: SocketAddr| {
            (own.ip() == Ipv4Addr::LOCALHOST).then_some((Ipv6Addr::LOCALHOST, own.port()).into())
        };
        if let Some(address) = listen.transparent {
            let first = bind("transparent", address)?;
            let second = twin(first.local_addr()?).and_then(|own| bind("transparent", own).ok());
            side.transparent.extend([first].into_iter().chain(second));
        }
        if let Some(address) = listen.dns {
            let first = UdpSocket::bind(address)
                .await
                .with_context(|| format!("listen.dns: cannot listen on {address}"))?;
            if let Some(own) = twin(first.local_addr()?) {
                side.dns.extend(UdpSocket::bind::<SocketAddr>(own).await);
            }
            side.dns.push(first);
        }
        Ok(side)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        [&self.proxy]
            .into_iter()
            .chain(&self.transparent)
            .filter_map(|own| own.local_addr().ok())
            .collect()
    }
}

pub fn bind(name: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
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
    pub fn bind(policy: &Policy, agent_side: AgentSide) -> anyhow::Result<Self> {
        let listen = &policy.listen;
        let inbound = policy.agent.upstream.as_ref().map(|_| bind("inbound", listen.inbound));
        Ok(Self {
            inbound: inbound.transpose()?,
            agent_side,
            health: listen.health.map(|address| bind("health", address)).transpose()?,
            admin: listen.admin.map(|address| bind("admin", address)).transpose()?,
        })
    }

    /// The inbound, outbound, health and admin addresses, as they were bound.
    pub fn addresses(&self) -> [Option<SocketAddr>; 4] {
        let all = [
            self.inbound.as_ref(),
            Some(&self.agent_side.proxy),
            self.health.as_ref(),
            self.admin.as_ref(),
        ];
        all.map(|listener| listener?.local_addr().ok())
    }

    /// Serves until `stop`, which says how long requests in flight then get to finish. Inbound
    /// ones drain first, since answering them may take outbound calls.
    pub async fn serve(self, core: Arc<Core>, stop: impl Future<Output = Duration>) {
        let (inbound, outbound) = (Door::default(), Door::default());
        let (for_peers, for_agent) = (inbound.lifecycle(), outbound.lifecycle());
        let peers = self.inbound.map(|listener| {
            let core = core.clone();
            tokio::spawn(accept(listener, move |stream, client| {
                serve_peer(core.clone(), for_peers.clone(), stream, client)
            }))
        });
        let mut agent = JoinSet::new();
        for socket in self.agent_side.dns {
            agent.spawn(transparent::serve_dns(core.clone(), socket));
        }
        for listener in self.agent_side.transparent {
            let (core, lifecycle) = (core.clone(), for_agent.clone());
            agent.spawn(accept(listener, move |stream, _| {
                transparent::serve(core.latest(), lifecycle.clone(), stream)
            }));
        }
        agent.spawn(accept(self.agent_side.proxy, move |stream, _| {
            let socket = Socket::new(stream, BytesMut::new());
            Connection::serve(core.clone(), for_agent.clone(), Side::Proxy, socket)
        }));

        let patience = stop.await;
        tracing::info!(event = "draining");
        let drain = async {
            peers.inspect(|task| task.abort());
            inbound.close().await;
            agent.abort_all();
            outbound.close().await;
        };
        let _ = timeout(patience, drain).await;
    }
}

async fn serve_peer(core: Arc<Core>, lifecycle: Lifecycle, stream: TcpStream, client: SocketAddr) {
    let Some(tls) = core.latest().inbound_tls.clone() else { return };
    let handshake = Socket::new(stream, BytesMut::new()).accept_tls(tls);
    match timeout(HANDSHAKE_TIMEOUT, handshake).await {
        Ok(Ok((socket, channel))) => {
            let client = client.ip().to_canonical();
            Connection::serve(core, lifecycle, Side::Inbound { channel, client }, socket).await;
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
