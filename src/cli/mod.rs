//! The commands. Results go to stdout and logs to stderr.

/// `println!`, but a closed pipe is an error and not a panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($text)*)
    }};
}

mod assembly;
mod audit;
mod check;
mod cni;
mod delegate;
pub mod demo;
mod env_file;
mod environment;
mod explain;
mod fence;
mod files;
mod help;
mod identity;
mod init;
mod inject;
mod injector;
mod intersect;
mod issuer;
mod key;
mod learn;
mod live;
mod pod;
mod policy_edit;
mod preset;
mod price_file;
mod prices;
mod remote;
mod run;
mod scope_flags;
mod serve;
mod text;
mod trust;
mod verdict;
mod verify;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::text::printable;
use self::verdict::Verdict;
use crate::atn::without_error_numbers;
use crate::confine;
use crate::policy::Policy;
use crate::wire::commerce::concordia::Decision;

/// A sidecar proxy that holds an unmodified AI agent to a policy, and to what it has agreed with
/// its peers by Agent Trust Negotiation (ATN).
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  atn-gate demo\n\nExit codes: 0 fine, 1 a negative verdict, 2 bad usage or input."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch two gates shake hands for two agents and enforce what they agreed
    #[command(after_help = "Example:\n  atn-gate demo")]
    Demo,
    Run(run::Args),
    Watch(live::watch::Args),
    Allow(live::allow::Args),
    Preset(preset::Args),
    Serve(serve::Args),
    Init(init::Args),
    Check(check::Args),
    Explain(explain::Args),
    Learn(learn::Args),
    Prices(prices::Args),
    /// Print the JSON Schema of a policy, for editors
    #[command(after_help = "Example:\n  atn-gate schema > policy.schema.json")]
    Schema,
    Identity(identity::Args),
    Intersect(intersect::Args),
    /// Make keys
    #[command(subcommand, after_help = "Example:\n  atn-gate key new root.jwk")]
    Key(key::Command),
    Delegate(delegate::Args),
    /// Pin a peer's key in the policy
    #[command(subcommand, after_help = "Example:\n  atn-gate trust add https://research.example")]
    Trust(trust::Command),
    Status(remote::status::Args),
    End(remote::End),
    /// Show what a held request or commitment would do, and sign for it
    #[command(after_help = "Example:\n  atn-gate approve 9c1f0e5a7b3d2c48 --key approver.jwk")]
    Approve(remote::approve::Args),
    /// Show what a held request or commitment would do, and sign against it
    #[command(after_help = "Example:\n  atn-gate deny 9c1f0e5a7b3d2c48 --key approver.jwk")]
    Deny(remote::approve::Args),
    Verify(verify::Args),
    /// Check the audit log
    #[command(subcommand, after_help = "Example:\n  atn-gate audit verify -p atn-gate.yaml")]
    Audit(audit::Command),
    Inject(inject::Args),
    Injector(injector::Args),
    Issuer(issuer::Args),
    Fence(fence::Args),
    /// Install pods' packet rules as a CNI plugin, in place of an init container
    #[command(subcommand, after_help = "Example:\n  atn-gate cni ready --conf-dir /etc/cni/net.d")]
    Cni(cni::Command),
    /// Print the script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  atn-gate completions bash > ~/.local/share/bash-completion/completions/atn-gate"
    )]
    Completions {
        /// The shell to print it for
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    #[command(after_help = "Example:\n  atn-gate man ~/.local/share/man/man1")]
    Man {
        /// Where to put the pages
        folder: PathBuf,
    },
    #[command(name = confine::HELPER, hide = true)]
    Helper {
        #[arg(last = true)]
        command: Vec<OsString>,
    },
}

pub fn main() -> ExitCode {
    let parsed = Cli::from_arg_matches(&help::grouped(Cli::command()).get_matches());
    let outcome = match parsed.unwrap_or_else(|error| error.exit()).command {
        Command::Completions { shell } => help::print_completions(Cli::command(), shell),
        Command::Man { folder } => help::write_man_pages(Cli::command(), &folder),
        Command::Demo => demo::run(),
        Command::Serve(args) => serve::run(&args),
        Command::Run(args) => run::run(&args),
        Command::Watch(args) => live::watch::run(&args),
        Command::Allow(args) => live::allow::run(args),
        Command::Preset(args) => preset::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::Learn(args) => learn::run(&args),
        Command::Prices(args) => prices::run(&args),
        Command::Schema => {
            say!("{:#}", Policy::schema()).map(|()| Verdict::Fine).map_err(Into::into)
        }
        Command::Status(args) => remote::status::run(&args),
        Command::End(args) => remote::end(&args),
        Command::Approve(args) => remote::approve::run(&args, Decision::Approve),
        Command::Deny(args) => remote::approve::run(&args, Decision::Deny),
        Command::Verify(args) => verify::run(&args),
        Command::Audit(command) => audit::run(command),
        Command::Inject(args) => inject::run(args),
        Command::Injector(args) => injector::run(args),
        Command::Issuer(args) => issuer::run(args),
        Command::Cni(command) => cni::run(command),
        Command::Fence(args) => fence::run(args),
        Command::Helper { command } => confine::enter(&command).map(Verdict::Passed),
        Command::Identity(args) => identity::run(&args),
        Command::Intersect(args) => intersect::run(&args),
        Command::Key(command) => key::run(command),
        Command::Delegate(args) => delegate::run(args),
        Command::Trust(command) => trust::run(command),
    };
    crate::evidence::stderr::flush();
    match outcome {
        Ok(Verdict::Fine) => ExitCode::SUCCESS,
        Ok(Verdict::Negative) => ExitCode::from(1),
        Ok(Verdict::Passed(code)) => ExitCode::from(code),
        Err(error) => {
            eprintln!("error: {}", printable(&without_error_numbers(&format!("{error:#}"))));
            ExitCode::from(2)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn help_lists_each_command_under_a_task() {
        let (root, shown) =
            (Cli::command(), help::grouped(Cli::command()).render_help().to_string());
        for command in root.get_subcommands() {
            let line = format!("\n  {} ", command.get_name());
            assert_eq!(shown.contains(&line), !command.is_hide_set(), "{line}");
        }
    }
}
