//! The policy file's shape, as it is written.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::RequestPattern;
use super::approvals::Approvals;
use super::capabilities::{CapabilityFile, RefusalFile};
use super::egress::EgressFile;
use super::files::Files;
use super::limits::{Keep, Limits};
use super::mandate::Mandate;
use super::peers::PeerFile;
use super::routes::Route;
use super::secret_source::SecretSource;
use super::services::{Dns, Revocation, Transparency};
use super::spend::Spend;
use super::syntax::{OneOrMany, Span, or_empty};
use crate::atn::url::{AgentId, Destination, Host, Origin};
use crate::atn::{Count, Demand, Kind, SKEW, stated};

vocabulary! {
    #[derive(Default)]
    Mode {
        #[default]
        Enforce = "enforce",
        Observe = "observe",
    }
}

vocabulary! {
    /// Which capabilities in force bind an outbound call.
    #[derive(Default)]
    Attribution {
        #[default]
        Shared = "shared",
        Exclusive = "exclusive",
        Session = "session",
        Trace = "trace",
    }
}

vocabulary! {
    /// What to do while the audit log cannot be written.
    OnFailure {
        Refuse = "refuse",
        Continue = "continue",
    }
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    pub stdout: Option<bool>,
    pub rotate_bytes: Count,
    pub keep: Option<Keep>,
    pub on_failure: OnFailure,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            stdout: None,
            rotate_bytes: Count(128 << 20),
            keep: None,
            on_failure: OnFailure::Refuse,
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub version: Option<u32>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<String>>")]
    pub presets: Vec<String>,
    pub mode: Mode,
    pub state_dir: Option<PathBuf>,
    pub store: Option<StoreFile>,
    pub listen: Listen,
    pub upstream_proxy: Option<ProxyFile>,
    pub limits: Limits,
    pub tls: Tls,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<HashMap<Host, IpAddr>>")]
    pub hosts: HashMap<Host, IpAddr>,
    pub agent: AgentFile,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<TrustFile>>")]
    pub trust: Vec<TrustFile>,
    pub sessions: Sessions,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<CapabilityFile>>")]
    pub capabilities: Vec<CapabilityFile>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<RefusalFile>>")]
    pub refusals: Vec<RefusalFile>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Route>>")]
    pub routes: Vec<Route>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<PeerFile>>")]
    pub peers: Vec<PeerFile>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<EgressFile>")]
    pub egress: EgressFile,
    pub files: Files,
    pub audit: Audit,
    pub dns: Dns,
    pub revocation: Revocation,
    pub transparency: Option<OneOrMany<Transparency>>,
    #[serde(deserialize_with = "stated")]
    pub mandate: Option<Mandate>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<String>>")]
    pub approvers: Vec<String>,
    pub approvals: Approvals,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<PathBuf>>")]
    pub did_documents: Vec<PathBuf>,
}

impl File {
    pub fn check_version(&self) -> Result<(), String> {
        match self.version {
            Some(1) => Ok(()),
            Some(other) => Err(format!("version: this release reads 1, not {other}")),
            None => Err("version is missing: start the policy with `version: 1`".into()),
        }
    }
}

/// The gate's own way out.
#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ProxyFile {
    pub url: String,
    #[serde(default)]
    pub no_proxy: NoProxy,
    pub password: Option<SecretSource>,
}

/// A list, or one text with commas, as `NO_PROXY` has.
#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a list of hosts, or one text with commas")]
pub enum NoProxy {
    List(Vec<String>),
    Text(String),
}

impl Default for NoProxy {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

impl NoProxy {
    pub fn joined(&self) -> String {
        match self {
            Self::List(entries) => entries.join(","),
            Self::Text(text) => text.clone(),
        }
    }
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreFile {
    pub url: String,
    pub password: Option<SecretSource>,
    /// Whether it is the cluster's, and its login from the issuer.
    #[serde(skip)]
    pub is_bundled: bool,
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    pub inbound: SocketAddr,
    pub http: Option<SocketAddr>,
    pub outbound: SocketAddr,
    pub health: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
    pub transparent: Option<SocketAddr>,
    pub dns: Option<SocketAddr>,
}

impl Listen {
    pub const HEALTH: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 14020);
    pub const ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 14000);

    pub const HTTP_PORT_OF_POD: u16 = 14080;

    /// The same listeners, at the ports that `fence` and an injected pod expect.
    pub fn in_pod(&self, has_ipv6: bool) -> Self {
        let any: IpAddr = if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Self::HEALTH.ip() };
        let usual = Self::default();
        Self {
            inbound: (any, usual.inbound.port()).into(),
            http: self.http.map(|_| (any, Self::HTTP_PORT_OF_POD).into()),
            health: Some((any, Self::HEALTH.port()).into()),
            admin: Some(Self::ADMIN),
            transparent: Some((Ipv4Addr::LOCALHOST, 14002).into()),
            dns: Some((Ipv4Addr::LOCALHOST, 14053).into()),
            ..usual
        }
    }
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            inbound: ([0, 0, 0, 0], 8443).into(),
            outbound: ([127, 0, 0, 1], 14001).into(),
            http: None,
            health: None,
            admin: None,
            transparent: None,
            dns: None,
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub extra_roots: Vec<PathBuf>,
    pub client_ca: Option<PathBuf>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AgentFile {
    pub id: Option<AgentId>,
    pub origin: Option<Origin>,
    pub key: Option<PathBuf>,
    pub upstream: Option<Origin>,
    pub public: Vec<RequestPattern>,
    pub trusted_proxies: Vec<String>,
    pub attribution: Attribution,
    pub linger: Option<Span>,
    pub delegation: Option<PathBuf>,
    pub provenance: ProvenanceFile,
    pub artifact_lifetime: Option<Span>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ProvenanceFile {
    pub build: Option<PathBuf>,
    pub model: Option<PathBuf>,
    pub runtime: Option<PathBuf>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TrustFile {
    pub origin: Destination,
    pub thumbprint: Option<String>,
    pub root: Option<String>,
    /// The only TLS roots for this origin: a PEM file's path, or the PEM itself.
    #[serde(skip_serializing)]
    pub ca: Option<String>,
    #[serde(default)]
    pub grant: Vec<String>,
    #[serde(default, deserialize_with = "stated")]
    pub budget: Option<Spend>,
    #[serde(default)]
    pub may_omit: Vec<Kind>,
    #[serde(default, deserialize_with = "stated")]
    pub provenance: Option<Demand>,
}

impl TrustFile {
    pub fn grants(&self, capability: &str) -> bool {
        self.grant.iter().any(|id| id == "*" || id == capability)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sessions {
    pub max_duration: Span,
    pub max_hold: Span,
    pub max_skew: Span,
    pub max_per_peer: NonZeroUsize,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            max_duration: Span(Duration::from_secs(3600)),
            max_hold: Span(Duration::from_secs(900)),
            max_skew: Span(SKEW),
            max_per_peer: NonZeroUsize::new(10_000).expect("it is not zero"),
        }
    }
}
