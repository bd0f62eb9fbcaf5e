//! `atn-gate serve`: the sidecar.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::Verdict;
use super::assembly::GateOptions;
use super::policy_source::{PolicySource, WatchedFiles};
use super::reload::{Reloader, log_warnings};
use crate::admin::{logs, probes};
use crate::net::tls::Authority;
use crate::net::tls::roots;
use crate::net::{DialOptions, raise_descriptor_limit};
use crate::server::{AgentListeners, bind, next_connection};
use crate::store::state_dir::StateDir;

/// How long requests in flight get to finish. Kubernetes waits 30 s by default.
const DRAIN: Duration = Duration::from_secs(25);

/// Run the gate beside an agent
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate serve -p atn-gate.yaml")]
pub struct Args {
    #[command(flatten)]
    source: PolicySource,
    /// The least severe events to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "ATN_GATE_LOG", default_value = "info")]
    log_level: LevelFilter,
    /// [default: text on a terminal, json elsewhere]
    #[arg(long, value_name = "FORMAT", env = "ATN_GATE_LOG_FORMAT")]
    log_format: Option<logs::Format>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    logs::init(args.log_format, args.log_level)?;
    raise_descriptor_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(serve(args));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome.map(|()| Verdict::Fine)
}

async fn serve(args: &Args) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (hangup, mut seen) = (signal(SignalKind::hangup())?, WatchedFiles::default());
    let policy = args.source.load(&mut seen)?;
    log_warnings(&policy);

    let (state, roots) = (StateDir::open(&policy.state_dir)?, roots::trusted(&policy)?);
    let (authority, ca_file) = Authority::open(&state)?;
    args.source.write_bundle(&state, &roots)?;
    let agent_listeners = AgentListeners::bind(&policy.listen).await?;
    if args.source.pod && policy.agent.upstream.is_none() {
        // The fence leaves this port open, so an agent that took it could talk past the gate.
        let listener = bind("inbound", policy.listen.inbound)?;
        tokio::spawn(async move {
            loop {
                next_connection(&listener).await;
            }
        });
    }
    let options = GateOptions {
        lasting: Some(crate::store::Sharing::Alone),
        is_service: true,
        audit_folder: state.path(""),
        observer: None,
        dial_options: DialOptions {
            own_listeners: agent_listeners.addresses(),
            ..DialOptions::default()
        },
        probes: probes::Probes::from_environment(&ca_file)?,
        policy,
        state,
        roots,
        authority,
        agent_listeners,
    };
    let gate = options.assemble().await?;
    let reloader = Reloader {
        source: args.source.clone(),
        core: gate.core.clone(),
        loader: gate.loader.clone(),
    };
    tokio::spawn(reloader.run(seen, hangup));

    let [inbound, outbound, health, admin] =
        gate.addresses.map(|bound| bound.map(|address| address.to_string()));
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
