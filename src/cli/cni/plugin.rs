//! The plugin's side of the CNI protocol. It needs no daemon and no API server, and changes
//! nothing for a pod that does not ask for it.

use std::env;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::chain::ANNOTATIONS;
use crate::cli::verdict::Verdict;
use crate::{confine, kube};

const VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];

/// Codes from 100 are a plugin's own.
const NOT_FENCED: u32 = 100;

pub fn run() -> Result<Verdict> {
    let command = env::var("CNI_COMMAND")
        .context("CNI_COMMAND is not set; a container runtime calls this")?;
    let config: Value = serde_json::from_reader(std::io::stdin().lock()).unwrap_or_default();
    let version = config["cniVersion"].as_str().unwrap_or(VERSIONS[3]);
    match command.as_str() {
        "VERSION" => say!("{}", json!({"cniVersion": version, "supportedVersions": VERSIONS}))?,
        "ADD" => match add(&config) {
            Ok(()) => {
                say!("{}", config.get("prevResult").unwrap_or(&json!({"cniVersion": version})))?
            }
            Err(why) => {
                let message = format!("atn-gate cannot fence this pod: {why:#}");
                say!("{}", json!({"cniVersion": version, "code": NOT_FENCED, "msg": message}))?;
                return Ok(Verdict::Negative);
            }
        },
        // The rules go with the pod's network.
        _ => {}
    }
    Ok(Verdict::Fine)
}

fn add(config: &Value) -> Result<()> {
    let Some(fence) = kube::fence_by_plugin(&config["runtimeConfig"][ANNOTATIONS])? else {
        return Ok(());
    };
    let namespace = env::var_os("CNI_NETNS").context("CNI_NETNS is not set")?;
    confine::fence_at(Path::new(&namespace), &fence)
}
