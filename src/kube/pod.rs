//! The one patch behind `inject` and `injector`.

use serde_json::{Value, json};

use super::agent::Treatment;
use super::namespace::Namespace;
use super::probes::{self, Probes};
use super::settings::{FENCED_BY, MODE, Settings};
use super::shape::{items, list, members, name, object};
use super::sidecar::{CA_VOLUME, FENCE, GATE, Sidecar, is_our_container, is_our_volume};
use super::vet::PodValidator;
use super::{Error, Result};

const CONTAINER_LISTS: [&str; 3] = ["initContainers", "containers", "ephemeralContainers"];

/// Adds the gate to a pod or a pod template, and gives warnings. After an error, `pod` is spoilt.
///
/// Nothing counts as a sign of an earlier injection, since a pod could forge it: whatever has one
/// of our names is taken out, and ours goes in afresh.
pub fn inject(
    pod: &mut Value,
    settings: &Settings,
    sidecar: &Sidecar,
    namespace: &Namespace,
) -> Result<Vec<String>> {
    let runtime = pod["spec"]["runtimeClassName"].as_str().unwrap_or_default().to_lowercase();
    // The plugin's rules would stand on the node, and Kata's packets pass by those.
    let by_plugin = sidecar.has_plugin && !settings.is_advisory && !runtime.contains("kata");
    mark(object(pod, "metadata")?, settings, by_plugin)?;
    let spec = object(pod, "spec")?;
    let earlier = probes::moved(spec);
    let replaced = items(&spec["initContainers"]).to_vec();
    strip(spec)?;

    let mut warnings = Vec::from_iter(settings.is_advisory.then(|| {
        "advisory mode: with no fence, an agent that ignores its proxy variables is not gated, \
         and its ports are open to the cluster"
            .to_owned()
    }));
    let treatment = treatment(spec, !settings.is_advisory, !settings.local_ports.is_empty());
    let treatment = Treatment { is_compulsory: namespace.is_compulsory, ..treatment };
    let mut moved = Probes::new();
    for key in CONTAINER_LISTS {
        for container in members(spec, key) {
            probes::restore(container, &earlier)?;
            if !settings.is_advisory {
                probes::redirect(container, &mut moved)?;
                warnings.extend(probes::closed_ports(container, settings));
            }
            warnings.extend(treatment.apply(container)?);
        }
    }
    let fence = (!settings.is_advisory && !by_plugin).then(|| sidecar.fence(settings));
    let mut ours =
        Vec::from_iter(fence.into_iter().chain([sidecar.gate(settings, namespace, moved)]));
    for container in &mut ours {
        if let Some(old) = replaced.iter().find(|other| name(other) == name(container)) {
            keep_defaults(container, old)?;
            if old["image"].as_str().is_some_and(|image| sidecar.is_mirrored(image, namespace)) {
                container["image"] = old["image"].clone();
            }
        }
    }
    list(spec, "initContainers")?.splice(..0, ours);
    list(spec, "volumes")?.extend(sidecar.volumes(settings));
    for secret in &sidecar.pull_secrets {
        let listed = list(spec, "imagePullSecrets")?;
        if listed.iter().all(|entry| name(entry) != secret) {
            listed.push(json!({"name": secret}));
        }
    }

    let is_gvisor = ["gvisor", "runsc"].iter().any(|word| runtime.contains(word));
    let unfenceable = (is_gvisor && !settings.is_advisory).then(|| {
        format!(
            "the RuntimeClass {runtime} seems to be gVisor, whose network no fence can hold; use \
             another, such as Kata, or atn-gate/fence: disabled, which only advises"
        )
    });
    let validator = PodValidator::new(spec);
    let containers = CONTAINER_LISTS.iter().flat_map(|key| items(&spec[key]));
    let theirs = containers.filter(|container| !is_our_container(name(container)));
    refuse_for(
        (validator.pod().into_iter())
            .chain(theirs.flat_map(|container| validator.container(container)))
            .chain(unfenceable)
            .chain(namespace.faults(settings, spec)),
    )?;
    Ok(warnings)
}

/// Says what the pod has got: to people, to the CNI plugin and to the cluster's autoscaler.
fn mark(metadata: &mut Value, settings: &Settings, by_plugin: bool) -> Result<()> {
    const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
    let mode = if settings.is_advisory { "advisory" } else { "fenced" };
    object(metadata, "labels")?[MODE] = mode.into();
    let annotations = object(metadata, "annotations")?;
    match (annotations.as_object_mut(), by_plugin) {
        (Some(all), false) => drop(all.shift_remove(FENCED_BY)),
        _ => annotations[FENCED_BY] = "cni".into(),
    }
    let listed = annotations[EVICTABLE].as_str().unwrap_or_default().split(',').map(str::trim);
    let theirs = listed.filter(|volume| !volume.is_empty() && !is_our_volume(volume));
    annotations[EVICTABLE] =
        Vec::from_iter(theirs.chain(["atn-gate-state", CA_VOLUME])).join(",").into();
    Ok(())
}

