//! What a pod asks of its gate, in annotations.

use serde_json::Value;

use super::{Error, Result};
use crate::confine::Fence;
use crate::policy::Listen;

/// The label that asks the webhook for a gate.
pub const INJECT: &str = "atn-gate/inject";
/// The label that says what a pod got: `fenced` or `advisory`.
pub const MODE: &str = "atn-gate/mode";

pub const POLICY: &str = "atn-gate/policy";
pub const REPLICAS: &str = "atn-gate/replicas";
pub const STATE_CLAIM: &str = "atn-gate/state-claim";
const SECRET: &str = "atn-gate/secret";
pub const ENV_SECRET: &str = "atn-gate/env-secret";
pub const FENCE: &str = "atn-gate/fence";
const LOCAL_PORTS: &str = "atn-gate/local-ports";
pub const OPEN_PORTS: &str = "atn-gate/open-ports";
pub const HTTP_PORTS: &str = "atn-gate/http-ports";
pub const ENV: &str = "atn-gate/env";
const RESOURCES: &str = "atn-gate/resources";
/// The injector's word to the CNI plugin.
pub const FENCED_BY: &str = "atn-gate/fenced-by";

const KNOWN: [&str; 11] = [
    POLICY,
    REPLICAS,
    STATE_CLAIM,
    SECRET,
    ENV_SECRET,
    FENCE,
    LOCAL_PORTS,
    OPEN_PORTS,
    HTTP_PORTS,
    ENV,
    RESOURCES,
];

pub const DEFAULT_CONFIG_MAP: &str = "atn-gate-policy";

pub const GATE_UID: u32 = 1337;
pub const INBOUND_PORT: u16 = 8443;
pub const PROXY_PORT: u16 = 14001;
const TRANSPARENT_PORT: u16 = 14002;
pub const HEALTH_PORT: u16 = 14020;
const DNS_PORT: u16 = 14053;
pub const HTTP_PORT: u16 = Listen::HTTP_PORT_OF_POD;
/// All that `serve --pod` listens on.
pub const PORTS: [u16; 7] =
    [INBOUND_PORT, 14000, PROXY_PORT, TRANSPARENT_PORT, HEALTH_PORT, DNS_PORT, HTTP_PORT];

#[derive(Default)]
pub struct Settings {
    pub policy: String,
    pub secrets: Vec<String>,
    pub env_secrets: Vec<String>,
    pub state_claim: Option<String>,
    pub is_advisory: bool,
    pub local_ports: Vec<u16>,
    pub open_ports: Vec<u16>,
    pub http_ports: Vec<u16>,
    pub is_replicated: bool,
    pub env: Vec<(String, String)>,
    pub resources: Option<Value>,
}

impl Settings {
    pub fn of(pod: &Value) -> Result<Self> {
        let mut settings = Self::default();
        let annotations = pod["metadata"]["annotations"].as_object().into_iter().flatten();
        for (key, value) in annotations.filter(|(key, _)| key.starts_with("atn-gate/")) {
            let text = value.as_str().ok_or_else(|| "write its value in quotes".to_owned());
            text.and_then(|text| settings.set(key, text.trim()))
                .map_err(|why| Error::Malformed(format!("the annotation {key}: {why}")))?;
        }
        if settings.policy.is_empty() {
            return Err(Error::refused(format!(
                "the annotation {POLICY} is missing; it names the ConfigMap that holds the policy"
            )));
        }
        if let Some(port) =
            settings.open_ports.iter().find(|port| settings.http_ports.contains(port))
        {
            return Err(Error::Malformed(format!(
                "port {port} is in both {OPEN_PORTS} and {HTTP_PORTS}"
            )));
        }
        Ok(settings)
    }

    pub fn fence(&self) -> Fence {
        Fence {
            gate_uid: Some(GATE_UID),
            gate_gid: Some(GATE_UID),
            transparent_port: TRANSPARENT_PORT,
            dns_port: DNS_PORT,
            local_ports: self.local_ports.clone(),
            inbound_ports: vec![INBOUND_PORT, HEALTH_PORT, HTTP_PORT],
            open_ports: self.open_ports.clone(),
            redirects: self.http_ports.iter().map(|&port| (port, HTTP_PORT)).collect(),
        }
    }

    fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let parts = || text.split(',').map(str::trim).filter(|part| !part.is_empty());
        match (key, text) {
            (POLICY, _) => self.policy = object_name(text)?,
            (STATE_CLAIM, _) => self.state_claim = Some(object_name(text)?),
            (SECRET, _) => self.secrets = distinct(parts().map(object_name))?,
            (ENV_SECRET, _) => self.env_secrets = distinct(parts().map(object_name))?,
            (LOCAL_PORTS, _) => self.local_ports = distinct(parts().map(port))?,
            (OPEN_PORTS, _) => self.open_ports = distinct(parts().map(agents_port))?,
            (HTTP_PORTS, _) => self.http_ports = distinct(parts().map(agents_port))?,
            (FENCED_BY, _) => {}
            (FENCE, "enabled" | "disabled") => self.is_advisory = text == "disabled",
            (FENCE, _) => return Err("it is either enabled or disabled".into()),
            (REPLICAS, "shared") => self.is_replicated = true,
            (REPLICAS, _) => return Err("its only value is shared".into()),
            (ENV, _) => {
                let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
                self.env = distinct(lines.map(gate_variable))?;
            }
            (RESOURCES, _) => self.resources = Some(resources(text)?),
            (INJECT | MODE, _) => return Err("it is a label, not an annotation".into()),
            _ => {
                let nearest =
                    KNOWN.iter().min_by_key(|known| strsim::damerau_levenshtein(key, known));
                return Err(format!("it is unknown; the nearest is {}", nearest.unwrap_or(&"")));
            }
        }
        Ok(())
    }
}

/// The fence for a pod with these annotations, if it is the CNI plugin's to install.
pub fn fence_by_plugin(annotations: &Value) -> Result<Option<Fence>> {
    let settings = || Settings::of(&serde_json::json!({"metadata": {"annotations": annotations}}));
    (annotations[FENCED_BY] == "cni").then(|| Ok(settings()?.fence())).transpose()
}

fn distinct<T: PartialEq>(
    parts: impl Iterator<Item = Result<T, String>>,
) -> Result<Vec<T>, String> {
    let mut kept = Vec::new();
    for part in parts {
        let part = part?;
        if !kept.contains(&part) {
            kept.push(part);
        }
    }
    Ok(kept)
}

/// A DNS subdomain, which is also safe as a folder's name.
fn object_name(text: &str) -> Result<String, String> {
    let is_label = |label: &str| {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        !label.is_empty() && label.trim_matches('-') == label && label.bytes().all(is_plain)
    };
    match text.len() <= 253 && text.split('.').all(is_label) {
        true => Ok(text.into()),
        false => Err(format!("{text:?} is not the name of a Kubernetes object")),
    }
}

fn port(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|&port| port > 0).ok_or_else(|| format!("{text:?} is not a port"))
}

fn agents_port(text: &str) -> Result<u16, String> {
    let port = port(text)?;
    if PORTS.contains(&port) { Err(format!("port {port} is the gate's")) } else { Ok(port) }
}

/// `NAME=VALUE`, of a variable that tunes the gate but cannot change what it enforces.
pub fn gate_variable(text: &str) -> Result<(String, String), String> {
    const TUNING: [&str; 3] = ["ATN_GATE_LOG", "ATN_GATE_LOG_FORMAT", "TOKIO_WORKER_THREADS"];
    match text.split_once('=') {
        Some((name, value)) if name.starts_with("OTEL_") || TUNING.contains(&name) => {
            Ok((name.into(), value.into()))
        }
        Some((name, _)) => Err(format!("{name} is none of OTEL_*, {}", TUNING.join(", "))),
        None => Err("expected NAME=VALUE".into()),
    }
}

/// A container's `resources`, as JSON or YAML.
pub fn resources(text: &str) -> Result<Value, String> {
    let is_known = |(key, amounts): (&String, &Value)| {
        matches!(key.as_str(), "requests" | "limits") && amounts.is_object()
    };
    (serde_saphyr::from_str::<Value>(text).ok())
        .filter(|value| value.as_object().is_some_and(|fields| fields.iter().all(is_known)))
        .ok_or_else(|| "expected requests and limits, as in {limits: {memory: 1Gi}}".into())
}
