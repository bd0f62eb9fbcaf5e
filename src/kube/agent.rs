//! What changes in each of a pod's own containers.

use std::net::Ipv4Addr;
use std::path::Path;

use serde_json::{Value, json};

use super::Result;
use super::shape::{items, list, name, object};
use super::sidecar::{CA_BUNDLE, CA_FOLDER, CA_VOLUME, GATE_UID, PROXY_PORT};
use super::vet::capability;
use crate::confine::clients::for_clients;

/// Runtimes grant these by default. Raw packets pass no rule, and the others lead to the gate's uid.
const DROPPED: [&str; 3] = ["NET_RAW", "SETUID", "SETGID"];

/// What a container's treatment depends on.
pub struct Treatment {
    /// Whether there is a fence, and the pod leaves the choice of user to each image.
    pub needs_user: bool,
    /// Whether clients may reach the pod's own ports without the proxy.
    pub is_loopback_direct: bool,
}

impl Treatment {
    /// Gives warnings.
    pub fn apply(&self, container: &mut Value) -> Result<Vec<String>> {
        let mut warnings = harden(container)?;
        warnings.extend(self.point_at_gate(container)?);
        if self.needs_user && container["securityContext"]["runAsUser"].is_null() {
            warnings.push(format!(
                "sets no runAsUser; if its image runs as {GATE_UID}, it passes the fence"
            ));
        }
        Ok(warnings.iter().map(|text| format!("container {} {text}", name(container))).collect())
    }

    fn point_at_gate(&self, container: &mut Value) -> Result<Option<String>> {
        let mounts = list(container, "volumeMounts")?;
        mounts.retain(|mount| name(mount) != CA_VOLUME);
        mounts.push(json!({"name": CA_VOLUME, "mountPath": CA_FOLDER, "readOnly": true}));

        let proxy = (Ipv4Addr::LOCALHOST, PROXY_PORT).into();
        let ours = for_clients(proxy, Path::new(CA_BUNDLE), self.is_loopback_direct);
        let env = list(container, "env")?;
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
        env.splice(..0, ours.iter().map(|(name, value)| json!({"name": name, "value": value})));
        Ok((!replaced.is_empty()).then(|| format!("has its own {} replaced", replaced.join(", "))))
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
