//! What the commands say of themselves: `--help`, shell completions and manual pages.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write as _};
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use super::verdict::Verdict;

const TASKS: [(&str, &[&str]); 7] = [
    ("Wrap a command", &["demo", "run", "watch", "allow", "preset"]),
    ("Write a policy", &["init", "learn", "check", "explain", "prices", "schema"]),
    ("Run beside a service", &["serve", "status", "approve", "deny", "end"]),
    ("Trust other agents", &["identity", "trust", "key", "delegate", "intersect"]),
    ("Check evidence", &["audit", "verify"]),
    ("Deploy in Kubernetes", &["inject", "injector", "issuer", "fence", "cni"]),
    ("Set up your shell", &["completions", "man"]),
];

/// Lists the commands by task, which clap cannot do itself.
pub fn grouped(root: Command) -> Command {
    let mut lists = String::new();
    for (task, names) in TASKS {
        let _ = writeln!(lists, "{task}:");
        for command in names.iter().filter_map(|name| root.find_subcommand(name)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(lists, "  {:<13}{about}", command.get_name());
        }
        lists.push('\n');
    }
    let usage = "{about-with-newline}\n{usage-heading} {usage}";
    root.help_template(format!("{usage}\n\n{lists}Options:\n{{options}}{{after-help}}"))
}

pub fn print_completions(root: Command, shell: Shell) -> Result<Verdict> {
    // The generators would offer a hidden command too.
    let visible = root.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let (mut root, mut script) = (Command::new("atn-gate").subcommands(visible), Vec::new());
    clap_complete::generate(shell, &mut root, "atn-gate", &mut script);
    match std::io::stdout().write_all(&script) {
        // A reader such as `head` closes the pipe once it has what it wants.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(Verdict::Fine),
    }
}

pub fn write_man_pages(root: Command, folder: &Path) -> Result<Verdict> {
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(root, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(Verdict::Fine)
}
