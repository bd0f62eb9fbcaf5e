//! `atn-gate inject`: manifests in, and out with the gate in each workload.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::files::{PolicyArg, read_text};
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::url::{Host, Origin, Scheme};
use crate::issuer::did_of;
use crate::kube::manifests::Injector;
use crate::kube::{self, Error, IssuerContext, Namespace, Sidecar};
use crate::net::tls::roots;

const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Add the gate to the workloads in Kubernetes manifests
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate inject -f agent.yaml | kubectl apply -f -")]
pub struct Args {
    /// The manifests, as YAML or JSON; - is stdin
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    file: PathBuf,
    /// The policy's ConfigMap, for workloads without the annotation atn-gate/policy
    /// [default: atn-gate-policy]
    #[arg(long, value_name = "NAME")]
    config_map: Option<String>,
    /// The policy in that ConfigMap, to show that replicas share a store and a key
    #[arg(short, long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    sidecar: SidecarArgs,
}

#[derive(clap::Args)]
pub struct SidecarArgs {
    /// The gate's image
    #[arg(long, default_value = concat!("atn-gate:", env!("CARGO_PKG_VERSION")))]
    image: String,
    /// When nodes pull that image
    #[arg(long, value_name = "WHEN", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: Option<String>,
    /// The gate's requests and limits
    #[arg(
        long,
        value_name = "YAML",
        value_parser = kube::resources,
        default_value = "{requests: {cpu: 50m, memory: 64Mi}, limits: {memory: 512Mi}}"
    )]
    resources: Value,
    /// A variable for the gate, such as OTEL_EXPORTER_OTLP_ENDPOINT
    #[arg(long, value_name = "NAME=VALUE", value_parser = kube::gate_variable)]
    env: Vec<(String, String)>,
    /// A Secret with which pods pull that image
    #[arg(long, value_name = "NAME")]
    image_pull_secret: Vec<String>,
    /// A registry to which another webhook may move that image
    #[arg(long, value_name = "PREFIX")]
    image_mirror: Vec<String>,
    /// Leave the fence to the CNI plugin
    #[arg(long)]
    cni: bool,
    /// Let the platform choose the user of a gate that has no fence, as OpenShift does
    #[arg(long)]
    assigned_uid: bool,
    /// What the names of Services end in
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: Host,
    /// The cluster's identity service
    #[arg(long, value_name = "URL", requires = "cluster_root")]
    issuer: Option<Origin>,
    /// The certificate of its root, in PEM
    #[arg(long, value_name = "FILE", requires = "issuer")]
    cluster_root: Option<PathBuf>,
    /// Gates get their identity from it
    #[arg(long, requires = "issuer")]
    identity: bool,
    /// Gates whose policy has no store get one from it
    #[arg(long, requires = "issuer")]
    bundled_store: bool,
}

impl TryFrom<SidecarArgs> for Sidecar {
    type Error = anyhow::Error;

    fn try_from(args: SidecarArgs) -> Result<Self> {
        let issuer = args.issuer.zip(args.cluster_root).map(|(url, file)| {
            ensure!(url.scheme == Scheme::Https, "--issuer is an https:// URL");
            let root = roots::read_pem(&file).context("--cluster-root")?;
            did_of(&root[0]).context("--cluster-root")?;
            Ok(IssuerContext {
                url: url.to_string(),
                root: roots::to_pem(&root[..1]),
                identity: args.identity,
                store: args.bundled_store,
                token_file: kube::TOKEN_FILE.into(),
                folder: kube::ISSUED_FOLDER.into(),
            })
        });
        Ok(Self {
            issuer: issuer.transpose()?,
            image: args.image,
            pull_policy: args.image_pull_policy,
            pull_secrets: args.image_pull_secret,
            mirrors: args.image_mirror,
            resources: args.resources,
            env: args.env,
            has_plugin: args.cni,
            has_assigned_uids: args.assigned_uid,
            domain: args.cluster_domain.to_string(),
        })
    }
}

pub fn run(args: Args) -> Result<Verdict> {
    let sidecar = Sidecar::try_from(args.sidecar)?;
    let cluster = sidecar.cluster("default", &Namespace::default());
    let load = |policy: PathBuf| {
        let text = read_text(&policy)?;
        PolicyArg { policy, state_dir: None }
            .parse_in(&cluster, &text, &[], &|path| std::fs::read(path))
    };
    let policy = args.policy.map(load).transpose()?;
    let bytes = read(&args.file)?;
    let mark = if bytes.starts_with(BYTE_ORDER_MARK.as_bytes()) { BYTE_ORDER_MARK } else { "" };
    let text = crate::policy::decode(bytes, &args.file)?;
    ensure!(!text.trim().is_empty(), "the input is empty");

    let injector = Injector {
        sidecar: &sidecar,
        config_map: args.config_map.as_deref(),
        policy: policy.as_ref(),
    };
    match injector.inject(&text) {
        Ok(injected) => {
            injected
                .warnings
                .iter()
                .for_each(|warning| eprintln!("warning: {}", printable(warning)));
            write!(io::stdout(), "{mark}{}", injected.text)?;
            io::stdout().flush()?;
            Ok(Verdict::Fine)
        }
        Err(Error::Refused(reasons)) => {
            reasons.iter().for_each(|reason| eprintln!("refused: {}", printable(reason)));
            Ok(Verdict::Negative)
        }
        Err(Error::Malformed(why)) => bail!(why),
    }
}

fn read(file: &Path) -> Result<Vec<u8>> {
    if file != Path::new("-") {
        return std::fs::read(file).with_context(|| format!("cannot read {}", file.display()));
    }
    ensure!(!io::stdin().is_terminal(), "pass -f FILE, or pipe the manifests in");
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("cannot read stdin")?;
    Ok(bytes)
}
