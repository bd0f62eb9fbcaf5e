//! `atn-gate allow`: answers a run from a script.

use anyhow::Result;

use super::link::LiveRun;
use super::messages::{Answer, Request};
use crate::atn::Usd;
use crate::atn::url::Destination;
use crate::cli::scope_flags::dollars;
use crate::cli::text::one_line;
use crate::cli::verdict::Verdict;

/// Allow more in a run that is under way, and release the calls that wait for it
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("what").required(true).multiple(true),
    after_help = "Example:\n  atn-gate allow api.github.com\n  atn-gate allow --max-cost 5\n\n\
    `atn-gate watch --json` lists the calls that are held."
)]
pub struct Args {
    /// As for `run --allow`: [METHOD ][scheme://]host[:port][/path]
    #[arg(group = "what")]
    pattern: Option<Destination>,
    /// As for `run --internal`: any TCP to this place
    #[arg(long, value_name = "HOST:PORT", group = "what")]
    internal: Option<Destination>,
    /// The most that the run may spend in all, in US dollars
    #[arg(long, value_name = "USD", value_parser = dollars, group = "what")]
    max_cost: Option<Usd>,
    /// Let only the oldest held call that the pattern matches through
    #[arg(long, requires = "pattern", conflicts_with = "deny")]
    once: bool,
    /// Refuse the held calls that the pattern matches, and ask about their like no more
    #[arg(long, requires = "pattern")]
    deny: bool,
    /// The run's name [default: the only one]
    #[arg(long)]
    run: Option<String>,
}

pub fn run(args: Args) -> Result<Verdict> {
    let run = LiveRun::find(args.run.as_deref())?;
    let answer = match (args.once, args.deny) {
        (true, _) => Answer::Once,
        (_, true) => Answer::Deny,
        _ => Answer::ForRun,
    };
    let requests = [
        args.max_cost.map(Request::MaxCost),
        args.internal.map(Request::Internal),
        args.pattern.map(|pattern| Request::Allow(pattern, answer)),
    ];
    for request in requests.iter().flatten() {
        match run.call(request)?.outcome {
            Ok(done) => say!("{}", one_line(&done))?,
            Err(why) => {
                eprintln!("{}", one_line(&why));
                return Ok(Verdict::Negative);
            }
        }
    }
    Ok(Verdict::Fine)
}
