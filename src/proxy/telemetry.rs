//! Spans and metrics, by OpenTelemetry's conventions for HTTP and for generative AI.
//!
//! No label takes its value from a request, apart from the names of the first few models.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use http::{HeaderMap, Method};
use opentelemetry::metrics::{AsyncInstrument, Counter, Histogram};
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, KeyValue, global};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use parking_lot::Mutex;

use super::pump::Outgoing;
use super::reply::UPSTREAM_FAILED;
use super::visit::{Failure, Visit};
use crate::atn::Usd;
use crate::decide::Code;
use crate::wire::model::{Api, Format, Usage};

pub const SCOPE: &str = "atn-gate";
const MOST_MODELS: usize = 32;

/// Set once there is somewhere to send spans.
pub static IS_TRACING: AtomicBool = AtomicBool::new(false);

struct Instruments {
    inbound: Histogram<f64>,
    outbound: Histogram<f64>,
    model_duration: Histogram<f64>,
    tokens: Histogram<u64>,
    cost: Counter<f64>,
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
            .with_boundaries((0..14).map(|step| 4f64.powi(step)).collect())
            .build(),
        cost: meter
            .f64_counter("atn_gate.model.cost_usd")
            .with_description("What model calls were charged")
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

pub(super) struct Measure {
    started: Instant,
    span: Option<Context>,
    error: Option<&'static str>,
}

fn method_label(method: &Method) -> &'static str {
    const KNOWN: [&str; 8] = ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "TRACE"];
    KNOWN.into_iter().find(|own| method == own).unwrap_or("_OTHER")
}

impl Visit<'_> {
    pub(super) fn begin_measuring(&mut self) {
        let head = self.head();
        if head.method == Method::CONNECT {
            return;
        }
        let span = IS_TRACING.load(Relaxed).then(|| {
            let parent = TraceContextPropagator::new()
                .extract_with_context(&Context::new(), &Headers(&head.headers));
            let kind = if self.subject.is_inbound { SpanKind::Server } else { SpanKind::Client };
            let name = method_label(&head.method).replace("_OTHER", "HTTP");
            let tracer = global::tracer(SCOPE);
            parent.with_span(
                tracer.span_builder(name).with_kind(kind).start_with_context(&tracer, &parent),
            )
        });
        self.measure = Some(Measure { started: Instant::now(), span, error: None });
    }

    fn span(&self) -> Option<&Context> {
        self.measure.as_ref()?.span.as_ref()
    }

    /// Only the agent, its own parts and its peers are told of our span.
    pub(super) fn propagate_trace(&self, request: &mut Outgoing) {
        if let Some(span) = self.span() {
            TraceContextPropagator::new().inject_context(span, request);
        }
    }

    pub(super) fn note_failure(&mut self, failure: &Failure) {
        if let Some(measure) = &mut self.measure {
            measure.error = Some(match failure {
                Failure::Refused(refusal) => refusal.code.as_str(),
                Failure::Upstream(_) => UPSTREAM_FAILED,
                Failure::ClientGone => "client_gone",
            });
        }
    }

    pub(super) fn note_model_call(
        &self,
        format: Format,
        model: &str,
        usage: Option<Usage>,
        cost: Usd,
    ) {
        let (Some(measure), instruments) = (&self.measure, &*INSTRUMENTS) else { return };
        let provider = match format.api() {
            Api::Gemini => "gcp.gemini",
            Api::Bedrock => "aws.bedrock",
            api => api.as_str(),
        };
        let operation = match format {
            Format::Embeddings | Format::OllamaEmbed => "embeddings",
            Format::Gemini => "generate_content",
            _ => "chat",
        };
        let labels = |model: &str| {
            vec![
                KeyValue::new("gen_ai.operation.name", operation),
                KeyValue::new("gen_ai.provider.name", provider),
                KeyValue::new("gen_ai.request.model", model.to_owned()),
            ]
        };
        let counts =
            usage.iter().flat_map(|own| [("input", own.all_input()), ("output", own.output)]);
        if let Some(span) = self.span().map(Context::span) {
            span.update_name(format!("{operation} {model}"));
            span.set_attributes(labels(model));
            span.set_attribute(KeyValue::new("atn.cost_usd", cost.dollars()));
            span.set_attributes(counts.clone().map(|(side, count)| {
                KeyValue::new(format!("gen_ai.usage.{side}_tokens"), count as i64)
            }));
        }

        // A name earns a label only once a provider has answered to it.
        let mut models = instruments.models.lock();
        let mut is_known = models.iter().any(|own| own == model);
        if !is_known && usage.is_some() && models.len() < MOST_MODELS {
            models.push(model.into());
            is_known = true;
        }
        drop(models);
        let labels = labels(if is_known { model } else { "_OTHER" });
        instruments.model_duration.record(measure.started.elapsed().as_secs_f64(), &labels);
        instruments.cost.add(cost.dollars(), &labels);
        for (side, count) in counts {
            instruments.tokens.record(
                count,
                &[&labels[..], &[KeyValue::new("gen_ai.token.type", side)]].concat(),
            );
        }
    }

    pub(super) fn end_measuring(&mut self, status: Option<u16>) {
        let Some(Measure { started, span, error }) = self.measure.take() else { return };
        let subject = &self.subject;
        let least_error = if subject.is_inbound { 500 } else { 400 };
        let mut labels = Vec::with_capacity(3);
        labels.push(KeyValue::new("http.request.method", method_label(&self.head().method)));
        labels.extend(
            status.map(|own| KeyValue::new("http.response.status_code", i64::from(own.min(599)))),
        );
        let error = error.or(status.filter(|own| *own >= least_error).map(|_| "http_status"));
        labels.extend(error.map(|own| KeyValue::new("error.type", own)));
        let durations =
            if subject.is_inbound { &INSTRUMENTS.inbound } else { &INSTRUMENTS.outbound };
        durations.record(started.elapsed().as_secs_f64(), &labels);

        let Some(span) = span.as_ref().map(Context::span) else { return };
        span.set_attributes(labels);
        if let Some(url) = subject.call.as_ref().map(|call| &call.url) {
            span.set_attributes([
                KeyValue::new("server.address", url.origin.host.bare()),
                KeyValue::new("server.port", i64::from(url.origin.port)),
                KeyValue::new("url.scheme", url.origin.scheme.as_str()),
                match subject.is_inbound {
                    true => KeyValue::new("url.path", url.path.to_string()),
                    false => KeyValue::new("url.full", url.to_string()),
                },
            ]);
        }
        let capability = subject.acts.first().map(|act| &act.capability);
        let ours = [
            ("atn.peer", subject.peer.as_ref()),
            ("atn.session_id", subject.session_id.as_ref()),
            ("atn.capability", capability),
        ];
        span.set_attributes(
            ours.into_iter().filter_map(|(name, value)| Some(KeyValue::new(name, value?.clone()))),
        );
        if let Some(error) = error {
            span.set_status(Status::error(error));
        }
        span.end();
    }
}

struct Headers<'a>(&'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

impl Injector for Outgoing<'_> {
    fn set(&mut self, name: &str, value: String) {
        if !value.is_empty() {
            let _ = self.head.insert_header(name.to_owned(), value);
        }
    }
}
