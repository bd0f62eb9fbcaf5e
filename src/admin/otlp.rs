//! How to reach a collector, as the `OTEL_EXPORTER_OTLP_*` variables say.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};

use crate::net::tls;
use crate::net::tls::roots::{self, Certificates};

pub enum Channel {
    Http(reqwest::blocking::Client),
    Grpc(Box<ClientTlsConfig>),
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A signal's own variable, or else the general one, with its name.
fn setting(signal: &str, name: &str) -> Option<(String, String)> {
    let names =
        [format!("OTEL_EXPORTER_OTLP_{signal}_{name}"), format!("OTEL_EXPORTER_OTLP_{name}")];
    names.into_iter().find_map(|name| variable(&name).map(|value| (name, value)))
}

impl Channel {
    /// For `TRACES` or `METRICS`. Nothing is exported unless a variable asks for it.
    pub fn for_signal(signal: &str, trusted: &Certificates) -> Result<Option<Self>> {
        let setting = |name| setting(signal, name);
        let is_wanted = match variable(&format!("OTEL_{signal}_EXPORTER")) {
            Some(names) => names.split(',').any(|exporter| exporter.trim() == "otlp"),
            None => setting("ENDPOINT").is_some(),
        };
        let is_disabled =
            variable("OTEL_SDK_DISABLED").is_some_and(|text| text.eq_ignore_ascii_case("true"));
        if !is_wanted || is_disabled {
            return Ok(None);
        }
        tls::provider();
        let roots = match setting("CERTIFICATE") {
            Some((name, path)) => roots::read_pem(path.as_ref()).context(name)?,
            None => trusted.clone(),
        };
        let read =
            |(name, path): (String, String)| std::fs::read(&path).context(path).context(name);
        let identity = match (setting("CLIENT_CERTIFICATE"), setting("CLIENT_KEY")) {
            (Some(chain), Some(key)) => Some((read(chain)?, read(key)?)),
            (None, None) => None,
            _ => bail!("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and _CLIENT_KEY go together"),
        };
        match setting("PROTOCOL").map(|(name, value)| (name, value.to_lowercase())) {
            Some((_, protocol)) if protocol == "grpc" => {
                let mut tls = ClientTlsConfig::new()
                    .ca_certificate(Certificate::from_pem(roots::to_pem(&roots)));
                if let Some((chain, key)) = identity {
                    tls = tls.identity(Identity::from_pem(chain, key));
                }
                return Ok(Some(Self::Grpc(tls.into())));
            }
            Some((name, protocol)) if protocol != "http/protobuf" => {
                let detail =
                    format!("{name} is http/protobuf or grpc, not {protocol:?}; using the first");
                tracing::warn!(event = "telemetry_setting_ignored", detail);
            }
            _ => {}
        }

        let roots = roots.iter().map(|root| reqwest::Certificate::from_der(root));
        let millis = setting("TIMEOUT").and_then(|(_, text)| text.parse().ok()).unwrap_or(10_000);
        let mut builder = reqwest::blocking::Client::builder()
            .tls_certs_only(roots.collect::<Result<Vec<_>, _>>()?)
            .no_proxy()
            .timeout(Some(Duration::from_millis(millis)).filter(|timeout| !timeout.is_zero()));
        if let Some((chain, key)) = identity {
            let both = reqwest::Identity::from_pem(&[chain, key].join(&b'\n'));
            builder = builder.identity(both.context("OTEL_EXPORTER_OTLP_CLIENT_KEY")?);
        }
        // It starts a runtime of its own, which cannot be done from inside ours.
        let client = std::thread::spawn(|| builder.build()).join();
        Ok(Some(Self::Http(client.expect("building a client does not panic")?)))
    }
}
