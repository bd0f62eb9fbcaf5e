//! The policy file, validated and compiled into matchers. No I/O.

mod approvals;
mod capabilities;
mod ceiling;
mod cluster;
mod egress;
mod file;
mod files;
mod keys;
mod limits;
mod mandate;
mod peers;
mod presets;
mod prices;
mod reload;
mod request_pattern;
mod routes;
mod rules;
mod secret_source;
mod services;
mod spend;
mod syntax;

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use approvals::{Approvals, issuer_did};
pub use capabilities::Declared;
pub use ceiling::{Ceiling, NAMESPACE_ACCOUNT};
pub use cluster::{Cluster, Issuer, agent_id, names_cluster_root};
pub use egress::{Allowance, Chooser, Egress, Rule, Secret, ToolAllowance, Unpriced};
use file::{AgentFile, File, ProvenanceFile};
pub use file::{Attribution, Audit, Listen, Mode, OnFailure, ProxyFile, StoreFile, Tls, TrustFile};
pub use files::Files;
use ipnet::IpNet;
pub use keys::{HeldKey, PLACEHOLDER_MARK, placeholder_for};
pub use limits::{Keep, Limits, Size};
pub use mandate::{DealLimits, Mandate, Sum};
pub use peers::{Disclose, Peer, Peers};
pub use presets::{Launch, PRESETS, Presets};
pub use prices::{
    ASSUMED_PRICES, Factor, ModelFacts, PriceBasis, PriceBook, PriceFile, PriceSource, PriceTable,
    Prices, Rates, Tariff,
};
pub use reload::Basis;
pub use request_pattern::RequestPattern;
pub use routes::{Act, Routes};
pub use rules::Rules;
pub use secret_source::SecretSource;
use serde_json::json;
pub use services::{Dns, Publish, Revocation, Transparency};
pub use spend::Spend;
pub use syntax::{Span, SyntaxError, decode, in_plain_words};

use crate::atn::handshake::LONGEST_SESSION;
use crate::atn::url::{AgentId, Host, HostPattern, Origin, ServiceNames};
use crate::atn::{Anchor, Capability, Demand, ExternalCalls, Identity, Kind, Need, SKEW};
use crate::jose::{Digest, did, json};

/// Reads a file that the policy names.
pub type ReadFile<'a> = &'a dyn Fn(&Path) -> std::io::Result<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    #[error("{0}")]
    Invalid(String),
}

pub struct Policy {
    pub mode: Mode,
    /// Where relative paths start.
    pub folder: PathBuf,
    pub state_dir: PathBuf,
    pub names_state_dir: bool,
    pub store: Option<StoreFile>,
    pub listen: Listen,
    pub upstream_proxy: Option<ProxyFile>,
    /// In a pod, what short names stand for.
    pub services: Option<ServiceNames>,
    pub limits: Limits,
    pub tls: Tls,
    pub hosts: HashMap<Host, IpAddr>,
    pub agent: Agent,
    /// The trust entries, and in the same order what each believes.
    pub trust: Vec<TrustFile>,
    pub anchors: Vec<Anchor>,
    pub max_session: Duration,
    pub max_hold: Duration,
    pub max_skew: Duration,
    pub max_sessions_per_peer: usize,
    pub dns: Dns,
    pub revocation: Revocation,
    pub transparency: Vec<Transparency>,
    pub declared: Declared,
    /// The files that were read along with the policy, as written.
    included: Vec<PathBuf>,
    pub routes: Routes,
    pub peers: Peers,
    pub egress: Egress,
    /// The price table, if `prices update` has made a newer one than is built in.
    pub updated_prices: Option<PriceTable>,
    pub files: Files,
    pub presets: Presets,
    pub audit: Audit,
    pub mandate: Option<Mandate>,
    pub approvers: Vec<String>,
    pub approvals: Approvals,
    pub did_documents: Vec<serde_json::Value>,
    /// The agent's key and chain.
    identity: Option<Digest>,
    /// Covers all that any session's terms come from. An offer holds only under the same.
    pub terms: Digest,
    /// Things that are valid but probably not what the author meant.
    pub warnings: Vec<String>,
}

pub struct Agent {
    pub id: Option<AgentId>,
    pub key: Option<PathBuf>,
    pub upstream: Option<Origin>,
    pub public: Vec<RequestPattern>,
    /// Whose `X-Forwarded-*` headers the agent gets.
    pub trusted_proxies: Vec<IpNet>,
    /// Whether its link and its certificate come from the cluster's identity service.
    pub is_issued: bool,
    pub delegation: Option<PathBuf>,
    /// The file for each claim of the attestation.
    pub provenance: Vec<(&'static str, PathBuf)>,
    pub attribution: Attribution,
    pub linger: Duration,
    pub artifact_lifetime: Duration,
}

impl Policy {
    pub fn parse(text: &str, folder: &Path, read: ReadFile) -> Result<Self, Error> {
        Self::with_presets(text, &[], folder, read)
    }

