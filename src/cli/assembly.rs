//! Puts a gate together, for `serve` and for `run`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustls::ServerConfig;

use super::files;
use crate::admin::health;
use crate::decide::Clearance;
use crate::evidence::{Notary, Observer, Outbox, Writer};
use crate::peering::{Courier, Directory, Peering};
use crate::policy::Policy;
use crate::proxy::tls::roots::{self, Certificates};
use crate::proxy::tls::{self, Authority};
use crate::proxy::{AgentSide, Dialer, Fetcher, Gate, Listeners, Surroundings, secrets};
use crate::store::state_dir::StateDir;
use crate::store::{Backend, Sqlite, Store, Valkey};

/// What the two commands choose differently.
pub struct Parts {
    pub policy: Policy,
    pub state: StateDir,
    /// Whether accounts and sessions must outlive the process.
    pub is_lasting: bool,
    pub audit_folder: PathBuf,
    pub observer: Option<Observer>,
    pub roots: Certificates,
    pub authority: Authority,
    pub agent_side: AgentSide,
    pub surroundings: Surroundings,
}

pub struct Assembled {
    gate: Arc<Gate>,
    pub listeners: Listeners,
    inbound_tls: Option<Arc<ServerConfig>>,
    pub audit: Writer,
}

impl Parts {
    /// Must be called inside a runtime.
    pub fn assemble(self) -> Result<Assembled> {
        let Self { mut policy, state, roots, mut surroundings, .. } = self;
        if let Some(problem) = secrets::unreadable(&policy).next() {
            return Err(anyhow!(problem));
        }
        let store = Store::new(backend(&policy, &state, &roots, self.is_lasting)?);
        let key = files::agent_key(&policy, &state)?;
        let mut identity = policy
            .agent
            .id
            .as_ref()
            .map(|id| files::identity(&policy, id, key.clone()))
            .transpose()?;
        let mut inbound_tls = tls::configured(&policy)?;
        if let Some(identity) = &mut identity {
            policy.bind_to(identity);
            if inbound_tls.is_none() && policy.agent.upstream.is_some() {
                let own = tls::self_signed(&policy, &state, &identity.id.origin().host)?;
                identity.tls_certificate = Some(own.digest);
                inbound_tls = Some(own.config);
            }
        }
        let policy = Arc::new(policy);

        let listeners = Listeners::bind(&policy, self.agent_side)?;
        let [inbound, _, health] = listeners.addresses();
        surroundings.own_listeners.extend(inbound.into_iter().chain(health));
        let dialer = Dialer::new(policy.clone(), &roots, surroundings, &state.path(""))?;
        let fetcher = Arc::new(Fetcher::new(policy.clone(), dialer.clone(), |policy, call| {
            Clearance::fetch(policy, call)
        }));
        let mut notary = None;
        if let Some(service) = &policy.transparency {
            let outbox = Outbox::open(&state.path("scitt"))
                .context("cannot open the transparency outbox")?;
            notary = Some(Notary::new(outbox.clone(), key.clone(), service));
            tokio::spawn(Courier::new(service, outbox, fetcher.clone()).run());
        }
        let directory = Directory::new(&policy)?;
        let (journal, audit) =
            Writer::start(&self.audit_folder, &policy, key, self.observer, notary)?;
        let peering = identity.map(|identity| {
            Peering::new(
                policy.clone(),
                store.clone(),
                journal.clone(),
                fetcher,
                identity,
                directory,
            )
        });
        tokio::spawn(store.clone().maintain());
        peering.iter().for_each(Peering::prewarm);
        let gate = Gate::new(policy, store, journal, dialer, peering, self.authority);
        Ok(Assembled { gate, listeners, inbound_tls, audit })
    }
}

impl Assembled {
    /// Serves until `stop`, which says how long requests in flight then get to finish.
    pub async fn serve(mut self, stop: impl Future<Output = Duration>) {
        let draining = Arc::new(AtomicBool::new(false));
        if let Some(listener) = self.listeners.health.take() {
            tokio::spawn(health::serve(listener, draining.clone()));
        }
        let stop = async {
            let patience = stop.await;
            draining.store(true, Ordering::Relaxed);
            patience
        };
        self.listeners.serve(self.gate, self.inbound_tls, stop).await;
        self.audit.close();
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
