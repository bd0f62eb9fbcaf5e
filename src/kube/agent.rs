//! What changes in each of a pod's own containers.

use std::net::Ipv4Addr;
use std::path::Path;

use serde_json::{Value, json};

use super::Result;
use super::settings::{GATE_UID, PROXY_PORT};
use super::shape::{items, list, name, object};
use super::sidecar::{CA_BUNDLE, CA_FOLDER, CA_VOLUME, JAVA_STORE, POD_IP_VARIABLE, from_field};
use super::vet::capability;
use crate::confine::clients::{exempt, for_clients};

/// Runtimes grant these by default. Raw packets pass no rule, and the others lead to the gate's uid.
const DROPPED: [&str; 3] = ["NET_RAW", "SETUID", "SETGID"];

const POD_NAME_VARIABLE: &str = "ATN_GATE_POD_NAME";

/// What a container's treatment depends on.
pub struct Treatment {
    /// Whether there is a fence, and the pod leaves the choice of user to each image.
    pub needs_user: bool,
    /// The pod's `runAsGroup`.
    pub group: Option<u64>,
    /// Whether its author may be trying to pass the fence.
    pub is_compulsory: bool,
    /// Whether clients may reach the pod's own ports without the proxy.
    pub is_loopback_direct: bool,
    /// The pod's `hostname`, if that is not its name.
    pub hostname: Option<String>,
}

impl Treatment {
    /// Gives warnings.
    pub fn apply(&self, container: &mut Value) -> Result<Vec<String>> {
        let mut warnings = harden(container)?;
        warnings.extend(self.point_at_gate(container)?);
        let context = &mut container["securityContext"];
        let group = context["runAsGroup"].as_u64().or(self.group);
        if self.needs_user
            && context["runAsUser"].is_null()
            && group.is_none_or(|group| group == u64::from(GATE_UID))
        {
            // The fence asks for the gate's group too, and group 0 has no privilege.
            if self.is_compulsory {
                context["runAsGroup"] = 0.into();
            }
            warnings.push(match self.is_compulsory {
                true => "sets no runAsUser, so it runs in group 0, lest its image pose as the gate"
                    .into(),
                false => format!(
                    "sets no runAsUser; if its image runs as {GATE_UID}, it passes the fence"
                ),
            });
        }
        Ok(warnings.iter().map(|text| format!("container {} {text}", name(container))).collect())
    }

    fn point_at_gate(&self, container: &mut Value) -> Result<Option<String>> {
        let mounts = list(container, "volumeMounts")?;
        mounts.retain(|mount| name(mount) != CA_VOLUME);
        mounts.push(json!({"name": CA_VOLUME, "mountPath": CA_FOLDER, "readOnly": true}));

        let proxy = (Ipv4Addr::LOCALHOST, PROXY_PORT).into();
        let mut ours = for_clients(proxy, Path::new(CA_BUNDLE), self.is_loopback_direct);
        if self.is_loopback_direct {
            let own_name =
                self.hostname.clone().unwrap_or_else(|| format!("$({POD_NAME_VARIABLE})"));
            exempt(&mut ours, &[own_name, format!("$({POD_IP_VARIABLE})")]);
        }
        let env = list(container, "env")?;
        env.retain(|variable| ![POD_NAME_VARIABLE, POD_IP_VARIABLE].contains(&name(variable)));
        let mut replaced = Vec::new();
        env.retain(|variable| {
            let Some((name, value)) = ours.iter().find(|ours| ours.0 == name(variable)) else {
                return true;
            };
            if variable["value"].as_str().unwrap_or_default() != value {
                replaced.push(name.as_str());
            }
            false
        });
        // First, so that the container's own variables can refer to them.
        let of_pod = [
            from_field(POD_NAME_VARIABLE, "metadata.name"),
            from_field(POD_IP_VARIABLE, "status.podIP"),
        ];
        let variables = ours.iter().map(|(name, value)| json!({"name": name, "value": value}));
        env.splice(..0, of_pod.into_iter().chain(variables));
        trust_in_java(env);
        Ok((!replaced.is_empty()).then(|| format!("has its own {} replaced", replaced.join(", "))))
    }
}

/// Java takes its roots only from an option. Images often set `JAVA_TOOL_OPTIONS`, which a pod's
/// would replace, so that is used only where the pod has it already.
fn trust_in_java(env: &mut Vec<Value>) {
    const PROPERTY: &str = "-Djavax.net.ssl.trustStore=";
    let option = format!("{PROPERTY}{CA_FOLDER}/{JAVA_STORE}");
    let position = |known: &str| env.iter().position(|variable| name(variable) == known);
    let stated = position("JAVA_TOOL_OPTIONS").filter(|&at| env[at]["value"].is_string());
    match stated.or(position("JDK_JAVA_OPTIONS")).map(|at| &mut env[at]) {
        None => env.push(json!({"name": "JDK_JAVA_OPTIONS", "value": option})),
        Some(variable) => {
            if let Some(given) =
                variable["value"].as_str().filter(|given| !given.contains(PROPERTY))
            {
                variable["value"] = format!("{given} {option}").trim().into();
            }
        }
    }
}

fn harden(container: &mut Value) -> Result<Vec<String>> {
    let context = object(container, "securityContext")?;
    context["allowPrivilegeEscalation"] = false.into();
    let capabilities = object(context, "capabilities")?;
    let mut warnings = Vec::new();
    for dropped in DROPPED {
        if items(&capabilities["add"]).iter().any(|added| capability(added) == dropped) {
            list(capabilities, "add")?.retain(|added| capability(added) != dropped);
            warnings.push(format!("asks for the capability {dropped}, and does not get it"));
        }
        let drop = list(capabilities, "drop")?;
        if !drop.contains(&dropped.into()) {
            drop.push(dropped.into());
        }
    }
    Ok(warnings)
}
