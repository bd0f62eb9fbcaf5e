//! Resolves a permit's host, guards each address, and connects to one that passed.

use std::borrow::Cow;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pingora_core::connectors::L4Connect;
use pingora_core::protocols::ALPN;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::protocols::http::v1::client::HttpSession as Http1Session;
use pingora_core::upstreams::peer::HttpPeer;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::connectors::Connectors;
use super::failure::Failure;
use super::names::Names;
use super::pool::{Key, Pool, Via};
use super::proxy_tunnel::TunnelConnector;
use super::race::race;
use super::socket::Socket;
use super::tls::roots;
use super::upstream::{PoolSlot, STREAM_WINDOW, Upstream};
use super::upstream_proxy::{UpstreamProxies, UpstreamProxy};
use crate::atn::url::{Destination, Host, Origin, Scheme};
use crate::cache::Cache;
use crate::decide::{Code, Kind};
use crate::policy::Policy;
use crate::store::Permit;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const STREAMS_PER_CONNECTION: u32 = 100;

pub struct Dialer {
    policy: Arc<Policy>,
    public: Connectors,
    /// A pool for each trust entry with a `ca`, so that no connection crosses a trust domain.
    pinned: Vec<(Destination, Connectors)>,
    idle: Arc<Pool>,
    pub names: Names,
    /// The address that last answered, for an origin whose first did not.
    answered: Cache<Origin, SocketAddr>,
    options: DialOptions,
}

/// Where the gate stands in the network.
#[derive(Clone, Default)]
pub struct DialOptions {
    pub own_listeners: Vec<SocketAddr>,
    pub proxies: UpstreamProxies,
    /// Connects to a confined agent's own server, which is in another network namespace.
    pub to_agent: Option<Arc<dyn L4Connect + Send + Sync>>,
}

/// The addresses of a permit's host that may be dialled.
pub struct Route<'a> {
    /// As the server is to see it.
    origin: Cow<'a, Origin>,
    /// Under a proxy, these are the proxy's.
    addresses: Vec<SocketAddr>,
    proxy: Option<UpstreamProxy>,
    is_to_agent: bool,
    is_to_peer: bool,
}

impl Dialer {
    /// `roots` verify every server but those whose trust entry has a `ca`.
    pub fn new(
        policy: Arc<Policy>,
        roots: &[CertificateDer],
        options: DialOptions,
        scratch: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        let mut pinned = Vec::new();
        for (origin, roots) in roots::pinned(&policy)? {
            pinned.push((origin, Connectors::new(&policy, &roots, scratch)?));
        }
        Ok(Arc::new(Self {
            public: Connectors::new(&policy, roots, scratch)?,
            names: Names::new(policy.clone()),
            answered: Cache::new(4096),
            idle: Pool::new(),
            policy,
            pinned,
            options,
        }))
    }

    /// The addresses that are judged here are the ones that get dialled, so a name cannot change
    /// its answer in between.
    pub async fn route<'a>(&self, permit: &'a Permit<'_>) -> Result<Route<'a>, Failure> {
        let clearance = permit.clearance();
        let origin = &clearance.call.url.origin;
        let mut addresses = Vec::new();
        let mut refusal = None;
        let is_to_agent = clearance.kind == Kind::Agent && self.options.to_agent.is_some();
        // A secret in the clear may go to loopback, but not by way of a proxy.
        let is_on_this_host = match &origin.host {
            Host::Name(name) => &**name == "localhost",
            Host::Ip(ip) => ip.is_loopback() && clearance.kind == Kind::Model,
        };
        let is_in_cluster = matches!((&self.policy.services, &origin.host),
            (Some(services), Host::Name(name)) if services.is_full(name));
        let is_direct = is_on_this_host
            || is_in_cluster
            || matches!(clearance.kind, Kind::Agent | Kind::Internal)
            || (clearance.secret.is_some() && origin.scheme == Scheme::Http);
        let proxy = self.options.proxies.for_origin(origin).filter(|_| !is_direct).cloned();
        // Behind a proxy, outside names often resolve only there.
        let found = match clearance.kind {
            Kind::Peer | Kind::Agent if self.policy.services.is_some() => {
                boxed!(self.names.resolve_own(&origin.host)).await
            }
            _ => self.names.resolve(&origin.host).await,
        };
        let found = found.or_else(|failure| proxy.as_ref().map(|_| [].into()).ok_or(failure))?;
        for &ip in found.iter() {
            let address = SocketAddr::new(ip.to_canonical(), origin.port);
            if !is_to_agent && self.is_own(address) {
                return Err(Code::PrivateAddress
                    .because(format!("{origin} is the gate itself"))
                    .into());
            }
            match clearance.check_address(ip) {
                Ok(()) => addresses.push(address),
                Err(why) => refusal = Some(why),
            }
        }
        // A proxy chooses the address itself, so every one must pass.
        if let Some(refusal) = refusal.filter(|_| addresses.is_empty() || proxy.is_some()) {
            return Err(refusal.into());
        }
        if let Some(UpstreamProxy { origin, .. }) = &proxy {
            addresses = boxed!(self.names.resolve_own(&origin.host))
                .await?
                .iter()
                .map(|&ip| (ip, origin.port).into())
                .collect();
        }
        let is_to_peer = clearance.kind == Kind::Peer
            && (self.policy.peers.origin_for(origin).is_some()
                || self.policy.anchors.iter().any(|anchor| anchor.origin.spans(origin)));
        let origin = match clearance.call.url_as_sent() {
            Cow::Borrowed(url) => Cow::Borrowed(&url.origin),
            Cow::Owned(url) => Cow::Owned(url.origin),
        };
        Ok(Route { origin, addresses, proxy, is_to_agent, is_to_peer })
    }

