//! `atn-gate approve` and `atn-gate deny`. The approver's key is used here, and never sent.

use std::io::{IsTerminal, stdin};
use std::path::PathBuf;

use anyhow::{Context, Result};
use reqwest::Method;
use serde_json::Value;

use super::{Remote, decline};
use crate::atn::Time;
use crate::cli::files;
use crate::cli::text::{one_line, visible_json};
use crate::cli::verdict::Verdict;
use crate::jose::{did, json};
use crate::policy::Span;
use crate::store::Approval;
use crate::wire::commerce::concordia::Decision;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// As the refusal, the webhook or `status` gives it
    id: String,
    /// The approver's private Ed25519 key. Without it, only show what is at stake
    #[arg(long, value_name = "JWK_FILE", env = "ATN_GATE_APPROVER_KEY")]
    key: Option<PathBuf>,
    /// The approver's did:web [default: the key's did:key]
    #[arg(long = "as", value_name = "DID")]
    approver: Option<String>,
    /// How long the answer stands
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    valid_for: Span,
    /// Hand in a Concordia ApprovalReceipt that was signed elsewhere
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    /// Do not ask. It asks only on a terminal
    #[arg(short, long)]
    yes: bool,
    /// Print the receipt, or without a key the question, as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, decision: Decision) -> Result<Verdict> {
    let Ok(found) = args.remote.call(Method::GET, "approvals", &args.id, None)? else {
        return decline(&format!(
            "no approval {} is waiting; it may have expired or been used",
            args.id
        ));
    };
    let approval: Approval = json::read(&found)?;
    let stakes = describe(&approval);
    if args.json {
        eprintln!("{stakes}")
    } else {
        say!("{stakes}")?
    }

    let receipt = match (&args.receipt, &args.key) {
        (Some(path), _) => files::read_json(path)?,
        (None, Some(path)) => {
            let key = files::read_key(path)?;
            if !args.yes && stdin().is_terminal() && !confirm(decision)? {
                return decline("Nothing was signed.");
            }
            let approver = args.approver.clone().unwrap_or_else(|| did::of(&key.public()));
            let now = Time::now();
            let receipt =
                approval.question.answer(decision, (&approver, &key), now, now + args.valid_for.0);
            receipt.with_context(|| path.display().to_string())?
        }
        (None, None) => {
            if args.json {
                say!("{}", visible_json(&found))?;
            }
            return decline("Nothing was signed. Name the approver's key with --key.");
        }
    };
    hand_in(args, decision, &receipt)
}

fn hand_in(args: &Args, decision: Decision, receipt: &Value) -> Result<Verdict> {
    if receipt["scope"]["decision"] != decision.as_str() {
        return decline(&format!("the receipt's scope.decision is not {decision}"));
    }
    if let Err(why) = args.remote.call(Method::POST, "approvals", &args.id, Some(receipt))? {
        return decline(&why);
    }
    let verdict = if decision == Decision::Approve { "approved" } else { "denied" };
    match args.json {
        true => say!("{}", visible_json(receipt))?,
        false => say!(
            "\n{verdict} until {}",
            one_line(receipt["expires_at"].as_str().unwrap_or_default())
        )?,
    }
    Ok(Verdict::Fine)
}

/// The digest that gets signed is made here, from the very subject that is shown.
fn describe(Approval { question, summary, counterpart, asked_at, .. }: &Approval) -> String {
    let facts = [
        ("what", summary.clone()),
        ("with", counterpart.clone()),
        ("crosses", question.threshold_crossed.clone()),
        ("asked at", asked_at.whole_seconds().to_string()),
        ("digest", question.digest().to_string()),
    ];
    let facts = facts.map(|(name, value)| format!("{name:<9} {}", one_line(&value)));
    // The gate's own summary comes last, so that a long message cannot push it out of sight.
    format!("{}\n\n{}", visible_json(&question.subject), facts.join("\n"))
}

fn confirm(decision: Decision) -> Result<bool> {
    eprint!("\nSign to {decision} this? [y/N] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim(), "y" | "Y" | "yes"))
}
