//! One request's span and timer, by OpenTelemetry's conventions for HTTP and for generative AI.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::{HeaderMap, Method};
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::{SpanKind, SpanRef, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, KeyValue, global};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use pingora_http::RequestHeader;

use super::info::{Direction, RequestInfo};
use super::metrics::{self, SCOPE};
use crate::atn::Usd;
use crate::net::Failure;
use crate::relay::UpstreamRequest;
use crate::wire::model::{Api, Format, Usage};

/// Set once there is somewhere to send spans.
pub static IS_TRACING: AtomicBool = AtomicBool::new(false);

/// The default measures nothing.
#[derive(Default)]
pub struct Telemetry {
    started: Option<Instant>,
    method: &'static str,
    span: Option<Context>,
    error: Option<&'static str>,
}

impl Telemetry {
    pub(super) fn start(head: &RequestHeader, direction: Direction) -> Self {
        if head.method == Method::CONNECT {
            return Self::default();
        }
        let method = method_label(&head.method);
        let span = IS_TRACING.load(Relaxed).then(|| {
            let parent = TraceContextPropagator::new()
                .extract_with_context(&Context::new(), &Headers(&head.headers));
            let kind = match direction {
                Direction::Inbound => SpanKind::Server,
                Direction::Outbound => SpanKind::Client,
            };
            let tracer = global::tracer(SCOPE);
            let builder = tracer.span_builder(method.replace("_OTHER", "HTTP")).with_kind(kind);
            parent.with_span(builder.start_with_context(&tracer, &parent))
        });
        Self { started: Some(Instant::now()), method, span, error: None }
    }

    /// Only the agent, its own parts and its peers are told of our span.
    pub(super) fn propagate(&self, request: &mut UpstreamRequest) {
        if let Some(span) = &self.span {
            TraceContextPropagator::new().inject_context(span, request);
        }
    }

    pub(super) fn note_failure(&mut self, failure: &Failure) {
        self.error = Some(failure.code());
    }

    pub(super) fn note_model_call(
        &self,
        format: Format,
        model: &str,
        usage: Option<Usage>,
        cost: Usd,
        error: Option<String>,
    ) {
        let Some(started) = self.started else { return };
        let provider = match format.api() {
            Api::Gemini => "gcp.gemini",
            Api::Bedrock => "aws.bedrock",
            api => api.as_str(),
        };
        let operation = match format {
            _ if !format.generates() => "embeddings",
            Format::Completions => "text_completion",
            Format::Gemini | Format::CodeAssist => "generate_content",
            _ => "chat",
        };
        let labels = |model: &str| {
            [
                KeyValue::new("gen_ai.operation.name", operation),
                KeyValue::new("gen_ai.provider.name", provider),
                KeyValue::new("gen_ai.request.model", model.to_owned()),
            ]
        };
        if let Some(span) = self.span.as_ref().map(Context::span) {
            span.update_name(format!("{operation} {model}"));
            span.set_attributes(labels(model));
            span.set_attribute(KeyValue::new("atn.cost_usd", cost.dollars()));
            span.set_attributes(metrics::token_counts(usage).map(|(side, count)| {
                KeyValue::new(format!("gen_ai.usage.{side}_tokens"), count as i64)
            }));
        }
        let labels = labels(metrics::model_label(model, usage.is_some()));
        metrics::record_model_call(started.elapsed(), usage, cost, error, &labels);
    }

    pub(super) fn finish(self, info: &RequestInfo, status: Option<u16>) {
        let Some(started) = self.started else { return };
        let least_error = if info.is_inbound() { 500 } else { 400 };
        let error =
            self.error.or(status.filter(|status| *status >= least_error).map(|_| "http_status"));
        let mut labels = Vec::with_capacity(3);
        labels.push(KeyValue::new("http.request.method", self.method));
        labels.extend(
            status.map(|code| KeyValue::new("http.response.status_code", i64::from(code.min(599)))),
        );
        labels.extend(error.map(|error| KeyValue::new("error.type", error)));
        metrics::record_request(info.is_inbound(), started.elapsed(), &labels);

        let Some(span) = self.span.as_ref().map(Context::span) else { return };
        span.set_attributes(labels);
        describe(&span, info);
        if let Some(error) = error {
            span.set_status(Status::error(error));
        }
        span.end();
    }
}

fn method_label(method: &Method) -> &'static str {
    const KNOWN: [&str; 8] = ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "TRACE"];
    KNOWN.into_iter().find(|known| method == known).unwrap_or("_OTHER")
}

fn describe(span: &SpanRef, info: &RequestInfo) {
    if let Some(url) = info.call.as_ref().map(|call| call.url.clipped()) {
        span.set_attributes([
            KeyValue::new("server.address", url.origin.host.bare()),
            KeyValue::new("server.port", i64::from(url.origin.port)),
            KeyValue::new("url.scheme", url.origin.scheme.as_str()),
            match info.direction {
                Direction::Inbound => KeyValue::new("url.path", url.path.to_string()),
                Direction::Outbound => KeyValue::new("url.full", url.to_string()),
            },
        ]);
    }
    let ours = [
        ("atn.peer", info.peer.as_deref()),
        ("atn.session_id", info.session_id.as_deref()),
        ("atn.capability", info.acts.first().map(|act| &*act.capability)),
    ];
    span.set_attributes(
        ours.into_iter().filter_map(|(name, value)| Some(KeyValue::new(name, value?.to_owned()))),
    );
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

impl Injector for UpstreamRequest {
    fn set(&mut self, name: &str, value: String) {
        if !value.is_empty() {
            let _ = self.head.insert_header(name.to_owned(), value);
        }
    }
}