    /// As if the text named these presets too.
    pub fn with_presets(
        text: &str,
        presets: &[String],
        folder: &Path,
        read: ReadFile,
    ) -> Result<Self, Error> {
        Self::in_cluster(text, presets, &Cluster::default(), folder, read)
    }

    /// As a pod's gate reads it.
    pub fn in_cluster(
        text: &str,
        presets: &[String],
        cluster: &Cluster,
        folder: &Path,
        read: ReadFile,
    ) -> Result<Self, Error> {
        let mut file: File = syntax::parse(text)?;
        file.presets.extend_from_slice(presets);
        let is_issued = cluster.complete(&mut file).map_err(Error::Invalid)?;
        let mut policy = Self::compile(file, folder, read).map_err(Error::Invalid)?;
        (policy.agent.is_issued, policy.services) = (is_issued, cluster.services.clone());
        cluster.services.iter().for_each(|services| policy.egress.expand(services));
        if let Some(text) = &cluster.ceiling {
            let ceiling = Ceiling::parse(text, cluster)
                .map_err(|why| Error::Invalid(format!("the namespace's ceiling: {why}")))?;
            ceiling.bind(&mut policy).map_err(|why| {
                Error::Invalid(format!("it is wider than the namespace's ceiling: {why}"))
            })?;
        }
        Ok(policy)
    }

    /// The policy that allows nothing.
    pub fn empty() -> Self {
        let no_files = |_: &Path| Err(std::io::ErrorKind::NotFound.into());
        Self::parse("version: 1", Path::new(""), &no_files).expect("it is a valid policy")
    }

    /// Whether any rule or peer could lead to this host.
    pub fn names(&self, host: &Host) -> bool {
        let lists = [&self.egress.allow, &self.egress.models, &self.egress.internal];
        self.peers.has_host(host) || lists.iter().any(|rules| rules.first(host, |_| true).is_some())
    }

    pub fn price_table(&self) -> &PriceTable {
        self.updated_prices.as_ref().unwrap_or_else(|| PriceTable::built_in())
    }

    /// The JSON Schema of the file, for editors.
    pub fn schema() -> serde_json::Value {
        let mut schema = schemars::schema_for!(File).to_value();
        schema["title"] = "atn-gate policy".into();
        schema["required"] = json!(["version"]);
        schema["properties"]["version"] = json!({"const": 1});
        schema
    }

    /// Adds the agent's key and chain, which are in files of their own, to [`Self::terms`].
    pub fn bind_to(&mut self, identity: &Identity) {
        // An issued link is renewed, and each replica has its own. Sessions rest on the root.
        let root = identity.chain.iter().flatten().next().map(|link| &link["issuer"]);
        self.identity = Some(Digest::of(match self.agent.is_issued {
            true => json::canonical(&root),
            false => json::canonical(&(identity.key.public(), &identity.chain)),
        }));
        self.terms = Digest::of(json::canonical(&(self.terms, self.identity)));
    }

    /// The address of `host`, where that takes no lookup.
    pub fn known_address(&self, host: &Host) -> Option<IpAddr> {
        match (self.hosts.get(host), host) {
            (Some(ip), _) | (None, Host::Ip(ip)) => Some(*ip),
            (None, Host::Name(name)) => (&**name == "localhost").then_some([127, 0, 0, 1].into()),
        }
    }

    /// Whether a call to `host` might pass the standing scope.
    pub fn could_allow(&self, host: &Host) -> bool {
        self.mode == Mode::Observe
            || self.egress.external_calls == ExternalCalls::Free
            || self.names(host)
    }

    pub fn serves_peers(&self) -> bool {
        self.agent.id.is_some() && self.agent.upstream.is_some()
    }

    /// Whether peers that answer to different owners may call in.
    pub fn serves_several(&self) -> bool {
        let mut granted = self.trust.iter().filter(|entry| !entry.grant.is_empty());
        let is_wide = |entry: &TrustFile| !matches!(entry.origin.host(), HostPattern::Name(_));
        granted.next().is_some_and(is_wide) || granted.next().is_some()
    }

    /// How many trust entries may call in, if the gate has an inbound port.
    pub fn calling_entries(&self) -> Option<usize> {
        let granted = self.trust.iter().filter(|entry| !entry.grant.is_empty());
        self.agent.upstream.as_ref().map(|_| granted.count())
    }

    /// Whether replicas would share their budgets and their identity.
    pub fn suits_replicas(&self) -> bool {
        self.store.is_some() && self.agent.suits_replicas()
    }

    pub fn may_ask_a_person(&self) -> bool {
        let asks = |capability: &Capability| {
            capability.preconditions.human_approval == Some(Need::Required)
        };
        !self.approvers.is_empty() || self.declared.served.iter().any(asks)
    }

