//! `atn-gate learn`: drafts a policy from the traffic in an audit log.

mod draft;
mod patterns;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use self::draft::Draft;
use super::Verdict;
use crate::evidence::line::Head;
use crate::evidence::segments;
use crate::policy::Policy;

/// Draft a policy from the traffic in an audit log
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate learn .atn-gate/audit.jsonl > draft.yaml\n\n\
    The draft allows whatever the agent did, so read it before you enforce it.")]
pub struct Args {
    /// Logs written by `run` or `serve`. Each is read with its rotated parts
    #[arg(value_name = "AUDIT_LOG", required = true)]
    logs: Vec<PathBuf>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let mut draft = Draft::default();
    for log in &args.logs {
        let log = if log.is_dir() { log.join("audit.jsonl") } else { log.clone() };
        let parts = segments(&log).with_context(|| format!("cannot read {}", log.display()))?;
        ensure!(!parts.is_empty(), "there is no audit log at {}", log.display());
        for part in parts {
            read(&part, &mut draft).with_context(|| part.display().to_string())?;
        }
    }
    let text = draft.to_yaml();
    Policy::parse(&text, Path::new(""), &|path| std::fs::read(path))
        .context("the log leads to no valid policy")?;
    say!("{}", text.trim_end())?;
    Ok(Verdict::Fine)
}

fn read(path: &Path, draft: &mut Draft) -> Result<()> {
    let (mut file, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    for number in 1.. {
        line.clear();
        if file.read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        match Head::after(text).and_then(|_| draft.add(text)) {
            // A gate may be writing the last line right now.
            Err(_) if text.is_empty() || (number > 1 && !line.ends_with(b"\n")) => {}
            outcome => {
                outcome.map_err(|why| anyhow!("line {number} is not an audit entry: {why}"))?
            }
        }
    }
    Ok(())
}
