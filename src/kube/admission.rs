//! Answers the API server's AdmissionReview.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::config_map::read_policy;
use super::settings::{DEFAULT_CONFIG_MAP, INJECT, MODE, POLICY, REPLICAS, Settings};
use super::shape::{items, object};
use super::sidecar::POLICY_FILE;
use super::{Error, Namespace, Result, Sidecar, pod};
use crate::policy::{Issuer, names_cluster_root};

const API_VERSION: &str = "admission.k8s.io/v1";

/// Adds the gate to a pod. `namespace` may be why no pod can be admitted there.
pub fn mutate(
    body: &[u8],
    sidecar: &Sidecar,
    namespace: Result<Namespace, String>,
) -> Result<Value> {
    review(body, |pod, request| {
        if request["kind"]["kind"] != "Pod" {
            return Ok(Vec::new());
        }
        let is_labelled = |pod: &Value| pod["metadata"]["labels"][INJECT] == "enabled";
        match (request["operation"].as_str(), request["subResource"].as_str().unwrap_or_default()) {
            (Some("CREATE"), "") => create(pod, sidecar, &namespace.map_err(Error::refused)?),
            // A running pod's labels can be changed, but not its containers.
            (Some("UPDATE"), "ephemeralcontainers")
                if pod::has_gate(pod) || is_labelled(pod) || is_labelled(&request["oldObject"]) =>
            {
                pod::admit_ephemeral(pod, &request["oldObject"])
            }
            _ => Ok(Vec::new()),
        }
    })
}

/// Refuses a ConfigMap whose policy a gate would.
pub fn validate(
    body: &[u8],
    sidecar: &Sidecar,
    namespace: Result<Namespace, String>,
) -> Result<Value> {
    review(body, |config_map, request| {
        if request["kind"]["kind"] != "ConfigMap" || config_map["data"][POLICY_FILE].is_null() {
            return Ok(Vec::new());
        }
        let name = request["namespace"].as_str().unwrap_or("default");
        let mut cluster = sidecar.cluster(name, &namespace.map_err(Error::refused)?);
        // The upgrade that turns identity on applies its policies while the old injector answers.
        let is_early = cluster.issuer.is_none()
            && config_map["data"][POLICY_FILE].as_str().is_some_and(names_cluster_root);
        let early = is_early.then(|| {
            cluster.issuer = Some(Issuer::imagined());
            "`root: cluster` needs the chart's identity.enabled; until then, no gate will start with it".to_owned()
        });
        match read_policy(config_map, &cluster) {
            Ok(Some(policy)) => Ok(early.into_iter().chain(policy.warnings).collect()),
            Ok(None) => Ok(vec![format!(
                "{POLICY_FILE} is not checked, since it reads a file that only its pod has"
            )]),
            Err(why) => Err(Error::Malformed(format!("{POLICY_FILE}: {why}"))),
        }
    })
}

/// An object that `judge` refuses is denied. The error is for a body that is no review.
fn review(
    body: &[u8],
    judge: impl FnOnce(&mut Value, &Value) -> Result<Vec<String>>,
) -> Result<Value> {
    let review: Value = serde_json::from_slice(body)
        .map_err(|error| Error::Malformed(format!("the body is not JSON: {error}")))?;
    let request = &review["request"];
    if review["apiVersion"] != API_VERSION || !request["uid"].is_string() {
        return Err(Error::Malformed(format!("the body is no AdmissionReview of {API_VERSION}")));
    }
    let mut response = json!({"uid": request["uid"], "allowed": true});
    let mut changed = request["object"].clone();
    match judge(&mut changed, request) {
        Ok(warnings) => {
            let patch = patch(&request["object"], &changed);
            if !patch.is_empty() {
                response["patchType"] = "JSONPatch".into();
                response["patch"] = BASE64_STANDARD.encode(Value::from(patch).to_string()).into();
            }
            if !warnings.is_empty() {
                response["warnings"] =
                    warnings.iter().map(|warning| format!("atn-gate: {warning}")).collect();
            }
        }
        Err(error) => {
            let code = if matches!(error, Error::Refused(_)) { 403 } else { 400 };
            response["allowed"] = false.into();
            response["status"] = json!({"code": code, "message": error.to_string()});
        }
    }
    Ok(json!({"apiVersion": API_VERSION, "kind": "AdmissionReview", "response": response}))
}

/// Whether a new pod gets a gate. One that only seems to ask for it must not start without.
fn is_wanted(pod: &Value, namespace: &Namespace) -> Result<bool> {
    let (labels, annotations) = (&pod["metadata"]["labels"], &pod["metadata"]["annotations"]);
    let mut keys = annotations.as_object().into_iter().flat_map(|all| all.keys());
    match (&labels[INJECT], keys.find(|key| key.starts_with("atn-gate/"))) {
        (label, _) if label == "enabled" => Ok(true),
        (label, _) if label == "disabled" => Ok(namespace.is_compulsory),
        (Value::Null, _) if namespace.is_compulsory => Ok(true),
        // `atn-gate inject` has been there.
        (Value::Null, _) if labels[MODE].is_string() && pod::has_gate(pod) => Ok(false),
        (Value::Null, None) => Ok(false),
        (Value::Null, Some(key)) => Err(Error::Malformed(format!(
            "the pod has the annotation {key}, but would get no gate; add the label {INJECT}: enabled, or disabled"
        ))),
        (label, _) => {
            Err(Error::Malformed(format!("the label {INJECT} is enabled or disabled, not {label}")))
        }
    }
}

fn create(pod: &mut Value, sidecar: &Sidecar, namespace: &Namespace) -> Result<Vec<String>> {
    if !is_wanted(pod, namespace)? {
        return Ok(Vec::new());
    }
    let mut warnings = Vec::new();
    if namespace.is_compulsory {
        let metadata = object(pod, "metadata")?;
        if metadata["labels"][INJECT] == "disabled" {
            warnings.push(format!(
                "{INJECT}: disabled has no effect, since the gate is compulsory in this namespace"
            ));
        }
        let policy = &mut object(metadata, "annotations")?[POLICY];
        if policy.is_null() {
            *policy = DEFAULT_CONFIG_MAP.into();
            warnings.push(format!(
                "with no annotation {POLICY}, the policy is in the ConfigMap {DEFAULT_CONFIG_MAP}"
            ));
        }
    }
    let settings = Settings::of(pod)?;
    warnings.extend(pod::inject(pod, &settings, sidecar, namespace)?);
    // A pod does not say how many of its like there are.
    let owners = items(&pod["metadata"]["ownerReferences"]);
    if let Some(owner) = owners.iter().find(|owner| owner["controller"] == true)
        && !settings.is_replicated
        && !sidecar.issuer.as_ref().is_some_and(|issuer| issuer.store)
    {
        warnings.push(format!(
            "if this {} has replicas, each has a budget of its own; give the policy a store and \
             agent.key, and set the annotation {REPLICAS}: shared",
            owner["kind"].as_str().unwrap_or("controller")
        ));
    }
    Ok(warnings)
}

/// RFC 6902 §4.1: `add` replaces a member that exists. No name that we change needs escaping.
fn patch(old: &Value, new: &Value) -> Vec<Value> {
    let mut steps = Vec::new();
    for part in ["metadata", "spec"] {
        for (key, value) in new[part].as_object().into_iter().flatten() {
            if old[part][key] != *value {
                steps.push(json!({"op": "add", "path": format!("/{part}/{key}"), "value": value}));
            }
        }
    }
    steps
}
