//! `atn-gate delegate`: signs one link of a delegation chain.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;

use super::files::{read_chain, read_key};
use super::verdict::Verdict;
use crate::atn::url::{AgentId, Destination};
use crate::atn::{Chain, Confirmation, Issuers, Link, Resource, Time, Validity};
use crate::jose::did;
use crate::policy::Span;

/// Sign a delegation link, and print the chain that it ends
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  atn-gate delegate --key root.jwk --to https://research.example/agents/scout \\\n    \
    --thumbprint \"$(atn-gate identity | jq -r .thumbprint)\" --scope data-read > chain.json"
)]
pub struct Args {
    /// The issuer's private key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The subject: an agent's id, or the DID of a key that may delegate further
    #[arg(long, value_name = "ID")]
    to: String,
    /// The thumbprint of the agent's key, which `atn-gate identity` prints
    #[arg(long, allow_hyphen_values = true)]
    thumbprint: Option<String>,
    /// What the subject may do: *, a capability, or capability:name
    #[arg(long, required = true, value_delimiter = ',', value_name = "ITEM")]
    scope: Vec<String>,
    /// Origins that every agent below this link must lie under
    #[arg(long, value_delimiter = ',', value_name = "PATTERN")]
    origins: Vec<Destination>,
    /// How long the link holds
    #[arg(long, default_value = "90d", value_name = "DURATION")]
    valid_for: Span,
    /// The chain that ends at the issuer, if the issuer is not a root
    #[arg(long, value_name = "FILE")]
    chain: Option<PathBuf>,
    /// Sign as this did:web, whose document must list the key
    #[arg(long, value_name = "DID")]
    issuer: Option<String>,
    /// Where peers ask whether the link still stands
    #[arg(long, value_name = "URL")]
    revocation: Option<String>,
}

pub fn run(args: Args) -> Result<Verdict> {
    let (key, now) = (read_key(&args.key)?, Time::now().whole_seconds());
    let subject = if args.to.starts_with("did:") {
        did::check(&args.to).context("--to")?;
        args.to
    } else {
        let id: AgentId =
            args.to.trim_start_matches("agent:").parse().map_err(|why| anyhow!("--to: {why}"))?;
        ensure!(
            args.thumbprint.is_some(),
            "a link to an agent needs --thumbprint, which binds it to the agent's key"
        );
        format!("agent:{id}")
    };
    let validity = Validity { issued_at: now, valid_until: now + args.valid_for.0 };
    let mut link = Link::new(&key.public(), subject, args.scope, validity);
    link.cnf = args.thumbprint.map(|jkt| Confirmation { jkt });
    link.revocation = args.revocation;
    link.issuer = args.issuer.unwrap_or(link.issuer);
    link.origins = (!args.origins.is_empty()).then_some(args.origins);

    let mut links = args.chain.as_deref().map(read_chain).transpose()?.unwrap_or_default();
    if !links.is_empty() {
        let parent =
            Chain::verify(&links, &Issuers::Own, now).map_err(|why| anyhow!("--chain: {why}"))?;
        let parent = parent.leaf();
        if !did::same(&parent.subject, &link.issuer) {
            bail!(
                "--chain ends at {:?}, which is not the DID of --key or --issuer",
                parent.subject
            );
        }
        link.issuer.clone_from(&parent.subject);
        if let Some(item) =
            link.scope.iter().find(|item| !parent.scope.iter().any(|granted| covers(granted, item)))
        {
            bail!(
                "--scope {item} is wider than the issuer's own scope, {}",
                parent.scope.join(", ")
            );
        }
    }
    links.push(link.sign(&key));
    Chain::verify(&links, &Issuers::Own, Time::now())
        .map_err(|why| anyhow!("the chain would be invalid: {why}"))?;
    say!("{:#}", json!(links))?;
    Ok(Verdict::Fine)
}

fn covers(parent: &str, item: &str) -> bool {
    match parent.contains(':') {
        true => Resource(parent.into()).covers(&Resource(item.into())),
        false => parent == "*" || item.split(':').next() == Some(parent),
    }
}
