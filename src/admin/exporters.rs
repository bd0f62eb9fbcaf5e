//! Where spans and metrics go: over OTLP, as the `OTEL_*` variables say, and to `/metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig};
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::Registry;

use crate::gate::Core;
use crate::gate::metrics::SCOPE;
use crate::gate::telemetry::IS_TRACING;
use crate::net::tls;
use crate::net::tls::roots::{self, Certificates};

/// How long a collector gets to take what is left at the end.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Exporters {
    pub prometheus: Registry,
    metrics: SdkMeterProvider,
    traces: Option<SdkTracerProvider>,
}

enum Transport {
    Http,
    Grpc,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// How a signal, `TRACES` or `METRICS`, is exported. Nothing is unless a variable asks for it.
fn transport(signal: &str) -> Result<Option<Transport>> {
    let setting = |name| {
        variable(&format!("OTEL_EXPORTER_OTLP_{signal}_{name}"))
            .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    };
    let is_wanted = match variable(&format!("OTEL_{signal}_EXPORTER")) {
        Some(names) => names.split(',').any(|exporter| exporter.trim() == "otlp"),
        None => setting("ENDPOINT").is_some(),
    };
    if !is_wanted
        || variable("OTEL_SDK_DISABLED").is_some_and(|text| text.eq_ignore_ascii_case("true"))
    {
        return Ok(None);
    }
    tls::provider();
    match setting("PROTOCOL").as_deref() {
        None | Some("http/protobuf") => Ok(Some(Transport::Http)),
        Some("grpc") => Ok(Some(Transport::Grpc)),
        Some(other) => bail!("OTEL_EXPORTER_OTLP_PROTOCOL is http/protobuf or grpc, not {other:?}"),
    }
}

fn http_client(roots: &Certificates) -> Result<reqwest::blocking::Client> {
    let roots = roots
        .iter()
        .map(|root| reqwest::Certificate::from_der(root))
        .collect::<Result<Vec<_>, _>>()?;
    let millis = variable("OTEL_EXPORTER_OTLP_TIMEOUT").and_then(|text| text.parse().ok());
    let builder = reqwest::blocking::Client::builder().tls_certs_only(roots).no_proxy();
    let builder = builder.timeout(Duration::from_millis(millis.unwrap_or(10_000)));
    // It starts a runtime of its own, which cannot be done from inside ours.
    Ok(std::thread::spawn(|| builder.build()).join().expect("building a client does not panic")?)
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
    ///
    /// Unless `is_service`, the variables may be meant for a wrapped command, and a protocol that
    /// we lack is no reason to stop.
    pub fn start(trusted: &Certificates, is_service: bool) -> Result<Self> {
        let transport =
            |signal| transport(signal).or_else(|why| if is_service { Err(why) } else { Ok(None) });
        let roots = || {
            let named = variable("OTEL_EXPORTER_OTLP_CERTIFICATE")
                .map(|path| roots::read_pem(path.as_ref()));
            anyhow::Ok(
                named
                    .transpose()
                    .context("OTEL_EXPORTER_OTLP_CERTIFICATE")?
                    .unwrap_or_else(|| trusted.clone()),
            )
        };
        let tls = || {
            anyhow::Ok(
                ClientTlsConfig::new()
                    .ca_certificate(Certificate::from_pem(roots::to_pem(&roots()?))),
            )
        };
        let prometheus = Registry::new();
        let reader = opentelemetry_prometheus::exporter()
            .with_registry(prometheus.clone())
            .scope_info_enabled(false)
            .build()?;
        let mut metrics = SdkMeterProvider::builder().with_resource(resource()).with_reader(reader);
        if let Some(transport) = transport("METRICS")? {
            let exporter = match transport {
                Transport::Http => MetricExporter::builder()
                    .with_http()
                    .with_http_client(http_client(&roots()?)?)
                    .build(),
                Transport::Grpc => {
                    MetricExporter::builder().with_tonic().with_tls_config(tls()?).build()
                }
            };
            metrics = metrics.with_periodic_exporter(exporter.context("cannot export metrics")?);
        }
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());
        crate::gate::metrics::register();

        let exporter = match transport("TRACES")? {
            None => None,
            Some(transport) => Some(match transport {
                Transport::Http => SpanExporter::builder()
                    .with_http()
                    .with_http_client(http_client(&roots()?)?)
                    .build(),
                Transport::Grpc => {
                    SpanExporter::builder().with_tonic().with_tls_config(tls()?).build()
                }
            }),
        };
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

    /// Adds the gauges, which are read when metrics are collected.
    pub fn observe(&self, core: &Arc<Core>) {
        let gauge = |name, what, read: fn(&Core) -> usize| {
            let core = core.clone();
            let builder = global::meter(SCOPE);
            let builder = builder.u64_observable_gauge(name).with_description(what);
            builder
                .with_callback(move |observer| observer.observe(read(&core) as u64, &[]))
                .build();
        };
        gauge("atn_gate.sessions", "Live sessions, in either role", |core| {
            core.opened.live().count() + core.store.live_sessions().count()
        });
        gauge("atn_gate.policy.stale", "1 while a changed policy is refused", |core| {
            core.reload_error.load().is_some().into()
        });
        gauge(
            "atn_gate.audit.failing",
            "1 while requests are refused for want of an audit log",
            |core| core.journal.check().is_err().into(),
        );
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
