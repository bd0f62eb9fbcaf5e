//! Puts a gate together, for `serve` and for `run`.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::files;
use super::pod::Pod;
use crate::admin::api::Api;
use crate::admin::exporters::Exporters;
use crate::admin::gauges;
use crate::admin::health::Health;
use crate::admin::probes::Probes;
use crate::atn::{Chain, Issuers, Time};
use crate::decide::Clearance;
use crate::evidence::{Observer, Outbox, StatementSigner, Writer};
use crate::gate::{Config, Core, secrets, watch_deliveries};
use crate::jose::{Algorithm, Digest, PrivateKey};
use crate::net::tls::roots::{self, Certificates};
use crate::net::tls::{self, Authority};
use crate::net::{DialOptions, Dialer, Fetcher, Shares, Totals, UpstreamProxies};
use crate::peering::{DnsResolver, Submitter};
use crate::policy::{Listen, Policy};
use crate::server::{AgentListeners, Listeners, bind};
use crate::store::state_dir::StateDir;
use crate::store::{Backend, Servers, Sharing, Sqlite, Store, Valkey};

/// What the two commands choose differently.
pub struct GateOptions {
    pub policy: Policy,
    pub state: StateDir,
    /// If accounts and sessions must outlive the process, who shares their file.
    pub lasting: Option<Sharing>,
    /// Whether the health and admin ports are open even if the policy does not name them.
    pub is_service: bool,
    pub audit_folder: PathBuf,
    pub observer: Option<Observer>,
    pub roots: Certificates,
    pub authority: Authority,
    pub agent_listeners: AgentListeners,
    pub dial_options: DialOptions,
    pub probes: Probes,
}

/// Makes a [`Config`] of each policy that one gate loads.
pub struct ConfigLoader {
    pub state: StateDir,
    key: PrivateKey,
    dial_options: DialOptions,
}

pub struct Assembled {
    pub core: Arc<Core>,
    pub loader: Arc<ConfigLoader>,
    pub listeners: Listeners,
    pub audit: Writer,
    /// The inbound, outbound, health, admin and http addresses.
    pub addresses: [Option<std::net::SocketAddr>; 5],
    authority: Authority,
    pub health: Arc<Health>,
    exporters: Exporters,
}

impl GateOptions {
    pub async fn assemble(self) -> Result<Assembled> {
        let Self { policy, state, roots, mut dial_options, .. } = self;
        let totals = Totals::under(&policy.limits);
        let store = Store::new(backend(&policy, &state, &roots, self.lasting)?, totals.memory / 8);
        let mut listeners = Listeners::bind(&policy, self.agent_listeners)?;
        open_usual_ports(&mut listeners, &policy, self.is_service)?;
        let addresses @ [inbound, _, health, admin, http] = listeners.addresses();
        dial_options.own_listeners.extend([inbound, health, admin, http].into_iter().flatten());

        let key = files::agent_key(&policy, &state)?;
        let attestation_key = match key.public().algorithm() {
            Algorithm::EdDsa => key.clone(),
            _ => files::key_in(&state, "attestation.jwk")?,
        };
        let loader = ConfigLoader { state, key: key.clone(), dial_options };
        let config = loader.load(policy, &roots)?;
        let exporters = Exporters::start(&roots)?;

        let mut signers = Vec::new();
        for (at, service) in config.policy.transparency.iter().enumerate() {
            let folder = match at {
                0 => "scitt".into(),
                _ => format!("scitt-{}", &Digest::of(service.url.to_string()).hex()[..12]),
            };
            let outbox = Outbox::open(&loader.state.path(&folder))
                .context("cannot open the transparency outbox")?;
            signers.push(StatementSigner::new(outbox.clone(), key.clone(), service));
            tokio::spawn(Submitter::new(service, outbox, config.fetcher.clone()).run());
        }
        let keys = (key.public(), attestation_key);
        let (journal, audit) =
            Writer::start(&self.audit_folder, &config.policy, key, self.observer, signers)?;
        tokio::spawn(store.clone().maintain());
        let core = Core::start(config, store, journal, Shares::new(totals), keys).await;

        tokio::spawn(watch_deliveries(core.clone()));

        let cluster_root = Pod::current()?.context.as_ref().and_then(|pod| pod.issuer.as_ref());
        let lasting = [
            ("interception_ca", Some(&self.authority.certificate)),
            ("cluster_root", cluster_root.map(|issuer| &issuer.root)),
        ];
        let expiry = |(name, pem): (_, Option<&String>)| {
            Some((name, roots::expiry(&roots::parse_pem(pem?.as_bytes()).ok()?[0])?))
        };
        gauges::observe(&core, lasting.into_iter().filter_map(expiry).collect());
        if self.is_service {
            tokio::spawn(gauges::observe_budgets(core.clone()));
        }
        let metrics = exporters.prometheus.clone();
        let health = Arc::new(Health {
            core: core.clone(),
            metrics,
            probes: self.probes,
            is_draining: false.into(),
            is_unfenced: false.into(),
        });
        if let Some(listener) = listeners.health.take() {
            tokio::spawn(health.clone().serve(listener));
        }
        if let Some(listener) = listeners.admin.take() {
            Api::start(core.clone(), &loader.state, listener)?;
        }
        Ok(Assembled {
            core,
            loader: Arc::new(loader),
            listeners,
            audit,
            addresses,
            authority: self.authority,
            health,
            exporters,
        })
    }
}

