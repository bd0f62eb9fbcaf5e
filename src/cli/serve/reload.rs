//! Loads the policy again when it or a file that it names changes, and on SIGHUP.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::policy_source::{NotEnrolled, PolicySource, WatchedFiles};
use super::renewal::Renewal;
use crate::cli::assembly::ConfigLoader;
use crate::cli::{files, price_file};
use crate::gate::{Config, Core};
use crate::jose::Digest;
use crate::net::tls::roots;
use crate::policy::Policy;

/// Contents are compared, since a ConfigMap changes by a swap of links that leaves no other trace.
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// How soon a policy is tried again that had to wait for the issuer.
const RETRY: Duration = Duration::from_secs(10);

pub struct Reloader {
    pub source: PolicySource,
    pub core: Arc<Core>,
    pub loader: Arc<ConfigLoader>,
    pub renewal: Option<Arc<Renewal>>,
}

impl Reloader {
    /// `running` is the text of the policy in force.
    pub async fn run(self, mut running: String, mut seen: WatchedFiles, mut hangup: Signal) {
        let (this, mut last_look, mut retry_at) = (Arc::new(self), seen.clone(), None);
        loop {
            let is_asked = tokio::time::timeout(LOOK_EVERY, hangup.recv()).await.is_ok()
                || retry_at.take_if(|at| *at <= Instant::now()).is_some();
            if let Some(renewal) = this.renewal.as_ref().filter(|renewal| renewal.take_news()) {
                // The file may hold a policy that was refused, which must not let the link expire.
                let (reloader, text) = (this.clone(), running.clone());
                let work =
                    spawn_blocking(move || reloader.prepare(&text, &mut WatchedFiles::default()));
                let Ok(outcome) = work.await else { return };
                renewal.conclude(outcome).await;
            }
            let look = seen.clone();
            let Ok(look) = spawn_blocking(move || look.again()).await else { return };
            // A file that is still being written may be a valid policy without its last rules.
            let is_settled = look == std::mem::replace(&mut last_look, look.clone());
            if !is_asked && (look == seen || !is_settled) {
                continue;
            }
            let reloader = this.clone();
            let work = spawn_blocking(move || {
                let mut seen = WatchedFiles::default();
                let text = reloader.source.read(&mut seen);
                (text.and_then(|text| Ok((reloader.prepare(&text, &mut seen)?, text))), seen)
            });
            let Ok((outcome, now_seen)) = work.await else { return };
            seen = now_seen;
            retry_at = outcome
                .as_ref()
                .is_err_and(|why| why.is::<NotEnrolled>())
                .then(|| Instant::now() + RETRY);
            let config = outcome.map(|(config, text)| {
                running = text;
                config
            });
            this.conclude(config, seen.policy_digest()).await;
        }
    }

    fn prepare(&self, text: &str, seen: &mut WatchedFiles) -> Result<Config> {
        let policy = self.source.load(text, seen)?;
        if let Some(key) = policy.needs_restart_from(&self.core.latest().policy) {
            bail!("{key} has changed, which takes a restart");
        }
        let key = files::agent_key(&policy, &self.loader.state)?;
        ensure!(
            key.public() == self.core.key,
            "the agent's key has changed, which takes a restart"
        );
        let roots = roots::trusted(&policy)?;
        self.source.write_bundle(&self.loader.state, &roots)?;
        self.loader.load(policy, &roots)
    }

    async fn conclude(&self, outcome: Result<Config>, digest: Option<Digest>) {
        match outcome {
            Ok(config) => {
                log_warnings(&config.policy);
                self.core
                    .journal
                    .record("reload", json!({"policy": digest, "mode": config.policy.mode}));
                self.core.install(config).await;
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

pub fn log_warnings(policy: &Policy) {
    for warning in &policy.warnings {
        tracing::warn!(event = "policy_warning", detail = warning);
    }
    if !policy.files.is_empty() {
        tracing::warn!(
            event = "policy_warning",
            detail = "`files` binds only a command under `run`"
        );
    }
    if !policy.presets.files.is_empty() || !policy.presets.launches.is_empty() {
        let detail = "only the `egress` of a preset applies here; its files, variables and arguments are for `run`";
        tracing::warn!(event = "policy_warning", detail);
    }
    if let Some(detail) = price_file::staleness(policy) {
        tracing::warn!(event = "prices_old", detail);
    }
}
