//! `atn-gate run`: a gate around one command.

mod child;
mod connector;
mod file_rules;
mod flags;
mod places;
mod publish;
mod stand_ins;
mod summary;
mod terminal;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use self::child::{Ending, Prepared};
use self::file_rules::FileRules;
pub use self::flags::Args;
use self::places::Places;
use self::stand_ins::StandIns;
use self::summary::Summary;
use super::assembly::GateOptions;
use super::{Verdict, price_file, printable};
use crate::admin::logs;
use crate::confine::clients::for_clients;
use crate::net::UpstreamProxies;
use crate::net::tls::{Authority, roots};

/// How long the gate gets to settle the calls that the command left open.
const DRAIN: Duration = Duration::from_secs(2);

pub fn run(args: &Args) -> Result<Verdict> {
    // The real keys are in this process's environment.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    logs::init(None, args.log_level)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(wrap(args));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome.map(Verdict::Passed)
}

async fn wrap(args: &Args) -> Result<u8> {
    let mut policy = args.policy()?;
    ensure!(
        !args.no_confine || policy.files.is_empty(),
        "the policy's `files` cannot be enforced with --no-confine"
    );
    let env_file = args.scope.widen(&mut policy)?;
    let places = Places::choose(args, &policy)?;
    // After the choice, which asks whether the policy itself has a budget.
    args.scope.add_limits(&mut policy);
    policy.warnings.extend(price_file::staleness(&policy));
    if let (Some(file), true) = (&env_file, args.no_confine) {
        policy.warnings.push(format!(
            "without confinement, the command can read the keys in {}",
            file.path.display()
        ));
    }
    for warning in &policy.warnings {
        eprintln!("atn-gate: warning: {}", printable(warning));
    }
    let proxies = UpstreamProxies::from_environment()?;
    let (mut roots, authority) = (roots::trusted(&policy)?, Authority::ephemeral()?);
    stand_ins::add_roots_of_environment(&mut roots);
    let files = FileRules::of(args, &policy)?;
    let mut stand_ins = StandIns::new(&authority, &roots)?;
    if !args.no_confine {
        stand_ins.add_for_cell(&authority, &roots, &files.hidden)?;
    }

    let (child, agent_listeners, mut dial_options) =
        Prepared::new(args, &policy, &places, env_file.as_ref(), files, &stand_ins).await?;
    dial_options.proxies = proxies;
    let variables =
        for_clients(agent_listeners.proxy.local_addr()?, &stand_ins.bundle, !args.no_confine);

    let summary = Arc::new(Mutex::new(Summary::default()));
    let tally = summary.clone();
    let gate = GateOptions {
        audit_folder: places.make_audit_folder()?,
        is_lasting: places.is_lasting,
        is_service: false,
        probes: Default::default(),
        state: places.state.clone(),
        observer: Some(Box::new(move |entry| tally.lock().add(entry))),
        policy,
        roots,
        authority,
        agent_listeners,
        dial_options,
    }
    .assemble()
    .await
    .inspect_err(|_| places.discard_audit_folder())?;
    let log = gate.audit.path.clone();

    let counters = child.network_counters();
    let mut ending = Ok(Ending::Exited(0));
    gate.serve(async {
        ending = child.run(variables).await;
        DRAIN
    })
    .await;
    let (ending, mut summary) = (ending?, summary.lock());
    if let Some(Ok(counters)) = counters.map(std::io::read_to_string) {
        summary.add_counters(&counters);
    }
    if summary.is_empty() {
        places.discard_audit_folder();
    }
    let _ = std::io::stderr().write_all(printable(&summary.report(args, &log, &ending)).as_bytes());
    Ok(ending.code())
}
