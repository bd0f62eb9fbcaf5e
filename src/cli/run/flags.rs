//! The flags of `run`, and the policy that they come to.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result};
use tracing_subscriber::filter::LevelFilter;

use super::environment;
use crate::atn::url::Destination;
use crate::atn::{Count, ExternalCalls, Rate, Usd};
use crate::cli::files::PolicyArg;
use crate::policy::{Allowance, Mode, Policy, Span, Spend};

/// Run a command with the gate as its only way out
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  atn-gate run --allow api.github.com --max-cost 2 -- python agent.py\n\n\
    The exit code is the command's, or 124 if --max-duration ended it."
)]
pub struct Args {
    /// A policy file, to which the other flags add. None is read unless it is named here
    #[arg(short, long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// Let the command call this: [METHOD ][scheme://]host[:port][/path]
    #[arg(long, value_name = "PATTERN")]
    allow: Vec<Destination>,
    /// Let the command reach this part of its own, such as a database, over any TCP
    #[arg(long, value_name = "HOST:PORT")]
    internal: Vec<Destination>,
    /// The most that this run may spend on models, in US dollars
    #[arg(long, value_name = "USD", value_parser = dollars)]
    max_cost: Option<Usd>,
    /// The most tokens that this run may use
    #[arg(long, value_name = "N")]
    max_tokens: Option<u64>,
    /// End the command after this long, such as 90s or 15m
    #[arg(long, value_name = "D")]
    pub max_duration: Option<Span>,
    /// The most calls that the command may make, such as 60/min
    #[arg(long, value_name = "R")]
    rate: Option<Rate>,
    /// Report what would be refused, and let it through
    #[arg(long)]
    observe: bool,
    /// Only set proxy variables. The command can then go around the gate and read its files
    #[arg(long)]
    pub no_confine: bool,
    /// The least severe events to log: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "ATN_GATE_LOG", default_value = "off")]
    pub log_level: LevelFilter,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

fn dollars(text: &str) -> Result<Usd, String> {
    let number = text.trim_start_matches('$').parse();
    Usd::from_dollars(number.map_err(|_| "write dollars as a plain number such as 0.50")?)
}

impl Args {
    /// The named policy or an empty one, with what the flags and the environment allow.
    pub(super) fn policy(&self) -> Result<Policy> {
        let mut policy = match &self.policy {
            Some(path) => PolicyArg { state_dir: None, policy: path.clone() }.load()?,
            None => Policy::parse("version: 1", Path::new(""), &|path| std::fs::read(path))?,
        };
        if self.observe {
            policy.mode = Mode::Observe;
        }
        for pattern in &self.allow {
            policy.egress.allow_too(pattern.clone()).map_err(Error::msg)?;
        }
        for pattern in &self.internal {
            policy.egress.count_as_internal(pattern.clone()).map_err(Error::msg)?;
        }
        // A policy that chooses its models is not widened by a key that happens to be set.
        let egress = &policy.egress;
        let may_add =
            egress.models.all().is_empty() || egress.external_calls == ExternalCalls::Free;
        for found in environment::providers()? {
            policy
                .egress
                .use_provider(&found.origin, found.api, found.key_variable, may_add)
                .map_err(Error::msg)?;
        }
        Ok(policy)
    }

    /// These bind besides the policy's own limits, and for this run alone.
    pub(super) fn add_limits(&self, policy: &mut Policy) {
        policy.egress.rates.extend(self.rate.clone().map(|rate| ("--rate", rate)));
        let run = uuid::Uuid::new_v4();
        let limits = [
            (
                "--max-cost",
                self.max_cost.map(|most| Spend { max_cost_usd: Some(most), ..Spend::default() }),
            ),
            (
                "--max-tokens",
                self.max_tokens
                    .map(|most| Spend { max_tokens: Some(Count(most)), ..Spend::default() }),
            ),
        ];
        policy.egress.budgets.extend(limits.into_iter().filter_map(|(name, spend)| {
            Some(Allowance { account: format!("run {run} {name}"), name, spend: spend? })
        }));
    }
}
