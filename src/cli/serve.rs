//! `atn-gate serve`: the sidecar.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::Verdict;
use super::assembly::Parts;
use super::files::PolicyArg;
use super::reload::{Reloader, Seen};
use crate::admin::{logs, probes};
use crate::policy::{Listen, Policy};
use crate::proxy::tls::Authority;
use crate::proxy::tls::roots::{self, Certificates};
use crate::proxy::{AgentSide, Surroundings, accept, bind};
use crate::store::state_dir::{self, PUBLIC, StateDir};

/// How long requests in flight get to finish. Kubernetes waits 30 s by default.
const DRAIN: Duration = Duration::from_secs(25);

/// Run the gate beside an agent
#[derive(Clone, clap::Args)]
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
    /// Listen where an injected pod expects, whatever the policy says
    #[arg(long)]
    pod: bool,
    /// Write the certificates that the agent must trust to this file
    #[arg(long, value_name = "FILE")]
    ca_bundle: Option<PathBuf>,
    /// Refuse a policy under which replicas would each have budgets of their own
    #[arg(long)]
    replicated: bool,
}

impl Args {
    /// Each file is noted in `seen` before it is read, so that no change is missed.
    pub(super) fn load(&self, seen: &mut Seen) -> Result<Policy> {
        seen.add([self.policy.policy.clone()]);
        let mut policy = self.policy.load_noting(&mut |path| seen.add([path.to_owned()]))?;
        seen.add_named(&policy);
        if self.pod {
            policy.listen = Listen::of_pod(std::net::UdpSocket::bind("[::]:0").is_ok());
        }
        ensure!(
            !self.replicated || policy.suits_replicas(),
            "replicas would multiply every budget: give the policy a `store`, and an `agent.key` if it has an id"
        );
        Ok(policy)
    }

    /// A host under `inspect: false` shows its own certificate, so the usual roots go in too.
    pub(super) fn write_bundle(&self, state: &StateDir, roots: &Certificates) -> Result<()> {
        let Some(path) = &self.ca_bundle else { return Ok(()) };
        let bundle = std::fs::read_to_string(state.path("ca.crt"))? + &roots::to_pem(roots);
        state_dir::replace(path, PUBLIC, bundle.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

pub(super) fn log_warnings(policy: &Policy) {
    for warning in &policy.warnings {
        tracing::warn!(event = "policy_warning", detail = warning);
    }
}

pub fn run(args: &Args) -> Result<Verdict> {
    logs::init(args.log_format, args.log_level)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(serve(args));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome.map(|()| Verdict::Fine)
}

async fn serve(args: &Args) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (hangup, mut seen) = (signal(SignalKind::hangup())?, Seen::default());
    let policy = args.load(&mut seen)?;
    log_warnings(&policy);

    let (state, roots) = (StateDir::open(&policy.state_dir)?, roots::trusted(&policy)?);
    let (authority, ca_file) = Authority::open(&state)?;
    args.write_bundle(&state, &roots)?;
    let agent_side = AgentSide::bind(&policy.listen).await?;
    if args.pod && policy.agent.upstream.is_none() {
        // The fence leaves this port open, so an agent that took it could talk past the gate.
        tokio::spawn(accept(bind("inbound", policy.listen.inbound)?, |_, _| async {}));
    }
    let parts = Parts {
        is_lasting: true,
        is_service: true,
        audit_folder: state.path(""),
        observer: None,
        surroundings: Surroundings {
            own_listeners: agent_side.addresses(),
            ..Surroundings::default()
        },
        probes: probes::Probes::from_environment(&ca_file)?,
        policy,
        state,
        roots,
        authority,
        agent_side,
    };
    let gate = parts.assemble().await?;
    let reloader =
        Reloader { args: args.clone(), core: gate.core.clone(), ground: gate.ground.clone() };
    tokio::spawn(reloader.run(seen, hangup));

    let [inbound, outbound, health, admin] =
        gate.addresses.map(|own| own.map(|own| own.to_string()));
    let ca_file = ca_file.display().to_string();
    tracing::info!(event = "ready", inbound, outbound, health, admin, ca_file);
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => DRAIN,
            _ = interrupt.recv() => DRAIN,
        }
    };
    gate.serve(stop).await;
    Ok(())
}
