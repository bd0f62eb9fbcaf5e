//! The gauges, which are read when metrics are collected.

use std::sync::Arc;
use std::time::Duration;

use opentelemetry::{KeyValue, global};
use parking_lot::Mutex;

use crate::atn::Time;
use crate::decide::{Budget, Scope, tightest_budgets, trust_budget};
use crate::gate::Core;
use crate::gate::metrics::SCOPE;
use crate::store::Balance;

/// A collector cannot wait for the store, so balances are fetched ahead.
const BALANCES_EVERY: Duration = Duration::from_secs(2);

type Balances = Arc<Mutex<Vec<(Arc<Budget>, Balance)>>>;

fn count(name: &'static str, what: &'static str, read: impl Fn() -> usize + Send + Sync + 'static) {
    let meter = global::meter(SCOPE);
    let builder = meter.u64_observable_gauge(name).with_description(what);
    builder.with_callback(move |observer| observer.observe(read() as u64, &[])).build();
}

pub fn flag(
    name: &'static str,
    what: &'static str,
    read: impl Fn() -> bool + Send + Sync + 'static,
) {
    count(name, what, move || read().into());
}

/// `lasting` are the expiries that no reload changes.
pub fn observe(core: &Arc<Core>, lasting: Vec<(&'static str, Time)>) {
    let of_core = |name, what, read: fn(&Core) -> usize| {
        let core = core.clone();
        count(name, what, move || read(&core));
    };
    of_core("atn_gate.sessions", "Live sessions, in either role", |core| {
        core.opened.live().count() + core.store.live_sessions().count()
    });
    of_core("atn_gate.policy.stale", "1 while a changed policy is refused", |core| {
        core.reload_error.load().is_some().into()
    });
    of_core(
        "atn_gate.audit.failing",
        "1 while requests are refused for want of an audit log",
        |core| core.journal.check().is_err().into(),
    );
    of_core("atn_gate.store.up", "1 while the store answers", |core| core.store.is_up().into());

    let (core, meter) = (core.clone(), global::meter(SCOPE));
    let expiry = meter.i64_observable_gauge("atn_gate.certificate.expiry_timestamp").with_unit("s");
    expiry
        .with_description("When a certificate or the agent's delegation expires")
        .with_callback(move |observer| {
            for (name, at) in lasting.iter().chain(&core.latest().expiries) {
                observer.observe(at.millis() / 1000, &[KeyValue::new("certificate", *name)]);
            }
        })
        .build();
}

/// Only the policy's own budgets, since peers would choose the labels of the rest.
pub async fn observe_budgets(core: Arc<Core>) {
    let balances = Balances::default();
    let gauge = |name, what, read: fn(&Budget, &Balance) -> Option<f64>| {
        let (balances, meter) = (balances.clone(), global::meter(SCOPE));
        let builder = meter.f64_observable_gauge(name).with_description(what);
        builder
            .with_callback(move |observer| {
                for (budget, balance) in balances.lock().iter() {
                    let label = [KeyValue::new("budget", budget.key.clone())];
                    read(budget, balance).inspect(|&value| observer.observe(value, &label));
                }
            })
            .build();
    };
    gauge("atn_gate.budget.remaining_usd", "What is not spent yet", |budget, balance| {
        Some(budget.limit.minus(balance.spent).cost?.dollars())
    });
    gauge("atn_gate.budget.remaining_tokens", "What is not spent yet", |budget, balance| {
        Some(budget.limit.minus(balance.spent).tokens? as f64)
    });
    gauge(
        "atn_gate.budget.used_ratio",
        "The share that is spent, of its nearest bound",
        |budget, balance| {
            let (limit, spent) = (budget.limit, balance.spent);
            let bounds =
                [(limit.tokens, spent.tokens), (limit.cost.map(|cost| cost.0), spent.cost.0)];
            let share = |(limit, spent): (Option<u64>, u64)| {
                Some(spent as f64 / limit.filter(|&l| l > 0)? as f64)
            };
            bounds.into_iter().filter_map(share).reduce(f64::max)
        },
    );
    loop {
        let policy = core.latest().policy.clone();
        let mut budgets = Scope { policy: &policy, in_force: &[] }.budgets();
        budgets.extend(policy.trust.iter().filter_map(trust_budget).map(Arc::new));
        let budgets = tightest_budgets(budgets.iter());
        // While the store is down, no figure is better than an old one.
        let now = core.store.balances(&budgets).await.unwrap_or_default();
        *balances.lock() = budgets.into_iter().zip(now).collect();
        tokio::time::sleep(BALANCES_EVERY).await;
    }
}