    pub fn secret_sources(&self) -> impl Iterator<Item = &SecretSource> {
        let password = self.store.iter().filter_map(|store| store.password.as_ref());
        self.egress
            .secrets()
            .map(|secret| &secret.source)
            .chain(password)
            .chain(self.upstream_proxy.iter().filter_map(|proxy| proxy.password.as_ref()))
            .chain(&self.approvals.webhook_from)
    }

    fn compile(mut file: File, folder: &Path, read: ReadFile) -> Result<Self, String> {
        file.check_version()?;
        let included = RefCell::new(Vec::new());
        let read = |path: &Path| {
            included.borrow_mut().push(path.to_owned());
            read(&folder.join(path))
        };
        let presets = Presets::apply(&mut file, &read)?;
        let mut warnings = Vec::new();
        let max_session = file.sessions.max_duration.0;
        if !(Duration::from_secs(1)..=LONGEST_SESSION).contains(&max_session) {
            return Err("sessions.max_duration: it must be from a second to 7 days".into());
        }
        if file.sessions.max_hold.0.is_zero() {
            return Err("sessions.max_hold: it must be above zero".into());
        }
        if !(Duration::from_secs(1)..=SKEW).contains(&file.sessions.max_skew.0) {
            return Err("sessions.max_skew: it must be from 1s to 60s".into());
        }
        file.limits.check()?;
        file.revocation.check()?;
        let transparency = file.transparency.map_or_else(Vec::new, |services| services.0);
        Transparency::check(&transparency)?;
        let agent = Agent::compile(file.agent, folder, max_session)?;
        let serves_peers = agent.upstream.is_some() && file.listen.http.is_none();
        if agent.id.is_none() && (serves_peers || !file.peers.is_empty()) {
            return Err("agent.id is needed to serve peers or to call them; \
                        to serve agent.public alone, set listen.http"
                .into());
        }
        if file.listen.http.is_some() && (agent.upstream.is_none() || agent.public.is_empty()) {
            return Err("listen.http needs agent.upstream, and routes in agent.public".into());
        }
        if agent.upstream.is_none() && !file.routes.is_empty() {
            warnings.push("routes have no effect without agent.upstream".into());
        }
        if file.tls.cert.is_some() != file.tls.key.is_some() {
            return Err("tls.cert and tls.key go together".into());
        }
        each("approvers", &file.approvers, |approver| Ok(did::check(approver)?))?;
        file.approvals.check()?;
        file.mandate
            .as_ref()
            .map(|mandate| mandate.check(!file.approvers.is_empty()))
            .transpose()?;
        if file.mode == Mode::Observe {
            warnings.push("mode is observe: the standing scope is logged, not enforced".into());
        }

        let peers = Peers::compile(file.peers)?;
        let declared = Declared::compile(file.capabilities, file.refusals, &peers, &read)?;
        declared.check_approvers(!file.approvers.is_empty())?;
        let did_documents = mandate::documents(&file.did_documents, &read)?;
        let routes = Routes::compile(file.routes).map_err(|why| format!("routes{why}"))?;
        let anchors = each("trust", &file.trust, anchor)?;
        warnings.extend(declared.check_routes(&routes, !agent.public.is_empty())?);
        warnings.extend(declared.warnings(&file.trust));
        warnings.extend(peers.untrusted(&anchors));

        let terms =
            json!([agent.id, declared.manifest, declared.served_ids(), file.trust, max_session]);
        let egress = Egress::compile(file.egress, &mut warnings)?;
        if egress.has_approvals && file.approvers.is_empty() {
            return Err(
                "a rule of egress has `approval` or `approve`, so the policy needs `approvers`"
                    .into(),
            );
        }
        let outbound = egress.allow.all().iter().filter_map(|rule| rule.protocol);
        let protocols: Vec<_> =
            outbound.chain(routes.all().iter().filter_map(|route| route.api)).collect();
        warnings.extend(mandate::warning(file.mandate.as_ref(), &protocols));
        warnings.extend(file.mandate.iter().flat_map(Mandate::warnings));
        Ok(Self {
            mode: file.mode,
            folder: folder.to_owned(),
            names_state_dir: file.state_dir.is_some(),
            state_dir: state_dir(file.state_dir, folder),
            store: file.store,
            listen: file.listen,
            upstream_proxy: file.upstream_proxy,
            services: None,
            limits: file.limits,
            tls: file.tls,
            hosts: file.hosts,
            files: file.files,
            presets,
            audit: file.audit,
            egress,
            updated_prices: None,
            mandate: file.mandate,
            approvers: file.approvers,
            approvals: file.approvals,
            did_documents,
            identity: None,
            terms: Digest::of(json::canonical(&terms)),
            trust: file.trust,
            included: included.take(),
            max_hold: file.sessions.max_hold.0,
            max_skew: file.sessions.max_skew.0,
            max_sessions_per_peer: file.sessions.max_per_peer.get(),
            dns: file.dns,
            revocation: file.revocation,
            transparency,
            agent,
            anchors,
            max_session,
            declared,
            routes,
            peers,
            warnings,
        })
    }
}

impl Agent {
    /// Whether its peers would take each replica for the same agent.
    pub fn suits_replicas(&self) -> bool {
        self.id.is_none() || self.key.is_some() || self.is_issued
    }

