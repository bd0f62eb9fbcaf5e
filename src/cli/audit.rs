//! `atn-gate audit verify`: checks an audit log offline.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};
use serde_json::json;

use super::files::{self, DEFAULT_KEY, PolicyArg};
use super::text::printable;
use super::verdict::Verdict;
use crate::evidence::LogReader;
use crate::evidence::audit::{Auditor, Tally, read_checkpoint};
use crate::evidence::scitt::Statement;
use crate::jose::{Digest, Jws, PublicKey, json};

#[derive(clap::Subcommand)]
pub enum Command {
    Verify(Args),
}

/// Check the log's chain and signatures, and every logged call against its receipt
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  atn-gate audit verify -p atn-gate.yaml\n  atn-gate audit verify --log audit.jsonl --key agent.pub.jwk"
)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
    /// The log, with its rotated parts [default: audit.jsonl in the policy's state_dir]
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Each key that the agent has had; the public part is enough [default: the policy's]
    #[arg(long, value_name = "JWK_FILE")]
    key: Vec<PathBuf>,
    /// A checkpoint that was kept elsewhere, which the log must reach: a JWS, a log line or a statement
    #[arg(long, value_name = "FILE")]
    checkpoint: Vec<PathBuf>,
    /// Accept a log whose oldest parts were deleted
    #[arg(long)]
    partial: bool,
    /// Fail if any line is unsigned, any call unchecked or any entry lost
    #[arg(long)]
    strict: bool,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

struct Fault {
    place: Option<(Arc<Path>, u64)>,
    why: String,
}

pub fn run(Command::Verify(args): Command) -> Result<Verdict> {
    let mut keys = files::read_public_keys(&args.key)?;
    let log = match (&args.log, keys.is_empty()) {
        (Some(log), false) => log.clone(),
        (log, needs_key) => {
            let policy = args.policy.load()?;
            if needs_key {
                keys = files::read_public_keys(&[policy
                    .agent
                    .key
                    .clone()
                    .unwrap_or(policy.state_dir.join(DEFAULT_KEY))])?;
            }
            log.clone().unwrap_or(policy.state_dir.join("audit.jsonl"))
        }
    };
    let expected = args
        .checkpoint
        .iter()
        .map(|path| checkpoint(path, &keys).with_context(|| path.display().to_string()));
    let auditor = Auditor::new(&keys, expected.collect::<Result<_>>()?, args.partial);

    let outcome = audit(&log, auditor)?.and_then(|tally| match caveats(&tally).next() {
        Some(why) if args.strict => Err(Fault { place: None, why }),
        _ => Ok(tally),
    });
    let (report, text) = match &outcome {
        Ok(tally) => (json!({"valid": true, "checked": tally}), describe(tally)),
        Err(Fault { place: Some((file, line)), why }) => (
            json!({"valid": false, "file": file.to_string_lossy(), "line": line, "error": why}),
            format!("{}: line {line}: {why}", file.display()),
        ),
        Err(Fault { why, .. }) => {
            (json!({"valid": false, "error": why}), format!("{}: {why}", log.display()))
        }
    };
    say!("{}", if args.json { format!("{report:#}") } else { printable(&text) })?;
    Ok(if outcome.is_ok() { Verdict::Fine } else { Verdict::Negative })
}

fn checkpoint(path: &Path, keys: &[PublicKey]) -> Result<(u64, Digest)> {
    let text = match Statement::parse(&std::fs::read(path)?) {
        Ok(statement) => statement.into_payload(),
        Err(_) => files::read_text(path)?.into(),
    };
    let in_line = json::parse(&text).ok().and_then(|line| Jws::from_json(&line["jws"]).ok());
    let jws = in_line.map_or_else(|| Jws::parse(&text), Ok)?;
    ensure!(keys.iter().any(|key| jws.verify(key).is_ok()), "the agent's key did not sign it");
    read_checkpoint(&jws).map(|(seq, head, _)| (seq, head)).map_err(Error::msg)
}

fn audit(log: &Path, mut auditor: Auditor) -> Result<Result<Tally, Fault>> {
    let (mut reader, mut first, mut previous) = (LogReader::open(log)?, None, None);
    while let Some(line) = reader.next_line()? {
        // The gate is writing it, or crashed while it did and will record that when it starts.
        if !line.is_terminated && line.is_in_last_file && json::parse(&line.text).is_err() {
            eprintln!("warning: line {} is torn, and is left out", line.number);
            break;
        }
        let here = (line.file, line.number);
        if let Err(finding) = auditor.check(&line.text) {
            // A start that nothing explains is the earlier fault.
            if let Err(why) = auditor.check_start()
                && !mentions_pruning(reader)?
            {
                return Ok(Err(Fault { place: first.or(Some(here)), why }));
            }
            let place = previous.filter(|_| finding.blames_previous).or(Some(here));
            return Ok(Err(Fault { place, why: finding.why }));
        }
        first.get_or_insert_with(|| here.clone());
        previous = Some(here);
    }
    if let Err(why) = auditor.check_start() {
        return Ok(Err(Fault { place: first, why }));
    }
    Ok(auditor.finish().map_err(|why| Fault { place: None, why }))
}

fn mentions_pruning(mut rest: LogReader) -> Result<bool> {
    while let Some(line) = rest.next_line()? {
        if json::parse(&line.text).is_ok_and(|entry| entry["type"] == "pruned") {
            return Ok(true);
        }
    }
    Ok(false)
}

fn describe(tally: &Tally) -> String {
    let Tally { lines, sessions, calls, .. } = tally;
    let text = format!(
        "no fault found in {lines} lines, {sessions} receipts and {calls} calls under them"
    );
    let text = match tally.pruned_lines {
        0 => text,
        pruned => format!("{text}\n  {pruned} earlier lines were deleted under audit.keep"),
    };
    caveats(tally).fold(text, |text, caveat| format!("{text}\n  {caveat}"))
}

fn caveats(tally: &Tally) -> impl Iterator<Item = String> + use<> {
    let all = [
        (
            tally.unsigned_lines,
            "lines are unsigned and prove nothing: the gate is running, crashed or had another key, or they are forged",
        ),
        (tally.unchecked_calls, "calls could not be checked, since their receipts are missing"),
        (tally.lost_entries, "entries were recorded as lost"),
    ];
    all.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}"))
}
