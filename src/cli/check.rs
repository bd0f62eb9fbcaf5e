//! `atn-gate check`: validates a policy and the files that it names, and changes nothing.

use anyhow::{Context, Result};
use serde_json::json;

use super::files::{self, DEFAULT_KEY, PolicyArg};
use super::{Verdict, printable};
use crate::gate::secrets;
use crate::jose::PrivateKey;
use crate::net::tls::{self, roots};
use crate::policy::Policy;
use crate::store::Servers;

/// Validate a policy and the files that it names
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate check -p atn-gate.yaml")]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let outcome = args.policy.load().and_then(|policy| check(&policy));
    if args.json {
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let warnings = outcome.as_deref().unwrap_or_default();
        say!("{:#}", json!({"valid": outcome.is_ok(), "error": error, "warnings": warnings}))?;
    }
    let warnings = outcome?;
    if !args.json {
        for warning in &warnings {
            eprintln!("warning: {}", printable(warning));
        }
        say!("{} is valid", args.policy.policy.display())?;
    }
    Ok(Verdict::Fine)
}

fn check(policy: &Policy) -> Result<Vec<String>> {
    roots::trusted(policy)?;
    roots::pinned(policy)?;
    tls::configured(policy)?;
    tls::client_verifier(policy)?;
    crate::peering::DnsResolver::new(policy)?;
    policy.store.as_ref().map(|store| Servers::parse(&store.url)).transpose()?;

    let default_key = policy.state_dir.join(DEFAULT_KEY);
    let key = match &policy.agent.key {
        Some(path) => files::read_key(path).context("agent.key")?,
        None if default_key.exists() => files::read_key(&default_key)?,
        // `serve` would make one too.
        None => PrivateKey::generate(),
    };
    policy.agent.id.as_ref().map(|id| files::identity(policy, id, key)).transpose()?;

    // A policy is often checked where its secrets are not.
    Ok(policy.warnings.iter().cloned().chain(secrets::unreadable(policy)).collect())
}
