//! Renews what the issuer has given, long before it expires.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::enrolment::Enrolment;
use crate::admin::gauges;
use crate::atn::{Time, Validity};
use crate::gate::{Config, Core};

/// The clock is read this often, since it may be set, or the node may have slept.
const LOOK_EVERY: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(5);

pub struct Renewal {
    enrolment: Enrolment,
    core: Arc<Core>,
    /// When to load the policy again, since the files hold a link that is not in force yet.
    load_at: Mutex<Option<Instant>>,
    is_failing: AtomicBool,
}

impl Renewal {
    pub fn start(enrolment: Enrolment, core: Arc<Core>) -> Arc<Self> {
        let policy = core.latest().policy.clone();
        let this =
            Arc::new(Self { enrolment, core, load_at: None.into(), is_failing: false.into() });
        if policy.agent.is_issued {
            let renewal = this.clone();
            let what = "1 while the link and the certificate cannot be renewed";
            gauges::flag("atn_gate.identity.renewal_failing", what, move || {
                renewal.is_failing.load(Relaxed)
            });
            tokio::spawn(this.clone().keep_identity());
        }
        if policy.store.as_ref().is_some_and(|store| store.is_bundled) {
            tokio::spawn(this.clone().keep_login());
        }
        this
    }

    async fn keep_identity(self: Arc<Self>) {
        loop {
            let this = self.clone();
            let Ok(pause) = spawn_blocking(move || this.renew_if_due()).await else { return };
            sleep(pause.min(LOOK_EVERY)).await;
        }
    }

    /// Says how long to wait. Two thirds of a link's life are left for the issuer to be down in.
    fn renew_if_due(&self) -> Duration {
        let (policy, now) = (self.core.latest().policy.clone(), Time::now());
        let validity = self.enrolment.validity(&policy, &self.core.key);
        let life = |validity: Validity| validity.valid_until.since(validity.issued_at);
        let due = validity.map_or(now, |validity| validity.issued_at + life(validity) / 3);
        if now < due {
            return due.since(now);
        }
        match self.enrolment.renew(&policy, self.core.key.clone()) {
            Ok(()) => *self.load_at.lock() = Some(Instant::now()),
            Err(why) => self.fail(&why),
        }
        validity.map_or(RETRY, |validity| (life(validity) / 20).max(Duration::from_secs(1)))
    }

    /// A store that has lost its volume has lost its users too.
    async fn keep_login(self: Arc<Self>) {
        loop {
            sleep(RETRY).await;
            if !self.core.store.is_up() {
                let this = self.clone();
                // The store's own failure is in the log.
                let _ = spawn_blocking(move || this.enrolment.log_in()).await;
            }
        }
    }

    /// Whether to load the policy again now. [`Self::conclude`] must follow.
    pub fn take_news(&self) -> bool {
        self.load_at.lock().take_if(|at| *at <= Instant::now()).is_some()
    }

    /// Takes the running policy, as it was loaded again with the new files.
    pub async fn conclude(&self, outcome: Result<Config>) {
        match outcome {
            Ok(config) => {
                self.core.install(config).await;
                self.is_failing.store(false, Relaxed);
                tracing::info!(event = "identity_renewed");
            }
            Err(why) => {
                self.fail(&why);
                *self.load_at.lock() = Some(Instant::now() + LOOK_EVERY);
            }
        }
    }

    fn fail(&self, why: &anyhow::Error) {
        self.is_failing.store(true, Relaxed);
        tracing::error!(event = "renewal_failed", detail = format!("{why:#}"));
    }
}
