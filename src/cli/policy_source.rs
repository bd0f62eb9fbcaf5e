//! How `serve` gets its policy, at its start and at each reload.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::files::PolicyArg;
use super::price_file;
use crate::jose::Digest;
use crate::net::tls::roots::{self, Certificates};
use crate::policy::{Listen, Policy};
use crate::store::state_dir::{self, PUBLIC, StateDir};

#[derive(Clone, clap::Args)]
pub struct PolicySource {
    #[command(flatten)]
    policy: PolicyArg,
    /// Listen where an injected pod expects, whatever the policy says
    #[arg(long)]
    pub pod: bool,
    /// Write the certificates that the agent must trust to this file
    #[arg(long, value_name = "FILE")]
    ca_bundle: Option<PathBuf>,
    /// Refuse a policy under which replicas would each have budgets of their own
    #[arg(long)]
    replicated: bool,
}

impl PolicySource {
    /// Each file is noted in `seen` before it is read, so that no change is missed.
    pub fn load(&self, seen: &mut WatchedFiles) -> Result<Policy> {
        seen.add([self.policy.policy.clone()]);
        let mut policy = self.policy.load_noting(&mut |path| seen.add([path.to_owned()]))?;
        seen.add_named(&policy);
        seen.add(price_file::path());
        price_file::load_into(&mut policy)?;
        if self.pod {
            policy.listen = Listen::of_pod(std::net::UdpSocket::bind("[::]:0").is_ok());
        }
        ensure!(
            !self.replicated || policy.suits_replicas(),
            "replicas would multiply every budget: give the policy a `store`, and an `agent.key` if it has an id"
        );
        Ok(policy)
    }

    /// A host under `inspect: false` shows its own certificate, so the usual roots go in too.
    pub fn write_bundle(&self, state: &StateDir, roots: &Certificates) -> Result<()> {
        let Some(path) = &self.ca_bundle else { return Ok(()) };
        let bundle = std::fs::read_to_string(state.path("ca.crt"))? + &roots::to_pem(roots);
        state_dir::replace(path, PUBLIC, bundle.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Each watched file, and the digest of what it held.
#[derive(Clone, Default, PartialEq)]
pub struct WatchedFiles(Vec<(PathBuf, Option<Digest>)>);

impl WatchedFiles {
    pub fn add(&mut self, paths: impl IntoIterator<Item = PathBuf>) {
        let look = |path| (std::fs::read(&path).ok().map(Digest::of), path);
        self.0.extend(paths.into_iter().map(look).map(|(digest, path)| (path, digest)));
    }

    /// Secrets are left out: they are read at each use.
    pub fn add_named(&mut self, policy: &Policy) {
        let keys = policy.tls.key.iter().map(|path| policy.folder.join(path));
        self.add(policy.public_files().chain(keys).chain(policy.agent.key.clone()));
    }

    pub fn again(&self) -> Self {
        let mut now = Self::default();
        now.add(self.0.iter().map(|(path, _)| path.clone()));
        now
    }

    /// The digest of the policy's own file.
    pub fn policy_digest(&self) -> Option<Digest> {
        self.0.first()?.1
    }
}
