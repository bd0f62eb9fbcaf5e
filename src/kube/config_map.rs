//! Checks a policy as a ConfigMap holds it, away from its pod and its Secrets.

use std::cell::Cell;
use std::io;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::sidecar::{POLICY_FILE, POLICY_FOLDER};
use crate::net::UpstreamProxies;
use crate::policy::{Cluster, Policy};
use crate::store::Servers;

/// `None` if it reads a file that only the pod has, so that nothing can be said of it here.
pub fn read_policy(config_map: &Value, cluster: &Cluster) -> Result<Option<Policy>, String> {
    let text = config_map["data"][POLICY_FILE].as_str();
    let text = text.ok_or_else(|| format!("it has no key {POLICY_FILE}"))?;
    let needs_pod = Cell::new(false);
    let read = |path: &Path| {
        let content = key_at(path).and_then(|key| content_of(config_map, key));
        needs_pod.set(needs_pod.get() || key_at(path).is_none());
        content.ok_or_else(|| io::Error::other("the ConfigMap has no such key"))
    };
    let text = text.trim_start_matches('\u{feff}');
    let policy = match Policy::in_cluster(text, &[], cluster, Path::new(POLICY_FOLDER), &read) {
        Err(_) if needs_pod.get() => return Ok(None),
        outcome => outcome.map_err(|why| why.to_string())?,
    };
    let is_missing =
        |path: &Path| key_at(path).is_some_and(|key| content_of(config_map, key).is_none());
    let named: Vec<_> = policy
        .public_files()
        .chain(policy.agent.key.clone())
        .chain(policy.negotiating_key())
        .collect();
    if let Some(path) = named.iter().find(|path| is_missing(path)) {
        return Err(format!(
            "it names the file {}, and the ConfigMap has no such key",
            path.display()
        ));
    }
    policy
        .store
        .as_ref()
        .map(|store| Servers::parse(&store.url))
        .transpose()
        .map_err(|why| format!("{why:#}"))?;
    let proxy =
        policy.upstream_proxy.as_ref().map(|proxy| UpstreamProxies::from_policy(proxy, None, &[]));
    proxy.transpose().map_err(|why| format!("{why:#}"))?;
    Ok(Some(policy))
}

/// The key that a pod finds at `path`.
fn key_at(path: &Path) -> Option<&str> {
    path.strip_prefix(POLICY_FOLDER).ok()?.to_str().filter(|key| !key.contains('/'))
}

fn content_of(config_map: &Value, key: &str) -> Option<Vec<u8>> {
    (config_map["data"][key].as_str().map(Vec::from))
        .or_else(|| BASE64_STANDARD.decode(config_map["binaryData"][key].as_str()?).ok())
}
