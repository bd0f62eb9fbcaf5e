//! Under `--fenced`, a gate starts only behind its fence, and is ready only while that stands.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::admin::gauges;
use crate::admin::health::Health;
use crate::confine::proof;

const CHECK_EVERY: Duration = Duration::from_secs(2);

pub fn require() -> Result<()> {
    proof::check().context(
        "this pod has no fence. If the CNI plugin was to install it, see that it runs on this node, \
         and delete the pod",
    )
}

pub async fn watch(health: Arc<Health>) {
    let seen = health.clone();
    gauges::flag("atn_gate.fenced", "1 while the pod's fence stands", move || {
        !seen.is_unfenced.load(Relaxed)
    });
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let Ok(outcome) = tokio::task::spawn_blocking(proof::check).await else { return };
        match (&outcome, health.is_unfenced.swap(outcome.is_err(), Relaxed)) {
            (Err(why), false) => tracing::error!(event = "fence_lost", detail = format!("{why:#}")),
            (Ok(()), true) => tracing::info!(event = "fence_restored"),
            _ => {}
        }
    }
}
