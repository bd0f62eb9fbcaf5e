//! The commands. Results go to stdout and logs to stderr.

/// `println!`, but a closed pipe is an error and not a panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($text)*)
    }};
}

mod assembly;
mod check;
mod delegate;
pub mod demo;
mod files;
mod identity;
mod intersect;
mod key;
mod policy_edit;
mod serve;
mod trust;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    Serve(serve::Args),
    Check(check::Args),
    Identity(identity::Args),
    Intersect(intersect::Args),
    /// Make keys
    #[command(subcommand, after_help = "Example:\n  atn-gate key new root.jwk")]
    Key(key::Command),
    Delegate(delegate::Args),
    /// Choose whom to believe
    #[command(subcommand, after_help = "Example:\n  atn-gate trust add https://research.example")]
    Trust(trust::Command),
}

/// What a command that could do its work concluded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Fine,
    Negative,
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Demo => demo::run(),
        Command::Serve(args) => serve::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Identity(args) => identity::run(&args),
        Command::Intersect(args) => intersect::run(&args),
        Command::Key(command) => key::run(command),
        Command::Delegate(args) => delegate::run(args),
        Command::Trust(command) => trust::run(command),
    };
    match outcome {
        Ok(Verdict::Fine) => ExitCode::SUCCESS,
        Ok(Verdict::Negative) => ExitCode::from(1),
        Err(error) => {
            eprintln!("error: {}", printable(&format!("{error:#}")));
            ExitCode::from(2)
        }
    }
}

/// Text that may quote a file or a peer, without the characters that would drive a terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}
