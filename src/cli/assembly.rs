//! Puts a gate together, for `serve` and for `run`.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::files;
use crate::admin::api::Api;
use crate::admin::exporters::Exporters;
use crate::admin::health::Health;
use crate::admin::probes::Probes;
use crate::decide::Clearance;
use crate::evidence::{Notary, Observer, Outbox, Writer};
use crate::jose::{Algorithm, PrivateKey};
use crate::peering::{Courier, Directory};
use crate::policy::{Listen, Policy};
use crate::proxy::tls::roots::{self, Certificates};
use crate::proxy::tls::{self, Authority};
use crate::proxy::{
    AgentSide, Core, Dialer, Fetcher, Listeners, Setup, Surroundings, bind, secrets,
};
use crate::store::state_dir::StateDir;
use crate::store::{Backend, Sqlite, Store, Valkey};

/// What the two commands choose differently.
pub struct Parts {
    pub policy: Policy,
    pub state: StateDir,
    /// Whether accounts and sessions must outlive the process.
    pub is_lasting: bool,
    /// Whether the health and admin ports are open even if the policy does not name them.
    pub is_service: bool,
    pub audit_folder: PathBuf,
    pub observer: Option<Observer>,
    pub roots: Certificates,
    pub authority: Authority,
    pub agent_side: AgentSide,
    pub surroundings: Surroundings,
    pub probes: Probes,
}

/// What every policy of one gate is set up on.
pub struct Ground {
    pub state: StateDir,
    key: PrivateKey,
    surroundings: Surroundings,
}

pub struct Assembled {
    pub core: Arc<Core>,
    pub ground: Arc<Ground>,
    pub listeners: Listeners,
    pub audit: Writer,
    /// The inbound, outbound, health and admin addresses.
    pub addresses: [Option<std::net::SocketAddr>; 4],
    health: Arc<Health>,
    exporters: Exporters,
}

impl Parts {
    pub async fn assemble(self) -> Result<Assembled> {
        let Self { policy, state, roots, mut surroundings, .. } = self;
        let store = Store::new(backend(&policy, &state, &roots, self.is_lasting)?);
        let mut listeners = Listeners::bind(&policy, self.agent_side)?;
        open_usual_ports(&mut listeners, &policy, self.is_service)?;
        let addresses @ [inbound, _, health, admin] = listeners.addresses();
        surroundings.own_listeners.extend([inbound, health, admin].into_iter().flatten());

        let key = files::agent_key(&policy, &state)?;
        let attestation_key = match key.public().algorithm() {
            Algorithm::EdDsa => key.clone(),
            _ => files::key_in(&state, "attestation.jwk")?,
        };
        let ground = Ground { state, key: key.clone(), surroundings };
        let setup = ground.set_up(policy, &roots)?;
        let exporters = Exporters::start(&roots, self.is_service)?;

        let mut notary = None;
        if let Some(service) = &setup.policy.transparency {
            let outbox = Outbox::open(&ground.state.path("scitt"))
                .context("cannot open the transparency outbox")?;
            notary = Some(Notary::new(outbox.clone(), key.clone(), service));
            tokio::spawn(Courier::new(service, outbox, setup.fetcher.clone()).run());
        }
        let keys = (key.public(), attestation_key);
        let (journal, audit) =
            Writer::start(&self.audit_folder, &setup.policy, key, self.observer, notary)?;
        tokio::spawn(store.clone().maintain());
        let core = Core::start(setup, store, journal, self.authority, keys).await;

        exporters.observe(&core);
        let metrics = exporters.prometheus.clone();
        let health = Arc::new(Health {
            core: core.clone(),
            metrics,
            probes: self.probes,
            is_draining: false.into(),
        });
        if let Some(listener) = listeners.health.take() {
            tokio::spawn(health.clone().serve(listener));
        }
        if let Some(listener) = listeners.admin.take() {
            Api::start(core.clone(), &ground.state, listener)?;
        }
        Ok(Assembled {
            core,
            ground: Arc::new(ground),
            listeners,
            audit,
            addresses,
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

impl Ground {
    /// Reads and checks all that a policy names.
    pub fn set_up(&self, mut policy: Policy, roots: &Certificates) -> Result<Setup> {
        if let Some(problem) = secrets::unreadable(&policy).next() {
            return Err(anyhow!(problem));
        }
        let id = policy.agent.id.as_ref();
        let mut identity =
            id.map(|id| files::identity(&policy, id, self.key.clone())).transpose()?;
        let mut inbound_tls = tls::configured(&policy)?;
        if let Some(identity) = &mut identity {
            policy.bind_to(identity);
            if inbound_tls.is_none() && policy.agent.upstream.is_some() {
                let own = tls::self_signed(&policy, &self.state, &identity.id.origin().host)?;
                identity.tls_certificate = Some(own.digest);
                inbound_tls = Some(own.config);
            }
        }
        let policy = Arc::new(policy);
        let dialer =
            Dialer::new(policy.clone(), roots, self.surroundings.clone(), &self.state.path(""))?;
        let fetcher = Fetcher::new(policy.clone(), dialer.clone(), |policy, call| {
            Clearance::fetch(policy, call)
        });
        let directory = Directory::new(&policy)?;
        Ok(Setup { policy, dialer, fetcher: Arc::new(fetcher), identity, directory, inbound_tls })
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
        self.listeners.serve(self.core, stop).await;
        self.audit.close();
        self.exporters.finish().await;
    }
}

fn backend(
    policy: &Policy,
    state: &StateDir,
    roots: &Certificates,
    is_lasting: bool,
) -> Result<Box<dyn Backend>> {
    let Some(shared) = &policy.store else {
        return Ok(Box::new(if is_lasting {
            Sqlite::open(&state.path("state.db"))
        } else {
            Sqlite::in_memory()
        }?));
    };
    tls::provider();
    let folder = policy.folder.clone();
    let password = (shared.password.clone())
        .map(|source| Box::new(move || secrets::read(&source, &folder)) as _);
    let namespace = policy.agent.id.as_ref().map_or("no-agent-id", |id| id.as_str());
    let address = Valkey::address(&shared.url)?;
    Ok(Box::new(Valkey::new(address, password, roots::to_pem(roots).into(), namespace)))
}
