//! How `serve` gets its policy, at its start and at each reload.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::audit::default_audit;
use super::enrolment::Enrolment;
use crate::cli::files::{self, PolicyArg};
use crate::cli::pod::Pod;
use crate::cli::price_file;
use crate::jose::Digest;
use crate::kube::JAVA_STORE;
use crate::net::tls::jks;
use crate::net::tls::roots::{self, Certificates};
use crate::policy::{Policy, SecretSource};
use crate::store::state_dir::{self, PUBLIC, StateDir};

/// Marks a failure that is not the policy's, and so may pass by itself.
#[derive(Debug, thiserror::Error)]
#[error("the gate has not got its credentials")]
pub struct NotEnrolled;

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
    pub fn read(&self, seen: &mut WatchedFiles) -> Result<String> {
        seen.add([self.policy.policy.clone()]);
        files::read_text(&self.policy.policy)
    }

    /// It blocks while it asks the issuer for what the policy needs.
    pub fn load(&self, text: &str, seen: &mut WatchedFiles) -> Result<Policy> {
        let mut policy = self.policy.parse_noting(text, &mut |path| seen.add([path.to_owned()]))?;
        seen.add_named(&policy);
        seen.add(price_file::path());
        price_file::load_into(&mut policy)?;
        let pod = Pod::current()?;
        if self.pod {
            policy.listen = policy.listen.in_pod(std::net::UdpSocket::bind("[::]:0").is_ok());
            StateDir::open(&policy.state_dir)?;
            default_audit(&mut policy, pod.context.as_ref());
        }
        if let Some(enrolment) = Enrolment::of(pod)? {
            enrolment.check_private(&policy)?;
            enrolment.complete(&mut policy).context(NotEnrolled)?;
        }
        ensure!(
            !self.replicated || policy.suits_replicas(),
            "replicas would multiply every budget: give the policy a `store`, and an `agent.key` if it has an id"
        );
        Ok(policy)
    }

    /// A file that outlasts the gate's container, and says that the agent has been let start.
    fn marker(&self) -> Option<PathBuf> {
        Some(self.ca_bundle.as_ref().filter(|_| self.pod)?.with_file_name(".started"))
    }

    pub fn note_started(&self) -> Result<()> {
        Ok(self.marker().map_or(Ok(()), |marker| std::fs::write(marker, ""))?)
    }

    /// The CA bundle, if an earlier gate of this pod has started.
    pub fn bundle_of_running_agent(&self) -> Option<&Path> {
        self.ca_bundle.as_deref().filter(|_| self.marker().is_some_and(|marker| marker.exists()))
    }

    /// A host under `inspect: false` shows its own certificate, so the usual roots go in too.
    pub fn write_bundle(&self, state: &StateDir, roots: &Certificates) -> Result<()> {
        let Some(path) = &self.ca_bundle else { return Ok(()) };
        let bundle = std::fs::read_to_string(state.path("ca.crt"))? + &roots::to_pem(roots);
        let write = |path: &Path, content: &[u8]| {
            state_dir::replace(path, PUBLIC, content)
                .with_context(|| format!("cannot write {}", path.display()))
        };
        if self.pod {
            let ca = roots::read_pem(&state.path("ca.crt"))?;
            write(&path.with_file_name(JAVA_STORE), &jks::with_root(&[], &ca[0], roots))?;
        }
        write(path, bundle.as_bytes())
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

    /// Secrets are left out, since they are read at each use. A proxy's password is not.
    pub fn add_named(&mut self, policy: &Policy) {
        self.add(policy.public_files().chain(policy.key_files()));
        if let Some(SecretSource::File(path)) =
            policy.upstream_proxy.as_ref().and_then(|proxy| proxy.password.as_ref())
        {
            self.add([policy.folder.join(path)]);
        }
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
