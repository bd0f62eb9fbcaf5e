//! `atn-gate injector`: the mutating admission webhook.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;
use tracing_subscriber::filter::LevelFilter;

use super::Verdict;
use super::inject::SidecarArgs;
use crate::admin::http::{answer, json, text};
use crate::admin::logs;
use crate::kube::{Sidecar, admission};
use crate::net::tls;
use crate::server::next_connection;

const PORT: u16 = 9443;

/// A review takes milliseconds, so a connection that is open for longer is idle.
const DRAIN: Duration = Duration::from_secs(2);

/// Serve the Kubernetes webhook that adds the gate to pods labelled atn-gate/inject: enabled
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate injector --tls-cert tls.crt --tls-key tls.key\n\n\
    Reviews go to POST /mutate. The Helm chart sets all of this up.")]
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
    #[command(flatten)]
    sidecar: SidecarArgs,
}

pub fn run(args: Args) -> Result<Verdict> {
    logs::init(None, LevelFilter::INFO)?;
    let certificate = Certificate::open([args.tls_cert, args.tls_key])?;
    let webhook = Arc::new(Webhook { certificate, sidecar: args.sidecar.into() });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(serve(args.listen, webhook)).map(|()| Verdict::Fine)
}

async fn serve(address: Option<SocketAddr>, webhook: Arc<Webhook>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let everywhere = [(Ipv6Addr::UNSPECIFIED, PORT).into(), (Ipv4Addr::UNSPECIFIED, PORT).into()];
    let choices = address.as_ref().map_or(&everywhere[..], std::slice::from_ref);
    let listener = (TcpListener::bind(choices).await)
        .with_context(|| format!("cannot listen on {}", choices[0]))?;
    tracing::info!(event = "ready", listen = listener.local_addr()?.to_string());

    let open = TaskTracker::new();
    loop {
        tokio::select! {
            (stream, _) = next_connection(&listener) => drop(open.spawn(webhook.clone().serve(stream))),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    open.close();
    let _ = timeout(DRAIN, open.wait()).await;
    Ok(())
}

struct Webhook {
    certificate: Certificate,
    sidecar: Sidecar,
}

impl Webhook {
    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let handshake = TlsAcceptor::from(self.certificate.current()).accept(stream);
        if let Ok(Ok(stream)) = timeout(tls::HANDSHAKE_TIMEOUT, handshake).await {
            // Kubernetes allows an object 3 MiB, and a review holds two.
            answer(stream, 8 << 20, async |request| self.reply(&request)).await;
        }
    }

    fn reply(&self, request: &Request<Bytes>) -> Response<Bytes> {
        match (request.method(), request.uri().path()) {
            (&Method::GET, "/livez" | "/readyz") => text(StatusCode::OK, "ok"),
            (&Method::POST, "/mutate") => match admission::review(request.body(), &self.sidecar) {
                Ok(review) => {
                    log(&review["response"]);
                    json(StatusCode::OK, &review)
                }
                Err(error) => text(StatusCode::BAD_REQUEST, &error.to_string()),
            },
            _ => text(StatusCode::NOT_FOUND, "reviews go to POST /mutate"),
        }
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
