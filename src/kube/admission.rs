//! Answers the API server's AdmissionReview.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::settings::{INJECT, REPLICAS, Settings};
use super::shape::items;
use super::{Error, Result, Sidecar, pod};

const API_VERSION: &str = "admission.k8s.io/v1";

/// A pod that is refused or malformed is denied. The error is for a body that is no review.
pub fn review(body: &[u8], sidecar: &Sidecar) -> Result<Value> {
    let review: Value = serde_json::from_slice(body)
        .map_err(|error| Error::Malformed(format!("the body is not JSON: {error}")))?;
    let request = &review["request"];
    if review["apiVersion"] != API_VERSION || !request["uid"].is_string() {
        return Err(Error::Malformed(format!("the body is no AdmissionReview of {API_VERSION}")));
    }
    let mut response = json!({"uid": request["uid"], "allowed": true});
    let mut pod = request["object"].clone();
    match mutate(&mut pod, request, sidecar) {
        Ok(warnings) => {
            let patch = patch(&request["object"], &pod);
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

fn mutate(pod: &mut Value, request: &Value, sidecar: &Sidecar) -> Result<Vec<String>> {
    let is_labelled = |pod: &Value| pod["metadata"]["labels"][INJECT] == "enabled";
    if request["kind"]["kind"] != "Pod" || !(is_labelled(pod) || is_labelled(&request["oldObject"]))
    {
        return Ok(Vec::new());
    }
    match (request["operation"].as_str(), request["subResource"].as_str().unwrap_or_default()) {
        (Some("CREATE"), "") => create(pod, sidecar),
        (Some("UPDATE"), "ephemeralcontainers") => pod::admit_ephemeral(pod, &request["oldObject"]),
        _ => Ok(Vec::new()),
    }
}

fn create(pod: &mut Value, sidecar: &Sidecar) -> Result<Vec<String>> {
    let settings = Settings::of(pod)?;
    let mut warnings = pod::inject(pod, &settings, sidecar)?;
    // A pod does not say how many of its like there are.
    let owners = items(&pod["metadata"]["ownerReferences"]);
    if let Some(owner) = owners.iter().find(|owner| owner["controller"] == true)
        && !settings.is_replicated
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
