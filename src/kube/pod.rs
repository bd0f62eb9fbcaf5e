//! The one patch behind `inject` and `injector`.

use serde_json::Value;

use super::agent::Treatment;
use super::probes::{self, Probes};
use super::settings::{MODE, Settings};
use super::shape::{items, list, members, name, object};
use super::sidecar::{self, FENCE, GATE, Sidecar, is_our_container, is_our_volume};
use super::vet::PodValidator;
use super::{Error, Result};

const CONTAINER_LISTS: [&str; 3] = ["initContainers", "containers", "ephemeralContainers"];

/// Adds the gate to a pod or a pod template, and gives warnings. After an error, `pod` is spoilt.
///
/// Nothing counts as a sign of an earlier injection, since a pod could forge it: whatever has one
/// of our names is taken out, and ours goes in afresh.
pub fn inject(pod: &mut Value, settings: &Settings, sidecar: &Sidecar) -> Result<Vec<String>> {
    let mode = if settings.is_advisory { "advisory" } else { "fenced" };
    object(object(pod, "metadata")?, "labels")?[MODE] = mode.into();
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
    let mut moved = Probes::new();
    for key in CONTAINER_LISTS {
        for container in members(spec, key) {
            probes::restore(container, &earlier)?;
            if !settings.is_advisory {
                probes::redirect(container, &mut moved)?;
                warnings.extend(probes::blocked_hooks(container));
            }
            warnings.extend(treatment.apply(container)?);
        }
    }
    let mut ours = sidecar.containers(settings, moved);
    for container in &mut ours {
        if let Some(old) = replaced.iter().find(|other| name(other) == name(container)) {
            keep_defaults(container, old)?;
        }
    }
    list(spec, "initContainers")?.splice(..0, ours);
    list(spec, "volumes")?.extend(sidecar::volumes(settings));

    let validator = PodValidator::new(spec);
    let containers = CONTAINER_LISTS.iter().flat_map(|key| items(&spec[key]));
    let theirs = containers.filter(|container| !is_our_container(name(container)));
    refuse_for(
        validator
            .pod()
            .into_iter()
            .chain(theirs.flat_map(|container| validator.container(container))),
    )?;
    Ok(warnings)
}

/// Treats the ephemeral containers that `pod` has gained since `old`; the others cannot change.
pub fn admit_ephemeral(pod: &mut Value, old: &Value) -> Result<Vec<String>> {
    let spec = object(pod, "spec")?;
    let has = |ours| items(&spec["initContainers"]).iter().any(|container| name(container) == ours);
    if !has(GATE) {
        return Ok(vec!["this pod has no gate, since it was labelled after its creation".into()]);
    }
    let known = items(&old["spec"]["ephemeralContainers"]);
    let is_new = |container: &Value| known.iter().all(|seen| name(seen) != name(container));

    let validator = PodValidator::new(spec);
    let new = items(&spec["ephemeralContainers"]).iter().filter(|container| is_new(container));
    refuse_for(new.flat_map(|container| validator.container(container)))?;

    let treatment = treatment(spec, has(FENCE), false);
    let mut warnings = Vec::new();
    for container in members(spec, "ephemeralContainers").filter(|container| is_new(container)) {
        warnings.extend(treatment.apply(container)?);
    }
    Ok(warnings)
}

fn treatment(spec: &Value, is_fenced: bool, has_local_ports: bool) -> Treatment {
    Treatment {
        needs_user: is_fenced && spec["securityContext"]["runAsUser"].is_null(),
        // With no fence to catch them, calls to a local model reach the gate only as a proxy.
        is_loopback_direct: is_fenced || !has_local_ports,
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
