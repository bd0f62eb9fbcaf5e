//! Finds what would let an agent slip the fence, or reach what is the gate's alone.

use serde_json::Value;

use super::settings::{GATE_UID, PORTS};
use super::shape::{items, name};
use super::sidecar::{CA_VOLUME, GATE, is_our_container, is_our_volume};
use crate::issuer::AUDIENCE;

/// Each can change the packet rules, or get at the kernel, the node's files or another process.
const FORBIDDEN: [&str; 10] = [
    "ALL",
    "NET_ADMIN",
    "SYS_ADMIN",
    "SYS_PTRACE",
    "SYS_MODULE",
    "SYS_RAWIO",
    "SYS_BOOT",
    "BPF",
    "PERFMON",
    "DAC_READ_SEARCH",
];

const SHARING: [(&str, &str); 4] = [
    ("hostNetwork", "the pod has no network of its own to fence"),
    ("hostPID", "the agent would see the gate's process and the node's"),
    ("hostIPC", "the agent could talk to the node's processes"),
    ("shareProcessNamespace", "the agent would see the gate's process"),
];

/// A capability's name as runtimes read it.
pub fn capability(written: &Value) -> String {
    let upper = written.as_str().unwrap_or_default().trim().to_uppercase();
    upper.strip_prefix("CAP_").unwrap_or(&upper).into()
}

pub struct PodValidator<'a> {
    spec: &'a Value,
    /// The Secrets and the claim that the gate uses, by kind and name.
    private: Vec<(&'static str, &'a str)>,
}

impl<'a> PodValidator<'a> {
    /// Goes by what the pod's gate has, since a running pod's annotations can be changed.
    pub fn new(spec: &'a Value) -> Self {
        let gate =
            items(&spec["initContainers"]).iter().filter(|container| name(container) == GATE);
        let volumes = items(&spec["volumes"]).iter().filter(|volume| is_our_volume(name(volume)));
        Self { spec, private: gate.chain(volumes).flat_map(references).collect() }
    }

    /// What is wrong with the pod, apart from its containers.
    pub fn pod(&self) -> Vec<String> {
        let spec = self.spec;
        let shared = SHARING.iter().filter(|(key, _)| spec[key] == true);
        let mut faults: Vec<_> = shared.map(|(key, why)| format!("{key} is set: {why}")).collect();
        if spec["os"]["name"] == "windows" {
            faults.push("os.name is windows: the gate needs Linux".into());
        }
        faults.extend(gates_user(spec).map(|fault| format!("the pod {fault}")));
        for volume in items(&spec["volumes"]).iter().filter(|volume| !is_our_volume(name(volume))) {
            let on_node = (!volume["hostPath"].is_null())
                .then(|| "is a hostPath: the node holds the gate's files and its runtime".into());
            let sources = items(&volume["projected"]["sources"]);
            let as_gate = (sources
                .iter()
                .any(|source| source["serviceAccountToken"]["audience"] == AUDIENCE))
            .then(|| {
                format!("has a token for {AUDIENCE}, with which the agent could pose as its gate")
            });
            let found = on_node.into_iter().chain(as_gate).chain(self.trespasses(volume));
            faults.extend(found.map(|fault| format!("volume {} {fault}", name(volume))));
        }
        faults
    }

    /// What is wrong with one of the pod's own containers.
    pub fn container(&self, container: &Value) -> Vec<String> {
        let context = &container["securityContext"];
        let mut faults = Vec::from_iter(gates_user(container));
        if context["privileged"] == true {
            faults.push("is privileged, so it could take the fence down".into());
        }
        let added = items(&context["capabilities"]["add"]).iter().map(capability);
        for added in added.filter(|added| FORBIDDEN.contains(&added.as_str())) {
            faults.push(format!("adds the capability {added}, with which it could slip the fence"));
        }
        let mounts =
            ["volumeMounts", "volumeDevices"].iter().flat_map(|key| items(&container[key]));
        for volume in
            mounts.map(name).filter(|&mounted| is_our_volume(mounted) && mounted != CA_VOLUME)
        {
            faults.push(format!("mounts {volume}: volumes named atn-gate-* are the gate's alone"));
        }
        faults.extend(self.trespasses(container));
        if let Some(target) = container["targetContainerName"].as_str()
            && is_our_container(target)
        {
            faults.push(format!("targets {target}, so it would see the gate's process"));
        }
        for port in items(&container["ports"]).iter().map(|entry| &entry["containerPort"]) {
            if PORTS.iter().any(|ours| port == ours) {
                faults.push(format!("has port {port}, which is the gate's"));
            }
        }
        faults.iter().map(|fault| format!("container {} {fault}", name(container))).collect()
    }

    fn trespasses(&self, part: &Value) -> Vec<String> {
        let private =
            references(part).into_iter().filter(|reference| self.private.contains(reference));
        private.map(|(kind, name)| format!("uses the {kind} {name}, which is the gate's")).collect()
    }
}

fn gates_user(holder: &Value) -> Option<String> {
    (holder["securityContext"]["runAsUser"].as_f64() == Some(GATE_UID.into()))
        .then(|| format!("has runAsUser {GATE_UID}, the gate's uid, whose packets pass the fence"))
}

/// The Secrets and claims named anywhere in `value`. Each kind of volume has a field of its own
/// for them, but all are spelled in these few ways.
fn references(value: &Value) -> Vec<(&'static str, &str)> {
    let mut found: Vec<_> = items(value).iter().flat_map(references).collect();
    for (key, inner) in value.as_object().into_iter().flatten() {
        let (kind, name) = match key.as_str() {
            "claimName" => ("claim", inner),
            "secretName" => ("Secret", inner),
            key if key.to_lowercase().contains("secret") => ("Secret", &inner["name"]),
            _ => ("", &Value::Null),
        };
        found.extend(name.as_str().map(|name| (kind, name)));
        found.extend(references(inner));
    }
    found
}
