//! The fence keeps the kubelet from the agent's ports, so the gate runs its probes for it.

use serde_json::{Map, Value, json};

use super::settings::{HEALTH_PORT, HTTP_PORTS, OPEN_PORTS, Settings};
use super::shape::{items, name};
use super::sidecar::GATE;
use super::{Error, Result};
use crate::admin::probes::VARIABLE as PROBES_VARIABLE;

/// Probe handlers, by the name under which the gate serves each.
pub type Probes = Map<String, Value>;

const KINDS: [&str; 3] = ["startup", "readiness", "liveness"];
const HANDLERS: [&str; 3] = ["httpGet", "tcpSocket", "grpc"];
const PATH: &str = "/probes/";

/// Those that an earlier injection moved to the gate.
pub fn moved(spec: &Value) -> Probes {
    let gates = items(&spec["initContainers"]).iter().filter(|container| name(container) == GATE);
    (gates.flat_map(|gate| items(&gate["env"])))
        .find(|variable| name(variable) == PROBES_VARIABLE)
        .and_then(|variable| serde_json::from_str(variable["value"].as_str()?).ok())
        .unwrap_or_default()
}

/// Undoes `redirect`.
pub fn restore(container: &mut Value, moved: &Probes) -> Result<()> {
    for kind in KINDS {
        let Some(Value::Object(probe)) = container.get_mut(format!("{kind}Probe")) else {
            continue;
        };
        let to_gate = probe.get("httpGet").filter(|get| get["port"] == HEALTH_PORT);
        let Some(key) = to_gate.and_then(|get| get["path"].as_str()?.strip_prefix(PATH)) else {
            continue;
        };
        let original = moved.get(key).and_then(Value::as_object).ok_or_else(|| {
            Error::Malformed(format!("the probe {PATH}{key} is not in {PROBES_VARIABLE}"))
        })?;
        probe.shift_remove("httpGet");
        probe.extend(original.clone());
    }
    Ok(())
}

/// Points the container's probes at the gate, and adds what they were to `moved`.
pub fn redirect(container: &mut Value, moved: &mut Probes) -> Result<()> {
    let (owner, ports) = (name(container).to_owned(), container["ports"].clone());
    for kind in KINDS {
        let Some(Value::Object(probe)) = container.get_mut(format!("{kind}Probe")) else {
            continue;
        };
        let is_for_pod = |key: &&str| probe.get(*key).is_some_and(aims_at_pod);
        let Some(handler) = HANDLERS.into_iter().find(is_for_pod) else { continue };
        let mut action = probe.shift_remove(handler).unwrap_or_default();
        action["port"] = number(&action["port"], &ports).ok_or_else(|| {
            let port = &action["port"];
            Error::Malformed(format!("container {owner} has no port {port} for its {kind}Probe"))
        })?;
        let key = format!("{owner}/{kind}");
        probe
            .insert("httpGet".into(), json!({"path": format!("{PATH}{key}"), "port": HEALTH_PORT}));
        moved.insert(key, json!({handler: action}));
    }
    Ok(())
}

/// Warnings for the ports and hooks that the fence leaves out of reach.
pub fn closed_ports(container: &Value, settings: &Settings) -> Vec<String> {
    let (owner, declared) = (name(container), &container["ports"]);
    let is_closed = |port: &Value| {
        !settings.open_ports.iter().chain(&settings.http_ports).any(|open| port == open)
    };
    let is_blocked = |hook: &&str| {
        let action = &container["lifecycle"][hook]["httpGet"];
        aims_at_pod(action) && number(&action["port"], declared).is_none_or(|port| is_closed(&port))
    };
    let hooks = ["postStart", "preStop"].into_iter().filter(is_blocked).map(|hook| {
        format!("container {owner} has an httpGet {hook} hook, which the fence blocks; use exec, or {OPEN_PORTS}")
    });
    let ports = items(declared).iter().map(|entry| &entry["containerPort"]);
    let ports = ports.filter(|port| is_closed(port)).map(|port| {
        format!("container {owner} has port {port}, which the fence closes: peers call 8443; for others, see {HTTP_PORTS} and {OPEN_PORTS}")
    });
    hooks.chain(ports).collect()
}

/// With a `host`, the kubelet calls that and not the pod.
fn aims_at_pod(action: &Value) -> bool {
    action.is_object() && action["host"].as_str().is_none_or(str::is_empty)
}

fn number(port: &Value, declared: &Value) -> Option<Value> {
    let port = match port {
        Value::String(_) => {
            &items(declared).iter().find(|entry| entry["name"] == *port)?["containerPort"]
        }
        _ => port,
    };
    matches!(port.as_u64(), Some(1..=65535)).then(|| port.clone())
}