    fn compile(file: AgentFile, folder: &Path, max_session: Duration) -> Result<Self, String> {
        let id = match (file.id, &file.origin) {
            (Some(id), Some(origin)) => {
                Some(id.at(origin).ok_or("agent.origin: agent.id does not lie under it")?)
            }
            (id, _) => id,
        };
        // Claims about what is running go stale sooner than the rest.
        let ProvenanceFile { build, model, runtime } = &file.provenance;
        let has_claims = [build, model, runtime].iter().any(|claim| claim.is_some());
        let (hour, day) = (Duration::from_secs(3600), Duration::from_secs(86_400));
        let default_lifetime =
            if has_claims { (max_session * 2).clamp(hour, day) } else { day.max(max_session * 2) };
        let artifact_lifetime = file.artifact_lifetime.map_or(default_lifetime, |span| span.0);
        if artifact_lifetime < Duration::from_secs(5) {
            return Err("agent.artifact_lifetime: it must be at least 5s".into());
        }
        let claims = [
            ("build", file.provenance.build),
            ("model", file.provenance.model),
            ("runtime", file.provenance.runtime),
        ];
        Ok(Self {
            id,
            key: file.key.map(|path| folder.join(path)),
            upstream: file.upstream,
            public: file.public,
            trusted_proxies: each("agent.trusted_proxies", &file.trusted_proxies, |text| {
                (text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)))
                    .map_err(|_| format!("{text:?} is neither an address nor a CIDR"))
            })?,
            is_issued: false,
            attribution: file.attribution,
            delegation: file.delegation.map(|path| folder.join(path)),
            provenance: (claims.into_iter())
                .filter_map(|(claim, path)| Some((claim, folder.join(path?))))
                .collect(),
            linger: file.linger.map_or(Duration::ZERO, |span| span.0),
            artifact_lifetime,
        })
    }
}

fn state_dir(named: Option<PathBuf>, folder: &Path) -> PathBuf {
    folder.join(named.unwrap_or_else(|| ".atn-gate".into()))
}

/// The `state_dir` of a policy that may be at fault elsewhere.
pub fn state_dir_in(text: &str, folder: &Path) -> PathBuf {
    #[derive(serde::Deserialize)]
    struct Part {
        state_dir: Option<PathBuf>,
    }
    let line = || text.lines().find(|line| line.starts_with("state_dir:")).unwrap_or_default();
    let part = syntax::parse::<Part>(text).or_else(|_| syntax::parse(line()));
    state_dir(part.ok().and_then(|file| file.state_dir), folder)
}

fn anchor(entry: &TrustFile) -> Result<Anchor, String> {
    if !entry.origin.is_whole_origin() || !entry.origin.to_string().starts_with("https://") {
        return Err("origin is written https://host[:port], without a path".into());
    }
    if entry.thumbprint.is_none() && entry.root.is_none() {
        return Err("it needs a thumbprint or a root".into());
    }
    let base64url = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if (entry.thumbprint.as_ref()).is_some_and(|t| t.len() != 43 || !t.bytes().all(base64url)) {
        return Err("thumbprint is the 43 characters that `atn-gate identity` prints".into());
    }
    entry.budget.as_ref().map(Spend::check).transpose()?;
    entry.root.as_deref().map(did::check).transpose().map_err(|error| format!("root: {error}"))?;
    entry.provenance.as_ref().map(Demand::validate).transpose()?;
    if entry.may_omit.contains(&Kind::Manifest)
        || (entry.may_omit.contains(&Kind::Provenance) && entry.provenance.is_some())
    {
        return Err(
            "may_omit takes delegation, and provenance unless the entry makes demands of it".into(),
        );
    }
    Ok(Anchor {
        origin: entry.origin.clone(),
        thumbprint: entry.thumbprint.clone(),
        root: entry.root.clone(),
        may_omit: entry.may_omit.clone(),
    })
}

/// Compiles each entry of a list, and names the one that fails.
fn each<I: IntoIterator, T>(
    list: &str,
    entries: I,
    mut compile: impl FnMut(I::Item) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    (entries.into_iter().enumerate())
        .map(|(at, entry)| compile(entry).map_err(|why| format!("{list}[{at}]: {why}")))
        .collect()
}

#[cfg(test)]
pub(crate) mod tests;
