//! `atn-gate issuer`: the cluster's identity service.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{Request, Response};
use rustls::ServerConfig;
use tracing_subscriber::filter::LevelFilter;

use super::verdict::Verdict;
use crate::admin::https::{self, Site};
use crate::admin::logs;
use crate::atn::url::Host;
use crate::issuer::{Root, Service, StoreUsers, TokenReviewer};
use crate::policy::Span;

/// Issue certificates and store logins to the gates in a Kubernetes cluster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    atn-gate issuer --identity --root-cert ca.crt --root-key ca.key --name issuer.atn-gate.svc\n\n\
    The Helm chart sets this up.")]
pub struct Args {
    /// [default: port 9443 of every address]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// The root's certificate, in PEM
    #[arg(long, value_name = "FILE")]
    root_cert: PathBuf,
    /// Its ECDSA P-256 key, in PEM
    #[arg(long, value_name = "FILE")]
    root_key: PathBuf,
    /// The name by which gates call the issuer
    #[arg(long, value_name = "HOST")]
    name: Host,
    /// What the names of Services end in
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: Host,
    /// Issue delegation links and TLS certificates
    #[arg(long)]
    identity: bool,
    /// How long they last
    #[arg(long, value_name = "DURATION", default_value = "24h")]
    lifetime: Span,
    /// Give each namespace a user of this server
    #[arg(long, value_name = "URL", requires = "valkey_password_file")]
    valkey: Option<String>,
    /// The password of its user `default`
    #[arg(long, value_name = "FILE", requires = "valkey")]
    valkey_password_file: Option<PathBuf>,
    /// Holds the issuer's own token, and the API server's ca.crt
    #[arg(
        long,
        value_name = "FOLDER",
        default_value = "/var/run/secrets/kubernetes.io/serviceaccount"
    )]
    service_account: PathBuf,
}

struct Issuer {
    service: Service,
    certificate: Arc<ServerConfig>,
}

pub fn run(args: Args) -> Result<Verdict> {
    logs::init(None, LevelFilter::INFO)?;
    ensure!(args.lifetime.0 >= Duration::from_secs(10), "--lifetime must be at least 10s");
    let domain = args.cluster_domain.to_string();
    ensure!(
        !args.name.to_string().ends_with(&format!(".svc.{domain}")),
        "--name must not end in .svc.{domain}, or a service account could be given it"
    );
    let read =
        |path: &PathBuf| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    let root = Root::from_pem(&read(&args.root_cert)?, &read(&args.root_key)?)?;
    let store =
        args.valkey.zip(args.valkey_password_file).map(|(url, file)| StoreUsers::new(&url, file));
    let certificate = root.server_config(&args.name)?;
    let service = Service {
        reviewer: TokenReviewer::in_pod(&args.service_account)?,
        lifetime: args.identity.then_some(args.lifetime.0),
        store: store.transpose()?,
        root,
        domain,
    };
    https::serve(args.listen, Issuer { service, certificate }).map(|()| Verdict::Fine)
}

impl Site for Issuer {
    const MAX_BODY: usize = 64 << 10;

    fn certificate(&self) -> Arc<ServerConfig> {
        self.certificate.clone()
    }

    async fn reply(&self, request: &Request<Bytes>) -> Response<Bytes> {
        self.service.reply(request).await
    }
}
