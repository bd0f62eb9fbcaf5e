//! The policies in a file of manifests, or in the chart's values.

use anyhow::{Result, anyhow, ensure};
use serde_json::{Value, json};

use crate::kube::config_map::read_policy;
use crate::kube::{POLICY_FILE, manifests};
use crate::policy::{Ceiling, Cluster, Issuer};

/// Gives warnings, or `None` if the text is of neither kind.
pub fn check(text: &str) -> Option<Result<Vec<String>>> {
    let documents = manifests::documents(text).ok()?;
    let has = |key: &str| documents.iter().any(|document| document.get(key).is_some());
    match &documents[..] {
        _ if has("version") => None,
        _ if has("kind") => Some(in_manifests(&documents)),
        [values] if has("policies") || has("ceilings") => Some(in_values(values)),
        _ => None,
    }
}

/// Which of the chart's services the cluster has is not known here, so it may have all.
fn in_manifests(objects: &[Value]) -> Result<Vec<String>> {
    let cluster = Cluster { issuer: Some(Issuer::imagined()), ..Cluster::default() };
    let holds_policy =
        |object: &&Value| object["kind"] == "ConfigMap" && !object["data"][POLICY_FILE].is_null();
    let config_maps: Vec<_> = objects.iter().filter(holds_policy).collect();
    ensure!(!config_maps.is_empty(), "no ConfigMap in it has the key {POLICY_FILE}");
    let mut warnings = Vec::new();
    for config_map in config_maps {
        let name = config_map["metadata"]["name"].as_str().unwrap_or_default();
        warnings.extend(check_one(&format!("the ConfigMap {name}"), config_map, &cluster)?);
    }
    Ok(warnings)
}

fn in_values(values: &Value) -> Result<Vec<String>> {
    // Another file of values may turn on what this one does not name.
    let cluster = Cluster {
        issuer: (values["identity"]["enabled"] != false).then(Issuer::imagined),
        has_store: values["valkey"]["bundled"] != false,
        ..Cluster::default()
    };
    let entries = |key: &str| values[key].as_object().cloned().unwrap_or_default();
    for (name, ceiling) in entries("ceilings") {
        Ceiling::parse(&as_text(&ceiling), &cluster)
            .map_err(|why| anyhow!("ceilings.{name}: {why}"))?;
    }
    let mut warnings = Vec::new();
    for (name, entry) in entries("policies") {
        ensure!(entry.get("policy").is_some(), "policies.{name} has no `policy`");
        let mut data = entry["files"].as_object().cloned().unwrap_or_default();
        data.insert(POLICY_FILE.into(), as_text(&entry["policy"]).into());
        warnings.extend(check_one(
            &format!("policies.{name}.policy"),
            &json!({"data": data}),
            &cluster,
        )?);
    }
    Ok(warnings)
}

/// As the chart writes it, in which an error's line is counted.
fn as_text(policy: &Value) -> String {
    match policy {
        Value::String(text) => text.clone(),
        _ => serde_saphyr::to_string(policy).unwrap_or_default(),
    }
}

fn check_one(place: &str, config_map: &Value, cluster: &Cluster) -> Result<Vec<String>> {
    let warnings =
        match read_policy(config_map, cluster).map_err(|why| anyhow!("{place}: {why}"))? {
            Some(policy) => policy.warnings,
            None => vec!["it is not checked, since it reads a file that only its pod has".into()],
        };
    Ok(warnings.iter().map(|warning| format!("{place}: {warning}")).collect())
}
