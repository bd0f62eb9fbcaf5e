//! The gate's metrics, by OpenTelemetry's conventions for HTTP and for generative AI.
//!
//! No label takes its value from a request, apart from the names of the first few models.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use opentelemetry::metrics::{AsyncInstrument, Counter, Histogram};
use opentelemetry::{KeyValue, global};
use parking_lot::Mutex;
use serde::Serialize;

use crate::atn::Usd;
use crate::atn::url::Origin;
use crate::decide::{Code, NoticeKind};
use crate::wire::model::Usage;

/// The instrumentation scope of all our metrics and spans.
pub const SCOPE: &str = "atn-gate";

const MOST_MODELS: usize = 32;

struct Instruments {
    inbound: Histogram<f64>,
    outbound: Histogram<f64>,
    model_duration: Histogram<f64>,
    tokens: Histogram<u64>,
    cost: Counter<f64>,
    unmetered: Counter<u64>,
    models: Mutex<Vec<String>>,
}

static INSTRUMENTS: LazyLock<Instruments> = LazyLock::new(|| {
    let meter = global::meter(SCOPE);
    let seconds = |name, what, bounds: &[f64]| {
        meter
            .f64_histogram(name)
            .with_description(what)
            .with_unit("s")
            .with_boundaries(bounds.into())
            .build()
    };
    let http = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0];
    let doubling: Vec<_> = (0..14).map(|step| 0.01 * f64::from(1 << step)).collect();
    let decisions = meter.u64_observable_counter("atn_gate.decisions");
    decisions.with_description("Verdicts on requests").with_callback(report_decisions).build();
    Instruments {
        inbound: seconds("http.server.request.duration", "Requests to the agent", &http),
        outbound: seconds("http.client.request.duration", "The agent's own requests", &http),
        model_duration: seconds("gen_ai.client.operation.duration", "Calls to models", &doubling),

        tokens: meter
            .u64_histogram("gen_ai.client.token.usage")
            .with_description("Tokens that providers reported")
            .with_unit("{token}")
            .with_boundaries((0..14).map(|step| 4f64.powi(step)).collect())
            .build(),
        cost: meter
            .f64_counter("atn_gate.model.cost_usd")
            .with_description("What model calls were charged")
            .build(),
        unmetered: meter
            .u64_counter("atn_gate.unmetered_calls")
            .with_description(
                "Calls that were let through, and that a budget does not hold in full",
            )
            .build(),
        models: Mutex::default(),
    }
});

/// Counted here and read when metrics are collected, which spares each request a lookup by labels.
static ALLOWED: [(&str, AtomicU64); 2] =
    [("outbound", AtomicU64::new(0)), ("inbound", AtomicU64::new(0))];
static OBJECTIONS: Mutex<BTreeMap<(&str, &str, Code), u64>> = Mutex::new(BTreeMap::new());

pub(super) fn count_allowed(is_inbound: bool) {
    ALLOWED[usize::from(is_inbound)].1.fetch_add(1, Relaxed);
}

pub(super) fn count_objection(direction: &'static str, verdict: &'static str, code: Code) {
    *OBJECTIONS.lock().entry((direction, verdict, code)).or_default() += 1;
}

/// One kind of call to one place that is not metered, for `status`.
#[derive(Clone, Serialize)]
pub struct Unmetered {
    reason: NoticeKind,
    origin: String,
    detail: String,
    calls: u64,
}

/// The latest first.
static UNMETERED: Mutex<Vec<Unmetered>> = Mutex::new(Vec::new());

pub(super) fn count_unmetered(reason: NoticeKind, origin: &Origin, detail: &str) {
    const MOST_LISTED: usize = 32;
    INSTRUMENTS.unmetered.add(1, &[KeyValue::new("reason", reason.as_str())]);
    let (origin, mut listed) = (origin.to_string(), UNMETERED.lock());
    let at = listed.iter().position(|known| known.origin == origin && known.detail == detail);
    let calls = at.map_or(0, |at| listed.remove(at).calls) + 1;
    listed.truncate(MOST_LISTED - 1);
    listed.insert(0, Unmetered { reason, origin, detail: detail.to_owned(), calls });
}

pub fn unmetered() -> Vec<Unmetered> {
    UNMETERED.lock().clone()
}

fn report_decisions(counter: &dyn AsyncInstrument<u64>) {
    let report = |count, values: [&'static str; 3]| {
        let labels = ["direction", "verdict", "code"].into_iter().zip(values);
        counter.observe(
            count,
            &labels.map(|(name, value)| KeyValue::new(name, value)).collect::<Vec<_>>(),
        );
    };
    for (direction, count) in &ALLOWED {
        report(count.load(Relaxed), [direction, "allow", "none"]);
    }
    for (&(direction, verdict, code), &count) in &*OBJECTIONS.lock() {
        report(count, [direction, verdict, code.as_str()]);
    }
}

/// Must follow the choice of a meter provider.
pub fn register() {
    LazyLock::force(&INSTRUMENTS);
}

pub(super) fn record_request(is_inbound: bool, took: Duration, labels: &[KeyValue]) {
    let durations = if is_inbound { &INSTRUMENTS.inbound } else { &INSTRUMENTS.outbound };
    durations.record(took.as_secs_f64(), labels);
}

/// A model's name earns a label only once a provider has answered to it.
pub(super) fn model_label(model: &str, is_answered: bool) -> &str {
    let mut known = INSTRUMENTS.models.lock();
    if !known.iter().any(|name| name == model) {
        if !is_answered || known.len() >= MOST_MODELS {
            return "_OTHER";
        }
        known.push(model.into());
    }
    model
}

pub(super) fn record_model_call(
    took: Duration,
    usage: Option<Usage>,
    cost: Usd,
    error: Option<String>,
    labels: &[KeyValue],
) {
    let error = error.map(|error| KeyValue::new("error.type", error));
    INSTRUMENTS.model_duration.record(took.as_secs_f64(), &[labels, error.as_slice()].concat());
    INSTRUMENTS.cost.add(cost.dollars(), labels);
    for (side, count) in token_counts(usage) {
        let labels = [labels, &[KeyValue::new("gen_ai.token.type", side)]].concat();
        INSTRUMENTS.tokens.record(count, &labels);
    }
}

pub(super) fn token_counts(usage: Option<Usage>) -> impl Iterator<Item = (&'static str, u64)> {
    usage.into_iter().flat_map(|usage| [("input", usage.all_input()), ("output", usage.output)])
}
