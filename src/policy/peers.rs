//! The ATN agents that this one calls.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::routes::Route;
use super::syntax::Span;
use super::{Routes, each};
use crate::atn::url::{AgentId, Host, Origin, Path, Scheme, Url};
use crate::atn::{Anchor, covering};

vocabulary! {
    /// ATN §15.5: which of our artifacts a peer is shown.
    #[derive(Default)]
    Disclose {
        #[default]
        All = "all",
        Minimum = "minimum",
        Manifest = "manifest",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PeerFile {
    id: Option<AgentId>,
    domain: Option<Host>,
    #[serde(default)]
    disclose: Disclose,
    request: Vec<String>,
    duration: Option<Span>,
    purpose: Option<String>,
    #[serde(default)]
    prewarm: bool,
    base_url: Option<Url>,
    routes: Option<Vec<Route>>,
}

#[derive(Debug)]
pub struct Peer {
    /// Its place in the policy's list.
    pub position: usize,
    /// Its id, or else its domain.
    pub name: String,
    /// Without one, it is the only agent at the origin that its domain announces.
    pub id: Option<AgentId>,
    pub domain: Option<Host>,
    pub disclose: Disclose,
    pub request: Vec<String>,
    pub duration: Option<Duration>,
    pub purpose: String,
    pub prewarm: bool,
    pub base: Url,
    /// Replaces the routes that the peer publishes.
    pub routes: Option<Arc<Routes>>,
}

#[derive(Default)]
pub struct Peers {
    peers: Vec<Arc<Peer>>,
    /// The ports on each host that are reached only through a session.
    ports: HashMap<Host, Vec<u16>>,
}

impl Peers {
    pub(super) fn compile(files: Vec<PeerFile>) -> Result<Self, String> {
        let mut all = Self::default();
        each("peers", files, |file| {
            let peer = Peer::compile(all.peers.len(), file)?;
            if let Some(other) = all.peers.iter().find(|other| other.base == peer.base) {
                return Err(format!("{} is already at {}; set a base_url", other.name, peer.base));
            }
            for origin in peer.id.iter().map(AgentId::origin).chain([&peer.base.origin]) {
                all.ports.entry(origin.host.clone()).or_default().push(origin.port);
            }
            all.peers.push(Arc::new(peer));
            Ok(())
        })?;
        Ok(all)
    }

    pub fn all(&self) -> &[Arc<Peer>] {
        &self.peers
    }

    pub fn has_host(&self, host: &Host) -> bool {
        self.ports.contains_key(host)
    }

    /// The peer's origin that a call to `origin` stands for. Plain `http://` is upgraded.
    pub fn origin_for(&self, origin: &Origin) -> Option<Origin> {
        let ports = self.ports.get(&origin.host)?;
        let upgraded = (origin.port == 80).then_some(443);
        let port =
            [Some(origin.port), upgraded].into_iter().flatten().find(|p| ports.contains(p))?;
        Some(Origin { scheme: Scheme::Https, host: origin.host.clone(), port })
    }

    /// The peer with the longest base URL that holds this address.
    pub fn at(&self, origin: &Origin, path: &Path) -> Option<&Arc<Peer>> {
        (self.peers.iter())
            .filter(|peer| peer.base.origin == *origin && path.is_under(&peer.base.path))
            .min_by_key(|peer| Reverse(peer.base.path.as_str().len()))
    }

    pub(super) fn untrusted(&self, anchors: &[Anchor]) -> impl Iterator<Item = String> {
        self.peers.iter().filter_map(|peer| {
            let fault = covering(anchors, peer.id.as_ref()?.origin()).err()?;
            Some(format!("calls to {} will fail: {}", peer.name, fault.detail))
        })
    }
}

impl Peer {
    fn compile(position: usize, file: PeerFile) -> Result<Self, String> {
        if file.request.is_empty() {
            return Err("request names no capability".into());
        }
        if file.duration.is_some_and(|span| span.0.as_secs() == 0) {
            return Err("duration must be at least a second".into());
        }
        let (name, home) = match (&file.id, &file.domain) {
            (_, Some(Host::Ip(_))) => return Err("domain is a name, not an address".into()),
            (Some(id), _) => (id.to_string(), id.origin().clone()),
            (None, Some(domain)) => (
                domain.to_string(),
                Origin { scheme: Scheme::Https, host: domain.clone(), port: 443 },
            ),
            (None, None) => return Err("it needs an id or a domain".into()),
        };
        let base = file.base_url.unwrap_or_else(|| home.at(Path::root()));
        // A SPIFFE ID does not say where its agent is.
        let id = match file.id {
            Some(id) if id.is_spiffe() => {
                Some(id.at(&base.origin).ok_or("base_url is outside the id's trust domain")?)
            }
            id => id,
        };
        if base.origin.scheme != Scheme::Https || base.query.is_some() {
            return Err("base_url is an https:// URL without a query".into());
        }
        let routes = file.routes.map(Routes::compile).transpose();
        Ok(Self {
            position,
            name,
            id,
            domain: file.domain,
            disclose: file.disclose,
            request: file.request,
            duration: file.duration.map(|span| span.0),
            purpose: file.purpose.unwrap_or_else(|| "unspecified".into()),
            prewarm: file.prewarm,
            base,
            routes: routes.map_err(|why| format!("routes{why}"))?.map(Arc::new),
        })
    }
}