/// A port that the policy does not name may be another gate's, which is no reason to stop.
fn open_usual_ports(listeners: &mut Listeners, policy: &Policy, is_service: bool) -> Result<()> {
    if is_service && listeners.health.is_none() {
        let bound = bind("health", Listen::HEALTH);
        listeners.health = bound
            .inspect_err(|why| {
                tracing::warn!(event = "no_health_port", detail = format!("{why:#}"))
            })
            .ok();
    }
    if (is_service || policy.may_ask_a_person()) && listeners.admin.is_none() {
        let any = || bind("admin", (Ipv4Addr::LOCALHOST, 0).into());
        listeners.admin = Some(bind("admin", Listen::ADMIN).or_else(|_| any())?);
    }
    Ok(())
}

impl ConfigLoader {
    /// Reads and checks all that a policy names.
    pub fn load(&self, mut policy: Policy, roots: &Certificates) -> Result<Config> {
        if let Some(problem) = secrets::unreadable(&policy).next() {
            return Err(anyhow!(problem));
        }
        let id = policy.agent.id.as_ref();
        let mut identity =
            id.map(|id| files::identity(&policy, id, self.key.clone())).transpose()?;
        let mut inbound_tls = tls::configured(&policy)?;
        let mut certificate = policy.tls.cert.as_ref().map(|path| policy.folder.join(path));
        if let Some(identity) = &mut identity {
            policy.bind_to(identity);
            if inbound_tls.is_none() && policy.agent.upstream.is_some() {
                let shared = policy.suits_replicas().then_some(&self.key);
                let made =
                    tls::self_signed(&policy, &self.state, &identity.id.origin().host, shared)?;
                certificate = Some(made.file);
                identity.tls_certificate = Some(made.digest);
                inbound_tls = Some(made.config);
            }
        }
        let chain = identity.as_ref().and_then(|identity| identity.chain.as_ref());
        let expiries = [
            (
                "inbound",
                certificate.and_then(|path| roots::expiry(&roots::read_pem(&path).ok()?[0])),
            ),
            (
                "delegation",
                chain.and_then(|links| {
                    Some(Chain::verify(links, &Issuers::Own, Time::now()).ok()?.valid_until())
                }),
            ),
        ];
        let expiries = expiries.into_iter().filter_map(|(name, at)| Some((name, at?))).collect();

        let mut options = self.dial_options.clone();
        options.proxies = upstream_proxies(&policy, roots)?.unwrap_or(options.proxies);
        let policy = Arc::new(policy);
        let dialer = Dialer::new(policy.clone(), roots, options, &self.state.path(""))?;
        let fetcher = Fetcher::new(policy.clone(), dialer.clone(), |policy, call| {
            Clearance::fetch(policy, call)
        });
        let resolver = DnsResolver::new(&policy)?;
        Ok(Config {
            signer: files::signer(&policy)?.map(Arc::new),
            policy,
            dialer,
            fetcher: Arc::new(fetcher),
            identity,
            resolver,
            inbound_tls,
            expiries,
        })
    }
}

impl Assembled {
    /// Serves until `stop`, which says how long requests in flight then get to finish.
    pub async fn serve(self, stop: impl Future<Output = Duration>) {
        let stop = async {
            let patience = stop.await;
            self.health.is_draining.store(true, Ordering::Relaxed);
            patience
        };
        self.listeners.serve(self.core, self.authority, stop).await;
        self.audit.close();
        self.exporters.finish().await;
    }
}

/// The policy's `upstream_proxy`, if it has one.
pub fn upstream_proxies(policy: &Policy, roots: &Certificates) -> Result<Option<UpstreamProxies>> {
    let Some(proxy) = &policy.upstream_proxy else { return Ok(None) };
    let password = proxy.password.as_ref().map(|source| secrets::read(source, &policy.folder));
    let password = password.transpose().map_err(|why| anyhow!("upstream_proxy.password: {why}"))?;
    UpstreamProxies::from_policy(proxy, password, roots).map(Some)
}

fn backend(
    policy: &Policy,
    state: &StateDir,
    roots: &Certificates,
    lasting: Option<Sharing>,
) -> Result<Box<dyn Backend>> {
    let Some(shared) = &policy.store else {
        return Ok(Box::new(match lasting {
            Some(sharing) => Sqlite::open(&state.path("state.db"), sharing),
            None => Sqlite::in_memory(),
        }?));
    };
    tls::provider();
    let folder = policy.folder.clone();
    let password = (shared.password.clone())
        .map(|source| Box::new(move || secrets::read(&source, &folder)) as _);
    let owner = Pod::current()?.owner(policy);
    let address = Servers::parse(&shared.url)?;
    Ok(Box::new(Valkey::new(address, password, roots::to_pem(roots).into(), &owner)))
}
