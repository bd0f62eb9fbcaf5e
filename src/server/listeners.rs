//! The listening sockets, and the order in which they close.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::accept::{Accepted, accept, accept_until_closing, bind};
use super::fake_ips::FakeIps;
use super::shutdown::{Shutdown, ShutdownWatch};
use super::tunnel::{Entry, Interceptor};
use super::{connection, dns, transparent};
use crate::gate::{Caller, Core, Source};
use crate::net::tls::{Authority, HANDSHAKE_TIMEOUT};
use crate::policy::{Listen, Policy};

pub struct Listeners {
    inbound: Option<TcpListener>,
    http: Option<TcpListener>,
    agent_listeners: AgentListeners,
    pub health: Option<TcpListener>,
    pub admin: Option<TcpListener>,
}

/// The sockets that the agent's own traffic arrives on.
pub struct AgentListeners {
    pub proxy: TcpListener,
    pub transparent: Vec<TcpListener>,
    pub dns: Vec<UdpSocket>,
    /// Whether they are in a cell, whose network has no way out.
    pub is_sealed: bool,
}

impl AgentListeners {
    pub async fn bind(listen: &Listen) -> anyhow::Result<Self> {
        let mut side = Self {
            proxy: bind("outbound", listen.outbound)?,
            transparent: Vec::new(),
            dns: Vec::new(),
            is_sealed: false,
        };
        // Redirected IPv6 arrives on ::1. A machine without IPv6 has none to redirect.
        let twin = |v4: SocketAddr| {
            (v4.ip() == Ipv4Addr::LOCALHOST).then_some((Ipv6Addr::LOCALHOST, v4.port()).into())
        };
        if let Some(address) = listen.transparent {
            let first = bind("transparent", address)?;
            let second = twin(first.local_addr()?).and_then(|v6| bind("transparent", v6).ok());
            side.transparent.extend([first].into_iter().chain(second));
        }
        if let Some(address) = listen.dns {
            let first = UdpSocket::bind(address)
                .await
                .with_context(|| format!("listen.dns: cannot listen on {address}"))?;
            if let Some(v6) = twin(first.local_addr()?) {
                side.dns.extend(UdpSocket::bind::<SocketAddr>(v6).await);
            }
            side.dns.push(first);
        }
        Ok(side)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        [&self.proxy]
            .into_iter()
            .chain(&self.transparent)
            .filter_map(|listener| listener.local_addr().ok())
            .collect()
    }

    fn spawn(self, interceptor: Interceptor) -> JoinSet<()> {
        let (interceptor, fake_ips) =
            (Arc::new(interceptor), Arc::new(FakeIps::new(self.is_sealed)));
        let (mut tasks, share) = (JoinSet::new(), interceptor.core.shares.agent.clone());
        for socket in self.dns {
            tasks.spawn(dns::serve(interceptor.core.clone(), fake_ips.clone(), socket));
        }
        for listener in self.transparent {
            let (interceptor, fake_ips) = (interceptor.clone(), fake_ips.clone());
            tokio::spawn(accept_until_closing(
                listener,
                share.clone(),
                interceptor.shutdown.clone(),
                move |accepted| {
                    let (interceptor, fake_ips) = (interceptor.clone(), fake_ips.clone());
                    let in_flight = interceptor.shutdown.requests.token();
                    async move { transparent::serve(&interceptor, &fake_ips, accepted, in_flight).await }
                },
            ));
        }
        tasks.spawn(accept(self.proxy, share, move |accepted| {
            serve_agent(interceptor.clone(), accepted)
        }));
        tasks
    }
}

impl Listeners {
    pub fn bind(policy: &Policy, agent_listeners: AgentListeners) -> anyhow::Result<Self> {
        let listen = &policy.listen;
        let inbound = policy.serves_peers().then(|| bind("inbound", listen.inbound));
        Ok(Self {
            inbound: inbound.transpose()?,
            http: listen.http.map(|address| bind("http", address)).transpose()?,
            agent_listeners,
            health: listen.health.map(|address| bind("health", address)).transpose()?,
            admin: listen.admin.map(|address| bind("admin", address)).transpose()?,
        })
    }

    /// The inbound, outbound, health, admin and http addresses, as they were bound.
    pub fn addresses(&self) -> [Option<SocketAddr>; 5] {
        let all = [
            self.inbound.as_ref(),
            Some(&self.agent_listeners.proxy),
            self.health.as_ref(),
            self.admin.as_ref(),
            self.http.as_ref(),
        ];
        all.map(|listener| listener?.local_addr().ok())
    }

    /// Serves until `stop`, which says how long requests in flight then get to finish. Inbound
    /// ones drain first, since answering them may take outbound calls.
    pub async fn serve(
        self,
        core: Arc<Core>,
        authority: Authority,
        stop: impl Future<Output = Duration>,
    ) {
        let (inbound, outbound) = (Shutdown::default(), Shutdown::default());
        let peers = self.inbound.map(|listener| {
            let (core, shutdown) = (core.clone(), inbound.watch());
            tokio::spawn(accept(listener, core.shares.strangers.clone(), move |accepted| {
                serve_peer(core.clone(), shutdown.clone(), accepted)
            }))
        });
        let public = self.http.map(|listener| {
            let (core, shutdown) = (core.clone(), inbound.watch());
            tokio::spawn(accept(listener, core.shares.strangers.clone(), move |accepted| {
                serve_public(core.clone(), shutdown.clone(), accepted)
            }))
        });
        let mut agent =
            self.agent_listeners.spawn(Interceptor { core, authority, shutdown: outbound.watch() });

        let patience = stop.await;
        tracing::info!(event = "draining");
        let drain = async {
            peers.iter().chain(&public).for_each(|task| task.abort());
            inbound.drain().await;
            agent.abort_all();
            outbound.drain().await;
        };
        let _ = timeout(patience, drain).await;
    }
}

async fn serve_agent(interceptor: Arc<Interceptor>, accepted: Accepted) {
    let (core, shutdown) = (interceptor.core.clone(), interceptor.shutdown.clone());
    let (socket, seat) = accepted.into_socket();
    // Boxed apart, so that a tunnel does not keep the memory of the connection that opened it.
    let tunnel = Box::pin(connection::serve(core, shutdown, Source::Proxy, socket, seat)).await;
    if let Some(tunnel) = tunnel {
        Box::pin(interceptor.serve(tunnel, Entry::Connect)).await;
    }
}

async fn serve_public(core: Arc<Core>, shutdown: ShutdownWatch, accepted: Accepted) {
    let source = Source::Public(accepted.client.ip().to_canonical());
    let (socket, seat) = accepted.into_socket();
    Box::pin(connection::serve(core, shutdown, source, socket, seat)).await;
}

async fn serve_peer(core: Arc<Core>, shutdown: ShutdownWatch, accepted: Accepted) {
    let Some(tls) = core.latest().inbound_tls.clone() else { return };
    let (client, (socket, seat)) = (accepted.client, accepted.into_socket());
    match timeout(HANDSHAKE_TIMEOUT, socket.accept_tls(tls)).await {
        Ok(Ok((socket, tls))) => {
            let caller = Caller::new(client.ip().to_canonical(), tls);
            Box::pin(connection::serve(core, shutdown, Source::Inbound(caller), socket, seat))
                .await;
        }
        Ok(Err(error)) => {
            tracing::debug!(event = "tls_failed", %client, detail = error.to_string())
        }
        Err(_) => tracing::debug!(event = "tls_failed", %client, detail = "timed out"),
    }
}
