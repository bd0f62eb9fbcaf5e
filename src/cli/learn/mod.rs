//! `atn-gate learn`: drafts a policy from the traffic in an audit log.

mod draft;
mod patterns;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use self::draft::Draft;
use super::verdict::Verdict;
use crate::evidence::line::Head;
use crate::evidence::{LogLine, LogReader};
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
        let mut reader = LogReader::open(&log)?;
        while let Some(line) = reader.next_line()? {
            learn_from(&line, &mut draft).with_context(|| line.file.display().to_string())?;
        }
    }
    let text = draft.to_yaml();
    Policy::parse(&text, Path::new(""), &|path| std::fs::read(path))
        .context("the log leads to no valid policy")?;
    say!("{}", text.trim_end())?;
    Ok(Verdict::Fine)
}

fn learn_from(line: &LogLine, draft: &mut Draft) -> Result<()> {
    let text = line.text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line.text).trim_ascii();
    match Head::after(text).and_then(|_| draft.add(text)) {
        // A gate may be writing the last line right now.
        Err(_) if text.is_empty() || (line.number > 1 && !line.is_terminated) => Ok(()),
        outcome => {
            outcome.map_err(|why| anyhow!("line {} is not an audit entry: {why}", line.number))
        }
    }
}
