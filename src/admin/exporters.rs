//! Where spans and metrics go: over OTLP, as the `OTEL_*` variables say, and to `/metrics`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::{
    MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::Registry;

use super::otlp::{Channel, variable};
use crate::gate::metrics::SCOPE;
use crate::gate::telemetry::IS_TRACING;
use crate::net::tls::roots::Certificates;

/// How long a collector gets to take what is left at the end.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Exporters {
    pub prometheus: Registry,
    metrics: SdkMeterProvider,
    traces: Option<SdkTracerProvider>,
}

fn resource() -> Resource {
    let is_named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|text| text.contains("service.name="));
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let name = (!is_named).then(|| KeyValue::new("service.name", SCOPE));
    Resource::builder().with_attributes(name.into_iter().chain([version])).build()
}

impl Exporters {
    /// Each exporter has a thread and a bounded queue of its own, so no request waits for it.
    pub fn start(trusted: &Certificates) -> Result<Self> {
        let prometheus = Registry::new();
        let reader = opentelemetry_prometheus::exporter()
            .with_registry(prometheus.clone())
            .scope_info_enabled(false)
            .build()?;
        let mut metrics = SdkMeterProvider::builder().with_resource(resource()).with_reader(reader);
        if let Some(channel) = Channel::for_signal("METRICS", trusted)? {
            let exporter = match channel {
                Channel::Http(client) => MetricExporter::builder()
                    .with_http()
                    .with_protocol(Protocol::HttpBinary)
                    .with_http_client(client)
                    .build(),
                Channel::Grpc(tls) => MetricExporter::builder()
                    .with_tonic()
                    .with_protocol(Protocol::Grpc)
                    .with_tls_config(*tls)
                    .build(),
            };
            metrics = metrics.with_periodic_exporter(exporter.context("cannot export metrics")?);
        }
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());
        crate::gate::metrics::register();

        let exporter = Channel::for_signal("TRACES", trusted)?.map(|channel| match channel {
            Channel::Http(client) => SpanExporter::builder()
                .with_http()
                .with_protocol(Protocol::HttpBinary)
                .with_http_client(client)
                .build(),
            Channel::Grpc(tls) => SpanExporter::builder()
                .with_tonic()
                .with_protocol(Protocol::Grpc)
                .with_tls_config(*tls)
                .build(),
        });
        let traces = exporter.transpose().context("cannot export traces")?.map(|exporter| {
            SdkTracerProvider::builder()
                .with_resource(resource())
                .with_batch_exporter(exporter)
                .build()
        });
        if let Some(traces) = &traces {
            global::set_tracer_provider(traces.clone());
            IS_TRACING.store(true, Relaxed);
        }
        Ok(Self { prometheus, metrics, traces })
    }

    pub async fn finish(self) {
        let Self { metrics, traces, .. } = self;
        let flush = |work: Box<dyn FnOnce() + Send>| tokio::task::spawn_blocking(work);
        let both = futures_util::future::join(
            flush(Box::new(move || drop(traces.map(|provider| provider.shutdown())))),
            flush(Box::new(move || drop(metrics.shutdown()))),
        );
        let _ = tokio::time::timeout(FAREWELL, both).await;
    }
}
