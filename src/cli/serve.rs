//! `atn-gate serve`: puts the parts together and runs them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::LevelFilter;

use super::Verdict;
use super::files::{self, PolicyArg};
use crate::admin::{health, logs};
use crate::decide::Clearance;
use crate::peering::Peering;
use crate::policy::Policy;
use crate::proxy::tls::{self, Authority, roots};
use crate::proxy::{Dialer, Fetcher, Gate, Listeners, secrets};
use crate::store::state_dir::StateDir;
use crate::store::{Backend, Sqlite, Store, Valkey};

/// Run the gate beside an agent
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate serve -p atn-gate.yaml")]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
    /// The least severe events to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "ATN_GATE_LOG", default_value = "info")]
    log_level: LevelFilter,
    /// [default: text on a terminal, json elsewhere]
    #[arg(long, value_name = "FORMAT", env = "ATN_GATE_LOG_FORMAT")]
    log_format: Option<logs::Format>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    logs::init(args.log_format, args.log_level)?;
    let policy = args.policy.load()?;
    for warning in &policy.warnings {
        tracing::warn!(event = "policy_warning", detail = warning);
    }
    if let Some(problem) = secrets::unreadable(&policy).next() {
        return Err(anyhow!(problem));
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(serve(policy));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome.map(|()| Verdict::Fine)
}

async fn serve(mut policy: Policy) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let state = StateDir::open(&policy.state_dir)?;
    let roots = roots::trusted(&policy)?;
    let store = Store::new(backend(&policy, &state, &roots)?);
    let authority = Authority::open(&state)?;
    let mut identity = (policy.agent.id.as_ref())
        .map(|id| files::identity(&policy, id, files::agent_key(&policy, &state)?))
        .transpose()?;
    let mut inbound_tls = tls::configured(&policy)?;
    if let Some(identity) = &mut identity {
        policy.bind_to(identity);
        if inbound_tls.is_none() && policy.agent.upstream.is_some() {
            let own = tls::self_signed(&state, &identity.id.origin().host)?;
            identity.tls_certificate = Some(own.digest);
            inbound_tls = Some(own.config);
        }
    }
    let policy = Arc::new(policy);

    let mut listeners = Listeners::bind(&policy)?;
    let addresses = listeners.addresses();
    let own_listeners = addresses.into_iter().flatten().collect();
    let dialer = Dialer::new(policy.clone(), &roots, own_listeners, &state.path(""))?;
    let peering = identity.map(|identity| {
        let fetcher = Fetcher::new(policy.clone(), dialer.clone(), |policy, call| {
            Clearance::fetch(policy, call)
        });
        Peering::new(policy.clone(), store.clone(), Arc::new(fetcher), identity)
    });

    let draining = Arc::new(AtomicBool::new(false));
    if let Some(listener) = listeners.health.take() {
        tokio::spawn(health::serve(listener, draining.clone()));
    }
    tokio::spawn(store.clone().maintain());
    peering.iter().for_each(Peering::prewarm);
    let [inbound, outbound, health] = addresses.map(|address| address.map(|own| own.to_string()));
    let ca_file = authority.file.display().to_string();
    tracing::info!(event = "ready", inbound, outbound, health, ca_file);

    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        draining.store(true, Ordering::Relaxed);
    };
    let gate = Gate::new(policy, store, dialer, peering, authority);
    listeners.serve(gate, inbound_tls, stop).await;
    Ok(())
}

fn backend(
    policy: &Policy,
    state: &StateDir,
    roots: &roots::Certificates,
) -> Result<Box<dyn Backend>> {
    let Some(shared) = &policy.store else {
        return Ok(Box::new(Sqlite::open(&state.path("state.db"))?));
    };
    tls::provider();
    let folder = policy.folder.clone();
    let password = (shared.password.clone())
        .map(|source| Box::new(move || secrets::read(&source, &folder)) as _);
    let namespace = policy.agent.id.as_ref().map_or("no-agent-id", |id| id.as_str());
    let address = Valkey::address(&shared.url)?;
    Ok(Box::new(Valkey::new(address, password, roots::to_pem(roots).into(), namespace)))
}
