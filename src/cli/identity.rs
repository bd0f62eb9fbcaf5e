//! `atn-gate identity`: what peers and the agent need to know about this gate.

use anyhow::Result;
use serde_json::json;

use super::files::{self, PolicyArg};
use super::verdict::Verdict;
use crate::jose::{PrivateKey, did};
use crate::net::tls::{self, Authority};
use crate::store::state_dir::StateDir;

/// Create the agent's key and the interception CA if they are missing, and describe them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  export SSL_CERT_FILE=$(atn-gate identity | jq -r .ca_file)")]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
    /// Accepted for symmetry: the output is always JSON
    #[arg(long, hide = true)]
    json: bool,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let policy = args.policy.load()?;
    let state = StateDir::open(&policy.state_dir)?;
    if let Some(path) = policy.agent.key.as_ref().filter(|path| !path.exists()) {
        super::key::write(path, &PrivateKey::generate())?;
    }
    let private = files::agent_key(&policy, &state)?;
    let (key, shared) = (private.public(), policy.suits_replicas().then_some(&private));
    let tls_cert_file = match (&policy.tls.cert, &policy.agent.id) {
        (Some(path), _) => Some(std::path::absolute(policy.folder.join(path))?),
        (None, Some(id)) => {
            Some(tls::self_signed(&policy, &state, &id.origin().host, shared)?.file)
        }
        (None, None) => None,
    };
    let identity = json!({
        "agent_id": policy.agent.id,
        "thumbprint": key.thumbprint(),
        "jwk": key.jwk(),
        "did": did::of(&key),
        "ca_file": Authority::open(&state)?.1.to_string_lossy(),
        "tls_cert_file": tls_cert_file.as_ref().map(|path| path.to_string_lossy()),
    });
    say!("{identity:#}")?;
    Ok(Verdict::Fine)
}
