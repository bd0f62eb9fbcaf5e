//! `atn-gate run`: a gate around one command.

mod child;
mod connector;
mod file_rules;
mod flags;
mod launch;
mod owner;
mod places;
mod publish;
mod recipe;
mod stand_ins;
mod summary;
mod terminal;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use self::child::{Ending, Prepared};
use self::file_rules::{FileRules, Placeholders};
pub use self::flags::Args;
use self::owner::Owner;
use self::places::Places;
use self::recipe::Recipe;
use self::stand_ins::StandIns;
use self::summary::Summary;
use super::assembly::GateOptions;
use super::env_file::EnvFile;
use super::live::link;
use super::price_file;
use super::text::{printable, warn};
use super::verdict::Verdict;
use crate::admin::logs;
use crate::confine::clients::{self, for_clients};
use crate::net::UpstreamProxies;
use crate::net::tls::{Authority, roots};
use crate::policy::Policy;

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
    let recipe = Recipe::read(args)?;
    let (mut policy, name) = (recipe.stated()?, recipe.name());
    ensure!(
        !args.no_confine || policy.files.is_empty(),
        "the policy's `files` cannot be enforced with --no-confine"
    );
    let env_file = args.scope.load_env_file()?;
    args.scope.widen(&mut policy)?;
    let places = Places::choose(args, &policy, &name)?;
    // After the choice, which asks whether the policy itself has a budget.
    recipe.add_limits(&mut policy);
    say_at_start(args, &policy, env_file.as_ref(), &name);

    let (mut roots, authority) = (roots::trusted(&policy)?, Authority::ephemeral()?);
    stand_ins::add_roots_of_environment(&mut roots);
    let proxies = UpstreamProxies::from_environment(&roots)?;
    let (mut placeholders, mut files) = (Placeholders::default(), FileRules::default());
    let mut stand_ins = StandIns::new(&authority, &roots)?;
    if !args.no_confine {
        files = FileRules::of(args, &policy, &mut placeholders)?;
        let hidden = [&files.hidden[..], &files.workspace.hidden].concat();
        stand_ins.add_for_cell(&authority, &roots, &hidden, &args.command[0]);
        stand_ins.add_own_name(&policy);
    }

    let (child, agent_listeners, mut dial_options) =
        Prepared::new(args, &policy, &places, env_file.as_ref(), files, &stand_ins).await?;
    dial_options.proxies = proxies;
    let mut variables =
        for_clients(agent_listeners.proxy.local_addr()?, &stand_ins.bundle, !args.no_confine);
    clients::exempt(&mut variables, &stand_ins.own_names);
    variables.extend(stand_ins.path.clone().map(|path| ("PATH".into(), path)));

    let summary = Arc::new(Mutex::new(Summary::default()));
    let tally = summary.clone();
    // The command inherits the limit, unless its cell has been made by now.
    if !args.no_confine {
        crate::net::raise_descriptor_limit();
    }
    let gate = GateOptions {
        audit_folder: places.make_audit_folder()?,
        lasting: places.lasting,
        is_service: false,
        probes: Default::default(),
        state: places.state.clone(),
        observer: Some(Box::new(move |entry| tally.lock().add(entry))),
        roots: roots.clone(),
        policy,
        authority,
        agent_listeners,
        dial_options,
    }
    .assemble()
    .await
    .inspect_err(|_| places.discard_audit_folder())?;
    let log = gate.audit.path.clone();

    // A command that is not confined could answer for itself.
    let listener = (!args.no_confine).then(|| link::listen(&name)).transpose()?;
    gate.core.held.is_asking.store(args.ask, Ordering::Relaxed);
    let mut owner = Owner {
        recipe: &recipe,
        core: gate.core.clone(),
        loader: gate.loader.clone(),
        roots: &roots,
        summary: &summary,
        started: Instant::now(),
        added: Vec::new(),
        added_once: Vec::new(),
    };
    let counters = child.network_counters();
    let mut ending = Ok(Ending::Exited(0));
    gate.serve(async {
        let hear_owner = async {
            link::serve(listener?, async |request| owner.answer(request).await).await;
            Some(())
        };
        tokio::select! {
            outcome = child.run(variables) => ending = outcome,
            Some(()) = hear_owner => {}
        }
        DRAIN
    })
    .await;
    drop(placeholders);
    let (ending, mut summary) = (ending?, summary.lock());
    if let Some(Ok(counters)) = counters.map(std::io::read_to_string) {
        summary.add_counters(&counters);
    }
    let answers = owner.report();
    if summary.is_empty() && answers.is_empty() {
        places.discard_audit_folder();
    }
    if !matches!(ending, Ending::Unstarted(_)) {
        let report = summary.report(args, &log, &ending, &answers);
        let _ = std::io::stderr().write_all(printable(&report).as_bytes());
    }
    Ok(ending.code())
}

fn say_at_start(args: &Args, policy: &Policy, env_file: Option<&EnvFile>, name: &str) {
    let mut warnings: Vec<_> =
        policy.warnings.iter().cloned().chain(price_file::staleness(policy)).collect();
    if let (Some(file), true) = (env_file, args.no_confine) {
        warnings.push(format!(
            "without confinement, the command can read the keys in {}",
            file.path.display()
        ));
    }
    if args.no_confine && !policy.presets.files.is_empty() {
        warnings.push("without confinement, a preset neither hides nor protects any file".into());
    }
    warnings.into_iter().for_each(warn);
    if let Some(preset) = launch::missed_preset(&args.command, policy) {
        eprintln!(
            "atn-gate: add --preset {preset} to allow what {preset} needs, and to confine its files"
        );
    }
    if args.ask {
        eprintln!(
            "atn-gate: calls may wait for you; in another terminal, run: atn-gate watch {name}"
        );
    }
}
