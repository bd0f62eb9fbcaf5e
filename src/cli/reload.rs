//! Loads the policy again when it or a file that it names changes, and on SIGHUP.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use tokio::signal::unix::Signal;

use super::assembly::Ground;
use super::{files, serve};
use crate::jose::Digest;
use crate::policy::Policy;
use crate::proxy::tls::roots;
use crate::proxy::{Core, Setup};

/// Contents are compared, since a ConfigMap changes by a swap of links that leaves no other trace.
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Each watched file, and the digest of what it held.
#[derive(Clone, Default, PartialEq)]
pub struct Seen(Vec<(PathBuf, Option<Digest>)>);

impl Seen {
    pub fn add(&mut self, paths: impl IntoIterator<Item = PathBuf>) {
        let look = |path| (std::fs::read(&path).ok().map(Digest::of), path);
        self.0.extend(paths.into_iter().map(look).map(|(digest, path)| (path, digest)));
    }

    /// Secrets are left out: they are read at each use.
    pub fn add_named(&mut self, policy: &Policy) {
        let keys = policy.tls.key.iter().map(|path| policy.folder.join(path));
        self.add(policy.public_files().chain(keys).chain(policy.agent.key.clone()));
    }

    fn again(&self) -> Self {
        let mut now = Self::default();
        now.add(self.0.iter().map(|(path, _)| path.clone()));
        now
    }
}

pub struct Reloader {
    pub args: serve::Args,
    pub core: Arc<Core>,
    pub ground: Arc<Ground>,
}

impl Reloader {
    pub async fn run(self, mut seen: Seen, mut hangup: Signal) {
        let (this, mut last_look) = (Arc::new(self), seen.clone());
        loop {
            let is_asked = tokio::time::timeout(LOOK_EVERY, hangup.recv()).await.is_ok();
            let look = seen.clone();
            let Ok(look) = tokio::task::spawn_blocking(move || look.again()).await else { return };
            // A file that is still being written may be a valid policy without its last rules.
            let is_settled = look == std::mem::replace(&mut last_look, look.clone());
            if !is_asked && (look == seen || !is_settled) {
                continue;
            }
            let reloader = this.clone();
            let work = tokio::task::spawn_blocking(move || {
                let mut seen = Seen::default();
                (reloader.prepare(&mut seen), seen)
            });
            let Ok((outcome, now_seen)) = work.await else { return };
            seen = now_seen;
            this.conclude(outcome, seen.0[0].1).await;
        }
    }

    fn prepare(&self, seen: &mut Seen) -> Result<Setup> {
        let policy = self.args.load(seen)?;
        if let Some(key) = policy.needs_restart_from(&self.core.latest().policy) {
            bail!("{key} has changed, which takes a restart");
        }
        let key = files::agent_key(&policy, &self.ground.state)?;
        ensure!(
            key.public() == self.core.key,
            "the agent's key has changed, which takes a restart"
        );
        let roots = roots::trusted(&policy)?;
        self.args.write_bundle(&self.ground.state, &roots)?;
        self.ground.set_up(policy, &roots)
    }

    async fn conclude(&self, outcome: Result<Setup>, digest: Option<Digest>) {
        match outcome {
            Ok(setup) => {
                serve::log_warnings(&setup.policy);
                self.core
                    .journal
                    .record("reload", json!({"policy": digest, "mode": setup.policy.mode}));
                self.core.install(setup).await;
                self.core.reload_error.store(None);
                tracing::info!(event = "reloaded");
            }
            Err(error) => {
                let detail = format!("{error:#}");
                self.core.reload_error.store(Some(Arc::new(detail.clone())));
                tracing::error!(
                    event = "reload_failed",
                    detail,
                    "the earlier policy stays in force"
                );
            }
        }
    }
}
