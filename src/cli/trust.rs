//! `atn-gate trust add`: fetches a peer's key, shows it and pins it.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;

use super::files::{PolicyArg, read_text};
use super::policy_edit;
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::Index;
use crate::atn::url::{Origin, Scheme, Url};
use crate::decide::Clearance;
use crate::jose::Digest;
use crate::net::tls::roots::{self, Certificates};
use crate::net::{Dialer, Fetcher};
use crate::peering::fetch_index;
use crate::policy::Policy;
use crate::store::state_dir::{self, PUBLIC};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Fetch a peer's key, show it, and pin it in the policy
    #[command(
        after_help = "Example:\n  atn-gate trust add https://research.example --grant data-read"
    )]
    Add(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// The peer's origin, or the id of one of its agents
    origin: String,
    #[command(flatten)]
    policy: PolicyArg,
    /// Capabilities under which its agents may call in. Without any, it can only be called
    #[arg(long, value_delimiter = ',', value_name = "CAPABILITY")]
    grant: Vec<String>,
    /// Pin the key only if it has this thumbprint, which the peer's operator gave you
    #[arg(long, allow_hyphen_values = true)]
    thumbprint: Option<String>,
    /// The sha256: digest of a self-signed TLS certificate that the peer's Index does not vouch for
    #[arg(long, value_name = "DIGEST")]
    certificate: Option<Digest>,
}

pub fn run(Command::Add(args): Command) -> Result<Verdict> {
    let url = if args.origin.contains("://") {
        args.origin.clone()
    } else {
        format!("https://{}", args.origin)
    };
    let origin = url.parse::<Url>().map_err(|why| anyhow!(why))?.origin;
    ensure!(origin.scheme == Scheme::Https, "a peer's origin starts with https://");
    let text = read_text(&args.policy.policy)?;
    let policy = Arc::new(args.policy.parse(&text)?);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (index, ca) = runtime.block_on(look(&policy, &origin))?;

    let thumbprint = index.signer.thumbprint();
    say!("origin       {origin}\nthumbprint   {thumbprint}")?;
    for id in index.agent_ids() {
        say!("agent        {}", id.escape_debug())?;
    }
    for certificate in &ca {
        say!("certificate  {} (no root that you trust vouches for it)", Digest::of(certificate))?;
    }
    if args.thumbprint.as_ref().is_some_and(|expected| *expected != thumbprint) {
        eprintln!("That is not the thumbprint you gave. Nothing was pinned.");
        return Ok(Verdict::Negative);
    }
    // Anyone can serve a copy of the Index, so its key says nothing about the server's certificate.
    let is_vouched = match args.certificate.or(index.tls_certificate) {
        Some(expected) => ca.iter().all(|certificate| Digest::of(certificate) == expected),
        None => ca.is_empty() || args.thumbprint.is_none(),
    };
    if !is_vouched {
        eprintln!(
            "The peer's key does not vouch for that certificate. Nothing was pinned. If the peer's \
             operator confirms its digest, pass that as --certificate."
        );
        return Ok(Verdict::Negative);
    }
    let same_origin = origin.to_string().parse().map_err(|why: String| anyhow!(why))?;
    if let Some(entry) = policy.trust.iter().find(|entry| entry.origin == same_origin) {
        let is_same = entry.thumbprint.as_ref() == Some(&thumbprint)
            && ca.is_empty()
            && args.grant.iter().all(|id| entry.grants(id));
        if is_same {
            say!("It is already pinned.")?;
            return Ok(Verdict::Fine);
        }
        eprintln!(
            "The policy has a different entry for {origin}. Edit that one, or remove it and run this again."
        );
        return Ok(Verdict::Negative);
    }

    pin(&args, &policy, &text, &origin, &thumbprint, &ca)?;
    say!("Pinned in {}.", args.policy.policy.display())?;
    if args.thumbprint.is_none() {
        say!(
            "Compare the thumbprint with the one that `atn-gate identity` shows the peer's operator."
        )?;
    }
    Ok(Verdict::Fine)
}

/// The origin's Index and, if no trusted root vouches for the server, the certificate to pin.
async fn look(policy: &Arc<Policy>, origin: &Origin) -> Result<(Index, Certificates)> {
    let fetcher = |roots: &Certificates| {
        let proxies = super::assembly::upstream_proxies(policy, roots)?.unwrap_or_default();
        let options = crate::net::DialOptions { proxies, ..Default::default() };
        let dialer = Dialer::new(policy.clone(), roots, options, &std::env::temp_dir())?;
        anyhow::Ok(Fetcher::new(policy.clone(), dialer, |policy, call| {
            Clearance::by_operator(policy, call)
        }))
    };
    let usual = fetcher(&roots::trusted(policy)?)?;
    let first_fault = match fetch_index(&usual, origin).await {
        Ok(index) => return Ok((index, Vec::new())),
        Err(fault) => fault,
    };
    // Only a self-signed certificate is pinned: an issuer could sign for anyone, and nothing
    // shows that a server owns the issuer that it presents.
    let mut leaf = usual.certificates(origin).await.map_err(|why| anyhow!(why))?;
    leaf.truncate(1);
    leaf.retain(roots::is_usable);
    match fetch_index(&fetcher(&leaf)?, origin).await {
        Ok(index) => Ok((index, leaf)),
        Err(fault) if !fault.detail.contains("invalid peer certificate") => {
            bail!(printable(&fault.detail))
        }
        Err(_) => bail!(
            "{}; if it has a private CA, add that to tls.extra_roots",
            printable(&first_fault.detail)
        ),
    }
}

fn pin(
    args: &Args,
    policy: &Policy,
    text: &str,
    origin: &Origin,
    thumbprint: &str,
    ca: &Certificates,
) -> Result<()> {
    let mut entry = json!({"origin": origin, "thumbprint": thumbprint});
    if !args.grant.is_empty() {
        entry["grant"] = json!(args.grant);
    }
    let ca_name = format!("trusted/{}_{}.crt", origin.host.bare(), origin.port);
    if !ca.is_empty() {
        entry["ca"] = ca_name.as_str().into();
    }
    let edited = policy_edit::add_trust(text, &entry).with_context(|| {
        format!("cannot edit the policy safely; add this under `trust` yourself: {entry}")
    })?;
    args.policy.parse(&edited)?;

    if !ca.is_empty() {
        std::fs::create_dir_all(policy.folder.join("trusted"))?;
        state_dir::replace(&policy.folder.join(ca_name), PUBLIC, roots::to_pem(ca).as_bytes())?;
    }
    let write = || {
        let path = args.policy.policy.canonicalize()?;
        state_dir::replace(&path, path.metadata()?.permissions().mode(), edited.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", args.policy.policy.display()))
}
