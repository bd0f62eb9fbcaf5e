//! The flags of `run`.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;

use tracing_subscriber::filter::LevelFilter;

use crate::cli::scope_flags::ScopeFlags;
use crate::policy::Span;

/// Run a command with the gate as its only way out
#[derive(clap::Args)]
#[command(override_usage = "atn-gate run [OPTIONS] -- <CMD>...")]
#[command(after_help = "Example:\n  atn-gate run --preset codex --max-cost 2 -- codex\n  \
    atn-gate run --allow api.github.com --max-cost 2 -- python agent.py\n\n\
    The exit code is the command's, or 124 if --max-duration ended it.")]
pub struct Args {
    /// A policy file, to which the other flags add. None is read unless it is named here
    #[arg(short, long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    #[command(flatten)]
    pub scope: ScopeFlags,
    /// Make this path writable and all others read-only, apart from a private /tmp
    #[arg(long, value_name = "PATH", conflicts_with = "no_confine")]
    pub write: Vec<PathBuf>,
    /// Keep the command from reading this file or folder
    #[arg(long, value_name = "PATH", conflicts_with = "no_confine")]
    pub hide: Vec<PathBuf>,
    /// Forward this port of your localhost to the command, such as for a login's callback
    #[arg(long, value_name = "PORT", value_parser = port, conflicts_with = "no_confine")]
    pub publish: Vec<NonZeroU16>,
    /// Hold a call to an unlisted place, or past the budget, until you answer in `atn-gate watch`
    #[arg(long, conflicts_with_all = ["no_confine", "observe"])]
    pub ask: bool,
    /// End the command after this long, such as 90s or 15m
    #[arg(long, value_name = "D")]
    pub max_duration: Option<Span>,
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

fn port(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().map_err(|_| "a port is a number from 1 to 65535")
}