    fn is_own(&self, address: SocketAddr) -> bool {
        // Only an address of this machine can be bound.
        let is_local = || address.ip().is_loopback() || UdpSocket::bind((address.ip(), 0)).is_ok();
        self.options.own_listeners.iter().any(|listener| {
            listener.port() == address.port()
                && (listener.ip().to_canonical() == address.ip()
                    || (listener.ip().is_unspecified() && is_local()))
        })
    }

    pub async fn http(
        &self,
        route: Route<'_>,
        versions: ALPN,
        upgrades: bool,
    ) -> Result<Upstream, Failure> {
        // Many proxies take plain HTTP only as a request, and not as a tunnel.
        let is_plain = route.origin.scheme == Scheme::Http && versions == ALPN::H1 && !upgrades;
        let via = match &route.proxy {
            _ if route.is_to_agent => Via::Cell,
            Some(proxy) if is_plain && proxy.speaks_http() => Via::Proxy,
            Some(_) => Via::ProxyTunnel,
            None => Via::Direct,
        };
        let key = |address| Key {
            origin: Origin::clone(&route.origin),
            address,
            via,
            offers_h2: versions != ALPN::H1,
            is_to_peer: route.is_to_peer,
        };
        let next_hop = || route.proxy.clone().filter(|_| via == Via::Proxy);
        for key in route.addresses.iter().copied().map(key).filter(|_| versions != ALPN::H2) {
            if let Some(stream) = self.idle.take(&key) {
                let session = (HttpSession::H1(Http1Session::new(stream)), true);
                return Ok(Upstream::new(
                    session,
                    PoolSlot::Pool(self.idle.clone(), key),
                    next_hop(),
                ));
            }
        }
        let connect = |address| self.connect(key(address), route.proxy.as_ref(), versions.clone());
        let (session, slot) = boxed!(self.first(&route, connect)).await?;
        Ok(Upstream::new(session, slot, next_hop()))
    }

    /// Makes a connection, or takes a stream on one that speaks HTTP/2.
    async fn connect(
        &self,
        key: Key,
        proxy: Option<&UpstreamProxy>,
        versions: ALPN,
    ) -> Result<((HttpSession, bool), PoolSlot), String> {
        let Key { origin, address, .. } = &key;
        let pinned = self.pinned.iter().find(|(pattern, _)| pattern.spans(origin));
        let connectors = pinned.map_or(&self.public, |(_, connectors)| connectors);

        let next_hop =
            proxy.filter(|_| key.via == Via::Proxy).map_or(origin, |proxy| &proxy.origin);
        let mut peer =
            HttpPeer::new(address, next_hop.scheme == Scheme::Https, next_hop.host.bare());
        if key.via == Via::Cell {
            peer.group_key = u64::MAX;
            peer.options.custom_l4.clone_from(&self.options.to_agent);
        } else if let (Some(proxy), Via::ProxyTunnel) = (proxy, key.via) {
            // Pingora tells connections apart by address and name, and the address is the proxy's.
            peer.group_key = origin.port.into();
            peer.options.custom_l4 = Some(Arc::new(TunnelConnector {
                proxy: proxy.clone(),
                address: *address,
                to: origin.clone(),
            }));
        }
        peer.options.alpn = versions;
        peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
        peer.options.max_h2_streams = STREAMS_PER_CONNECTION as usize;
        peer.options.h2_stream_window_size = Some(STREAM_WINDOW);
        // With room for every stream's window, a stalled one cannot stall the rest.
        peer.options.h2_connection_window_size = Some(STREAM_WINDOW * STREAMS_PER_CONNECTION);

        let connected = connectors.connect(key.is_to_peer, &mut peer, &next_hop.host).await?;
        let slot = match connected.0 {
            HttpSession::H1(_) => PoolSlot::Pool(self.idle.clone(), key),
            _ => PoolSlot::Connector(connectors.get(key.is_to_peer).clone(), Box::new(peer)),
        };
        Ok((connected, slot))
    }

    pub async fn tcp(&self, route: Route<'_>) -> Result<Socket, Failure> {
        let (proxy, to) = (route.proxy.as_ref(), &*route.origin);
        let open = async move |address| match proxy {
            Some(proxy) => {
                TunnelConnector { proxy: proxy.clone(), address, to: to.clone() }.socket().await
            }
            None => {
                let stream = TcpStream::connect(address).await?;
                let _ = stream.set_nodelay(true);
                Ok(Socket::new(stream, Default::default()))
            }
        };
        let connect = |address| async move {
            let socket = timeout(CONNECT_TIMEOUT, open(address)).await;
            socket.map_err(|_| "timed out")?.map_err(|error| error.to_string())
        };
        self.first(&route, connect).await
    }

    async fn first<T, F>(
        &self,
        route: &Route<'_>,
        connect: impl Fn(SocketAddr) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, String>>,
    {
        let origin = &*route.origin;
        let failed = |why| Failure::Upstream(format!("cannot connect to {origin}: {why}"));
        if let [only] = route.addresses[..] {
            return connect(only).await.map_err(failed);
        }
        let (mut addresses, known) = (route.addresses.clone(), self.answered.get(origin));
        addresses.sort_by_key(|&address| Some(address) != known);
        let (address, connected) = race(&addresses, connect).await.map_err(failed)?;
        if address != addresses[0] {
            self.answered.insert(origin.clone(), address);
        }
        Ok(connected)
    }
}
