//! `atn-gate check`: validates a policy and the files that it names, and changes nothing.

mod kubernetes;

use anyhow::{Context, Result};
use serde_json::json;

use super::files::{self, DEFAULT_KEY, PolicyArg};
use super::pod::Pod;
use super::text::printable;
use super::verdict::Verdict;
use crate::gate::secrets;
use crate::jose::PrivateKey;
use crate::net::UpstreamProxies;
use crate::net::tls::{self, roots};
use crate::policy::{Issuer, Policy, names_cluster_root};
use crate::store::Servers;

/// Validate a policy and the files that it names, or those in a ConfigMap or in Helm values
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
    let outcome =
        files::read_text(&args.policy.policy).and_then(|text| check_text(&args.policy, &text));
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

fn check_text(source: &PolicyArg, text: &str) -> Result<Vec<String>> {
    if let Some(outcome) = kubernetes::check(text) {
        return outcome.with_context(|| source.policy.display().to_string());
    }
    let mut cluster = Pod::current()?.cluster.clone();
    if cluster.issuer.is_none() && names_cluster_root(text) {
        cluster.issuer = Some(Issuer::imagined());
    }
    check(&source.parse_in(&cluster, text, &[], &|path| std::fs::read(path))?)
}

fn check(policy: &Policy) -> Result<Vec<String>> {
    roots::trusted(policy)?;
    roots::pinned(policy)?;
    tls::configured(policy)?;
    tls::client_verifier(policy)?;
    crate::peering::DnsResolver::new(policy)?;
    policy.store.as_ref().map(|store| Servers::parse(&store.url)).transpose()?;
    policy
        .upstream_proxy
        .as_ref()
        .map(|proxy| UpstreamProxies::from_policy(proxy, None, &[]))
        .transpose()?;

    let default_key = policy.state_dir.join(DEFAULT_KEY);
    let key = match &policy.agent.key {
        Some(path) => files::read_key(path).context("agent.key")?,
        None if default_key.exists() => files::read_key(&default_key)?,
        // `serve` would make one too.
        None => PrivateKey::generate(),
    };
    policy.agent.id.as_ref().map(|id| files::identity(policy, id, key)).transpose()?;

    // A policy is often checked where its secrets are not.
    let unusable_key = files::signer(policy).err().map(|error| format!("{error:#}"));
    Ok(policy
        .warnings
        .iter()
        .cloned()
        .chain(secrets::unreadable(policy))
        .chain(unusable_key)
        .collect())
}
