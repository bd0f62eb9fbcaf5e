//! `atn-gate serve`: the sidecar.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::LevelFilter;

use super::Verdict;
use super::assembly::Parts;
use super::files::PolicyArg;
use crate::admin::logs;
use crate::policy::Policy;
use crate::proxy::tls::{Authority, roots};
use crate::proxy::{AgentSide, Surroundings};
use crate::store::state_dir::StateDir;

/// How long requests in flight get to finish. Kubernetes waits 30 s by default.
const DRAIN: Duration = Duration::from_secs(25);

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
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(serve(policy));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome.map(|()| Verdict::Fine)
}

async fn serve(policy: Policy) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let state = StateDir::open(&policy.state_dir)?;
    let (authority, ca_file) = Authority::open(&state)?;
    let agent_side = AgentSide::bind(&policy.listen).await?;
    let parts = Parts {
        is_lasting: true,
        audit_folder: state.path(""),
        observer: None,
        roots: roots::trusted(&policy)?,
        surroundings: Surroundings {
            own_listeners: agent_side.addresses(),
            ..Surroundings::default()
        },
        policy,
        state,
        authority,
        agent_side,
    };
    let gate = parts.assemble()?;
    let [inbound, outbound, health] =
        gate.listeners.addresses().map(|address| address.map(|own| own.to_string()));
    tracing::info!(
        event = "ready",
        inbound,
        outbound,
        health,
        ca_file = ca_file.display().to_string()
    );

    let stop = async {
        tokio::select! {
            _ = terminate.recv() => DRAIN,
            _ = interrupt.recv() => DRAIN,
        }
    };
    gate.serve(stop).await;
    Ok(())
}
