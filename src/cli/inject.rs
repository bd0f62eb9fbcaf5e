//! `atn-gate inject`: manifests in, and out with the gate in each workload.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::files::PolicyArg;
use super::{Verdict, printable};
use crate::kube::manifests::Injector;
use crate::kube::{self, Error, Sidecar};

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
}

impl From<SidecarArgs> for Sidecar {
    fn from(SidecarArgs { image, image_pull_policy, resources, env }: SidecarArgs) -> Self {
        Self { image, pull_policy: image_pull_policy, resources, env }
    }
}

pub fn run(args: Args) -> Result<Verdict> {
    let policy =
        args.policy.map(|policy| PolicyArg { policy, state_dir: None }.load()).transpose()?;
    let bytes = read(&args.file)?;
    let mark = if bytes.starts_with(BYTE_ORDER_MARK.as_bytes()) { BYTE_ORDER_MARK } else { "" };
    let text = crate::policy::decode(bytes, &args.file)?;
    ensure!(!text.trim().is_empty(), "the input is empty");

    let injector = Injector {
        sidecar: &args.sidecar.into(),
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
