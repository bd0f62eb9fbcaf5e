//! `atn-gate init`: writes a starter policy.

use std::io::ErrorKind;

use anyhow::{Context, Result, bail};

use super::files::PolicyArg;
use super::text::shell_word;
use super::verdict::Verdict;
use crate::store::state_dir::{self, PUBLIC};

const STARTER: &str = include_str!("../../policies/starter.yaml");

/// Write a starter policy
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate init")]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let path = &args.policy.policy;
    match state_dir::create(path, PUBLIC, STARTER.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists and is left as it is; name another file with -p", path.display())
        }
        outcome => outcome.with_context(|| format!("cannot write {}", path.display()))?,
    }
    let file = shell_word(&path.to_string_lossy());
    say!("wrote {file}, which allows nothing yet. Edit it, or have it drafted:")?;
    say!("  atn-gate run --observe -- COMMAND")?;
    say!("  atn-gate learn LOG > {file}")?;
    say!("  atn-gate run -p {file} -- COMMAND")?;
    Ok(Verdict::Fine)
}
