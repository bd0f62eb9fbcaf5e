//! `atn-gate intersect`: the algebra on two manifests.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use serde_json::json;

use super::files::read_text;
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::{Manifest, Schema, Schemas, algebra};
use crate::jose::{Digest, Jws, json};

/// Print the capabilities that two manifests agree on; stderr says why each other one was dropped
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate intersect initiator.json responder.json")]
pub struct Args {
    /// The initiator's manifest, as JSON or as a JWS, whose signature is not checked
    initiator: PathBuf,
    /// The responder's manifest
    responder: PathBuf,
    /// A schema document, whose categories refusals can then match
    #[arg(long, value_name = "FILE")]
    schema: Vec<PathBuf>,
    /// Accepted for symmetry: the output is always JSON
    #[arg(long, hide = true)]
    json: bool,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let mut schemas = Schemas::new();
    for path in &args.schema {
        let document =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let digest = Digest::of(&document);
        let schema =
            Schema::read(&document, digest).map_err(|why| anyhow!("{}: {why}", path.display()))?;
        schemas.insert(digest, Arc::new(schema));
    }
    let (initiator, responder) = (read_manifest(&args.initiator)?, read_manifest(&args.responder)?);
    let mut agreed = Vec::new();
    for outcome in algebra::intersect(&initiator, &responder, &schemas) {
        match outcome {
            Ok(capability) => agreed.push(capability),
            Err(dropped) => eprintln!("dropped {}", printable(&dropped.to_string())),
        }
    }
    say!("{:#}", json!(agreed))?;
    Ok(Verdict::Fine)
}

fn read_manifest(path: &Path) -> Result<Manifest> {
    let text = read_text(path)?;
    let claims = match Jws::parse(text.as_bytes()) {
        Ok(jws) => jws.claims(),
        Err(_) => json::parse(text.as_bytes()),
    };
    (claims.and_then(|claims| json::read(&claims)))
        .with_context(|| format!("{} is not a manifest", path.display()))
}
