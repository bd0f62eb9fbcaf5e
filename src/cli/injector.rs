//! `atn-gate injector`: the mutating admission webhook.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tracing_subscriber::filter::LevelFilter;

use super::inject::SidecarArgs;
use super::verdict::Verdict;
use crate::admin::http::{json, text};
use crate::admin::https::{self, Site};
use crate::admin::logs;
use crate::kube::{Namespace, Sidecar, admission};
use crate::net::tls::{self, roots};
use crate::policy::Ceiling;

/// Serve the Kubernetes webhook that adds the gate to pods labelled atn-gate/inject: enabled
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate injector --tls-cert tls.crt --tls-key tls.key\n\n\
    Reviews go to POST /mutate and /validate. The Helm chart sets all of this up.")]
pub struct Args {
    /// [default: port 9443 of every address]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// The certificate chain, in PEM. It is read again when it changes
    #[arg(long, value_name = "FILE")]
    tls_cert: PathBuf,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: PathBuf,
    /// Holds NAME.yaml for each ceiling that a namespace may name
    #[arg(long, value_name = "FOLDER")]
    ceilings: Option<PathBuf>,
    #[command(flatten)]
    sidecar: SidecarArgs,
}

pub fn run(args: Args) -> Result<Verdict> {
    logs::init(None, LevelFilter::INFO)?;
    let certificate = Certificate::open([args.tls_cert, args.tls_key])?;
    let webhook =
        Webhook { certificate, sidecar: args.sidecar.try_into()?, ceilings: args.ceilings };
    https::serve(args.listen, webhook).map(|()| Verdict::Fine)
}

struct Webhook {
    certificate: Certificate,
    sidecar: Sidecar,
    ceilings: Option<PathBuf>,
}

impl Site for Webhook {
    /// Kubernetes allows an object 3 MiB, and a review holds two.
    const MAX_BODY: usize = 8 << 20;

    fn certificate(&self) -> Arc<ServerConfig> {
        self.certificate.current()
    }

    async fn reply(&self, request: &Request<Bytes>) -> Response<Bytes> {
        let path: Vec<_> = request.uri().path().split('/').skip(1).collect();
        let (review, namespace): (fn(_, _, _) -> _, _) = match (request.method(), &path[..]) {
            (&Method::GET, ["metrics"]) => return self.metrics(),
            (&Method::POST, ["mutate", rest @ ..]) => (admission::mutate, self.namespace(rest)),
            (&Method::POST, ["validate", rest @ ..]) => (admission::validate, self.namespace(rest)),
            _ => return text(StatusCode::NOT_FOUND, "reviews go to POST /mutate"),
        };
        match review(request.body(), &self.sidecar, namespace) {
            Ok(review) => {
                log(&review["response"]);
                json(StatusCode::OK, &review)
            }
            Err(error) => text(StatusCode::BAD_REQUEST, &error.to_string()),
        }
    }
}

impl Webhook {
    /// A review does not show its namespace's labels, so the chart sends each kind to its own path.
    fn namespace(&self, path: &[&str]) -> Result<Namespace, String> {
        match path {
            [] => Ok(Namespace::default()),
            ["namespace"] => Ok(Namespace { is_compulsory: true, ceiling: None }),
            ["namespace", name] => {
                let ceiling = self
                    .ceiling(name)
                    .map_err(|why| format!("the namespace's ceiling {name}: {why}"))?;
                Ok(Namespace { is_compulsory: true, ceiling: Some(ceiling) })
            }
            _ => Err("this namespace is mislabelled: atn-gate/inject is enabled or disabled, and \
                      atn-gate/ceiling names one of the chart's `ceilings`"
                .into()),
        }
    }

    fn ceiling(&self, name: &str) -> Result<String, String> {
        let file = self.ceilings.as_ref().map(|folder| folder.join(format!("{name}.yaml")));
        let text = file
            .and_then(|file| fs::read_to_string(file).ok())
            .ok_or("the injector does not have it")?;
        Ceiling::parse(&text, &self.sidecar.cluster("default", &Namespace::default()))?;
        Ok(text)
    }

    fn metrics(&self) -> Response<Bytes> {
        const NAME: &str = "atn_gate_certificate_expiry_timestamp_seconds";
        let own = self.certificate.last.lock().0[0].clone();
        let root = self.sidecar.issuer.as_ref().map(|issuer| issuer.root.as_bytes());
        let mut page = format!("# HELP {NAME} When a certificate expires\n# TYPE {NAME} gauge");
        for (name, pem) in [("webhook", Some(&own[..])), ("cluster_root", root)] {
            if let Some(at) = pem.and_then(|pem| roots::expiry(&roots::parse_pem(pem).ok()?[0])) {
                page += &format!("\n{NAME}{{certificate=\"{name}\"}} {}", at.millis() / 1000);
            }
        }
        text(StatusCode::OK, &page)
    }
}

/// Warnings about a controller's pods reach nobody but the controller, so they are logged too.
fn log(response: &serde_json::Value) {
    tracing::info!(
        event = "review",
        uid = response["uid"].as_str(),
        allowed = response["allowed"].as_bool(),
        detail = response["status"]["message"].as_str(),
        warnings = response.get("warnings").map(ToString::to_string),
    );
}

/// The chain's file and the key's.
type Pair<T> = [T; 2];

struct Certificate {
    files: Pair<PathBuf>,
    /// What the files last held, and the last that could be used.
    last: Mutex<(Pair<Vec<u8>>, Arc<ServerConfig>)>,
}

impl Certificate {
    fn open(files: Pair<PathBuf>) -> Result<Self> {
        let read = |path: &PathBuf| {
            fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let pem = [read(&files[0])?, read(&files[1])?];
        let config = server_config(&pem)?;
        Ok(Self { files, last: Mutex::new((pem, config)) })
    }

    /// Reading two small files costs less than the handshake that follows.
    fn current(&self) -> Arc<ServerConfig> {
        let pem = self.files.each_ref().map(|path| fs::read(path).unwrap_or_default());
        let mut last = self.last.lock();
        if last.0 != pem {
            match server_config(&pem) {
                Ok(config) => last.1 = config,
                Err(why) => tracing::warn!(event = "certificate_kept", detail = format!("{why:#}")),
            }
            last.0 = pem;
        }
        last.1.clone()
    }
}

fn server_config([chain, key]: &Pair<Vec<u8>>) -> Result<Arc<ServerConfig>> {
    let chain = (CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>().ok())
        .filter(|chain| !chain.is_empty())
        .context("--tls-cert holds no certificate in PEM")?;
    let key = PrivateKeyDer::from_pem_slice(key).ok().context("--tls-key holds no key in PEM")?;
    let config = ServerConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("--tls-key does not belong to --tls-cert")?;
    Ok(Arc::new(config))
}
