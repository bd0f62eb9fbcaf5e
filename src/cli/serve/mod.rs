//! `atn-gate serve`: the sidecar.

mod audit;
mod enrolment;
mod fence_watch;
mod policy_source;
mod reload;
mod renewal;
mod standby;

use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};
use tracing::level_filters::LevelFilter;

use self::enrolment::Enrolment;
use self::policy_source::{NotEnrolled, PolicySource, WatchedFiles};
use self::reload::{Reloader, log_warnings};
use self::renewal::Renewal;
use super::assembly::{Assembled, GateOptions};
use super::pod::Pod;
use super::verdict::Verdict;
use crate::admin::logs;
use crate::admin::probes::Probes;
use crate::net::tls::Authority;
use crate::net::tls::roots;
use crate::net::{DialOptions, raise_descriptor_limit};
use crate::policy::{Listen, Policy};
use crate::server::{AgentListeners, bind};
use crate::store::state_dir::StateDir;

/// How long a new gate waits for the issuer, which may have been installed a moment before.
const ENROLMENT: Duration = Duration::from_secs(60);

/// How long requests in flight get to finish. Kubernetes waits 30 s by default.
const DRAIN: Duration = Duration::from_secs(25);

/// Run the gate beside an agent
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate serve -p atn-gate.yaml")]
pub struct Args {
    #[command(flatten)]
    source: PolicySource,
    /// Start only if the pod is fenced, and be ready only while it is
    #[arg(long)]
    fenced: bool,
    /// The least severe events to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "ATN_GATE_LOG", default_value = "info")]
    log_level: LevelFilter,
    /// How to write the log [default: text on a terminal, json elsewhere]
    #[arg(long, value_name = "FORMAT", env = "ATN_GATE_LOG_FORMAT")]
    log_format: Option<logs::Format>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    logs::init(args.log_format, args.log_level)?;
    raise_descriptor_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let mut outcome = runtime.block_on(serve(args));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    if let (Err(why), Some(bundle)) = (&outcome, args.source.bundle_of_running_agent()) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let probes = runtime.block_on(async { Probes::from_environment(bundle) })?;
        if probes.has_liveness() {
            outcome = runtime.block_on(async {
                let stop = stop_signal()?;
                tokio::select! {
                    failure = standby::stand_by(probes, why) => failure.map(drop),
                    () = stop => Ok(()),
                }
            });
        }
    }
    outcome.map(|()| Verdict::Fine)
}

async fn serve(args: &Args) -> Result<()> {
    let (mut stop, hangup) = (Box::pin(stop_signal()?), signal(SignalKind::hangup())?);
    if args.fenced {
        fence_watch::require()?;
    }
    let (policy, text, seen) = tokio::select! {
        loaded = first_policy(&args.source) => loaded?,
        () = &mut stop => return Ok(()),
    };
    log_warnings(&policy);
    let gate = start(args, policy).await?;
    let renewal = Enrolment::of(Pod::current()?)?
        .map(|enrolment| Renewal::start(enrolment, gate.core.clone()));
    let (source, core, loader) = (args.source.clone(), gate.core.clone(), gate.loader.clone());
    let ca_file = loader.state.path("ca.crt").display().to_string();
    tokio::spawn(Reloader { source, core, loader, renewal }.run(text, seen, hangup));
    if args.fenced {
        tokio::spawn(fence_watch::watch(gate.health.clone()));
    }
    args.source.note_started()?;

    let [inbound, outbound, health, admin, http] =
        gate.addresses.map(|bound| bound.map(|address| address.to_string()));
    tracing::info!(event = "ready", inbound, outbound, health, admin, http, ca_file);
    gate.serve(stop.map(|()| DRAIN)).await;
    Ok(())
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Also gives its text, and the files that it came from.
async fn first_policy(source: &PolicySource) -> Result<(Policy, String, WatchedFiles)> {
    let started = Instant::now();
    loop {
        let reader = source.clone();
        let load = move || {
            let mut seen = WatchedFiles::default();
            let text = reader.read(&mut seen)?;
            anyhow::Ok((reader.load(&text, &mut seen)?, text, seen))
        };
        match spawn_blocking(load).await? {
            Err(why)
                if why.is::<NotEnrolled>()
                    && started.elapsed() < ENROLMENT
                    && source.bundle_of_running_agent().is_none() =>
            {
                tracing::warn!(event = "waiting_for_issuer", detail = format!("{why:#}"));
                sleep(Duration::from_secs(2)).await;
            }
            outcome => return outcome,
        }
    }
}

async fn start(args: &Args, policy: Policy) -> Result<Assembled> {
    let (state, roots) = (StateDir::open(&policy.state_dir)?, roots::trusted(&policy)?);
    let (authority, ca_file) = Authority::open(&state)?;
    args.source.write_bundle(&state, &roots)?;
    let agent_listeners = AgentListeners::bind(&policy.listen).await?;
    if args.source.pod && !policy.serves_peers() {
        standby::occupy(bind("inbound", policy.listen.inbound)?);
    }
    if args.fenced && policy.listen.http.is_none() {
        standby::occupy(standby::everywhere("http", Listen::HTTP_PORT_OF_POD)?);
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
        probes: Probes::from_environment(&ca_file)?,
        policy,
        state,
        roots,
        authority,
        agent_listeners,
    };
    options.assemble().await
}
