//! `atn-gate preset`.

use anyhow::{Error, Result};

use super::verdict::Verdict;
use crate::policy::{PRESETS, Presets};

/// List the built-in presets, or print one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate preset codex > mine.yaml")]
pub struct Args {
    name: Option<String>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    if let Some(name) = &args.name {
        say!("{}", Presets::text_of(name).map_err(Error::msg)?.trim_end())?;
        return Ok(Verdict::Fine);
    }
    for (name, text) in PRESETS {
        say!("{name:<10} {}", text.lines().next().unwrap_or_default().trim_start_matches("# "))?;
    }
    Ok(Verdict::Fine)
}