pub fn has_gate(pod: &Value) -> bool {
    items(&pod["spec"]["initContainers"]).iter().any(|container| name(container) == GATE)
}

/// Treats the ephemeral containers that `pod` has gained since `old`; the others cannot change.
pub fn admit_ephemeral(pod: &mut Value, old: &Value) -> Result<Vec<String>> {
    if !has_gate(pod) {
        return Ok(vec!["this pod has no gate, since it was labelled after its creation".into()]);
    }
    let spec = object(pod, "spec")?;
    let is_fence = |container: &Value| {
        name(container) == FENCE
            || (name(container) == GATE && items(&container["args"]).contains(&"--fenced".into()))
    };
    let is_fenced = items(&spec["initContainers"]).iter().any(is_fence);
    let known = items(&old["spec"]["ephemeralContainers"]);
    let is_new = |container: &Value| known.iter().all(|seen| name(seen) != name(container));

    let validator = PodValidator::new(spec);
    let new = items(&spec["ephemeralContainers"]).iter().filter(|container| is_new(container));
    let is_early = is_fenced && !has_been_fenced(&old["status"]) && new.clone().next().is_some();
    let early = is_early.then(|| {
        "the pod's fence is not up yet, and an ephemeral container would not wait for it".to_owned()
    });
    refuse_for(new.flat_map(|container| validator.container(container)).chain(early))?;

    let treatment = treatment(spec, is_fenced, false);
    let mut warnings = Vec::new();
    for container in members(spec, "ephemeralContainers").filter(|container| is_new(container)) {
        warnings.extend(treatment.apply(container)?);
    }
    Ok(warnings)
}

/// A pod leaves `Pending` only after its init containers.
fn has_been_fenced(status: &Value) -> bool {
    let is_done = |state: &Value| match name(state) {
        FENCE => state["state"]["terminated"]["exitCode"] == 0,
        other => other == GATE && state["started"] == true,
    };
    status["phase"] != "Pending" || items(&status["initContainerStatuses"]).iter().any(is_done)
}

fn treatment(spec: &Value, is_fenced: bool, has_local_ports: bool) -> Treatment {
    Treatment {
        needs_user: is_fenced && spec["securityContext"]["runAsUser"].is_null(),
        // With no fence to catch them, calls to a local model reach the gate only as a proxy.
        is_loopback_direct: is_fenced || !has_local_ports,
        group: spec["securityContext"]["runAsGroup"].as_u64(),
        // A review of an ephemeral container does not say.
        is_compulsory: true,
        hostname: spec["hostname"].as_str().filter(|name| !name.is_empty()).map(str::to_owned),
    }
}

/// Between two calls of the webhook, a LimitRange or AlwaysPullImages may have added what the pod
/// cannot be admitted without.
fn keep_defaults(container: &mut Value, old: &Value) -> Result<()> {
    if old["imagePullPolicy"] == "Always" {
        container["imagePullPolicy"] = "Always".into();
    }
    for kind in ["limits", "requests"] {
        for (resource, amount) in old["resources"][kind].as_object().into_iter().flatten() {
            let stated = &mut object(object(container, "resources")?, kind)?[resource];
            if stated.is_null() {
                *stated = amount.clone();
            }
        }
    }
    Ok(())
}

fn strip(spec: &mut Value) -> Result<()> {
    for key in CONTAINER_LISTS {
        if spec.get(key).is_some() {
            let containers = list(spec, key)?;
            if containers.iter().any(|container| name(container).is_empty()) {
                return Err(Error::Malformed(format!("one of the {key} has no name")));
            }
            containers.retain(|container| !is_our_container(name(container)));
        }
    }
    if items(&spec["containers"]).is_empty() {
        return Err(Error::Malformed(format!("the pod has no container other than {GATE}")));
    }
    list(spec, "volumes")?.retain(|volume| !is_our_volume(name(volume)));
    Ok(())
}

fn refuse_for(faults: impl Iterator<Item = String>) -> Result<()> {
    let faults: Vec<_> = faults.collect();
    if faults.is_empty() { Ok(()) } else { Err(Error::Refused(faults)) }
}
