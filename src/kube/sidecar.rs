//! The containers and volumes that a pod gains.

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::settings::Settings;
use crate::admin::probes::VARIABLE as PROBES_VARIABLE;

pub const GATE: &str = "atn-gate";
pub const FENCE: &str = "atn-gate-fence";
pub const GATE_UID: u32 = 1337;

const INBOUND_PORT: u16 = 8443;
pub const PROXY_PORT: u16 = 14001;
pub const HEALTH_PORT: u16 = 14020;
/// All that `serve --pod` listens on.
pub const PORTS: [u16; 6] = [INBOUND_PORT, 14000, PROXY_PORT, 14002, HEALTH_PORT, 14053];

/// The ConfigMap's key.
pub const POLICY_FILE: &str = "atn-gate.yaml";

pub const CA_VOLUME: &str = "atn-gate-ca";
pub const CA_FOLDER: &str = "/run/atn-gate/ca";
pub const CA_BUNDLE: &str = "/run/atn-gate/ca/bundle.pem";
const POLICY_FOLDER: &str = "/etc/atn-gate";
const STATE_FOLDER: &str = "/var/lib/atn-gate";
const SECRETS_FOLDER: &str = "/run/atn-gate/secrets";

pub fn is_our_container(name: &str) -> bool {
    name == GATE || name == FENCE
}

pub fn is_our_volume(name: &str) -> bool {
    name.starts_with("atn-gate-")
}

/// What is the same for every pod.
pub struct Sidecar {
    pub image: String,
    pub pull_policy: Option<String>,
    pub resources: Value,
    pub env: Vec<(String, String)>,
}

/// One of our volumes, and where the gate has it.
struct Volume {
    name: String,
    folder: String,
    source: (&'static str, Value),
    is_read_only: bool,
}

fn our_volumes(settings: &Settings) -> Vec<Volume> {
    let volume = |name: &str, folder: &str, source, is_read_only| Volume {
        name: name.into(),
        folder: folder.into(),
        source,
        is_read_only,
    };
    let state = match &settings.state_claim {
        Some(claim) => ("persistentVolumeClaim", json!({"claimName": claim})),
        None => ("emptyDir", json!({})),
    };
    // Whole folders, since a file that is mounted by `subPath` never gets updates.
    let policy = ("configMap", json!({"name": settings.policy}));
    let secrets = settings.secrets.iter().enumerate().map(|(number, secret)| {
        let source = ("secret", json!({"secretName": secret}));
        let folder = format!("{SECRETS_FOLDER}/{secret}");
        volume(&format!("atn-gate-secret-{number}"), &folder, source, true)
    });
    let always = [
        volume("atn-gate-policy", POLICY_FOLDER, policy, true),
        volume("atn-gate-state", STATE_FOLDER, state, false),
        volume(CA_VOLUME, CA_FOLDER, ("emptyDir", json!({})), false),
    ];
    always.into_iter().chain(secrets).collect()
}

pub fn volumes(settings: &Settings) -> impl Iterator<Item = Value> {
    let to_json = |Volume { name, source, .. }| json!({"name": name, source.0: source.1});
    our_volumes(settings).into_iter().map(to_json)
}

impl Sidecar {
    /// The init containers that go first, in their order.
    pub(super) fn containers(&self, settings: &Settings, probes: Map<String, Value>) -> Vec<Value> {
        let fence = (!settings.is_advisory).then(|| self.fence(settings));
        fence.into_iter().chain([self.gate(settings, probes)]).collect()
    }

    fn fence(&self, settings: &Settings) -> Value {
        let mut args = vec!["fence".into(), "--uid".into(), GATE_UID.to_string()];
        for port in &settings.local_ports {
            args.extend(["--local-port".into(), port.to_string()]);
        }
        // An added capability takes effect only for root.
        let mut fence = self.container(FENCE, &args, 0, settings);
        fence["securityContext"]["capabilities"]["add"] = json!(["NET_ADMIN"]);
        fence
    }

    fn gate(&self, settings: &Settings, probes: Map<String, Value>) -> Value {
        let mut args = ["serve", "--pod", "--ca-bundle", CA_BUNDLE].map(String::from).to_vec();
        args.extend(settings.is_replicated.then(|| "--replicated".into()));
        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": HEALTH_PORT},
                "periodSeconds": period,
                "timeoutSeconds": 3,
                "failureThreshold": failures,
            })
        };
        let mount = |volume: Volume| {
            let mut mount = json!({"name": volume.name, "mountPath": volume.folder});
            if volume.is_read_only {
                mount["readOnly"] = true.into();
            }
            mount
        };

        let mut gate = self.container(GATE, &args, GATE_UID, settings);
        gate["restartPolicy"] = "Always".into();
        gate["env"] = self.environment(settings, probes);
        if !settings.env_secrets.is_empty() {
            let sources = settings.env_secrets.iter();
            gate["envFrom"] = sources.map(|name| json!({"secretRef": {"name": name}})).collect();
        }
        gate["ports"] = json!([
            {"name": "atn-inbound", "containerPort": INBOUND_PORT},
            {"name": "atn-health", "containerPort": HEALTH_PORT},
        ]);
        gate["volumeMounts"] = our_volumes(settings).into_iter().map(mount).collect();
        // The kubelet starts the pod's own containers only once this has passed.
        gate["startupProbe"] = probe("/readyz", 1, 120);
        gate["readinessProbe"] = probe("/readyz", 5, 3);
        gate["livenessProbe"] = probe("/livez", 10, 6);
        gate
    }

    fn environment(&self, settings: &Settings, probes: Map<String, Value>) -> Value {
        let mut env = IndexMap::<String, String>::from([
            ("ATN_GATE_POLICY".into(), format!("{POLICY_FOLDER}/{POLICY_FILE}")),
            ("ATN_GATE_STATE_DIR".into(), STATE_FOLDER.into()),
            // The default, one for each core, would count the node's.
            ("TOKIO_WORKER_THREADS".into(), "2".into()),
        ]);
        env.extend(self.env.iter().chain(&settings.env).cloned());
        if !probes.is_empty() {
            // The kubelet would expand `$(NAME)`, perhaps to one of the gate's secrets.
            let probes = Value::from(probes).to_string().replace('$', r"\u0024");
            env.insert(PROBES_VARIABLE.into(), probes);
        }
        env.iter().map(|(name, value)| json!({"name": name, "value": value})).collect()
    }

    fn container(&self, name: &str, args: &[String], uid: u32, settings: &Settings) -> Value {
        let mut container = json!({
            "name": name,
            "image": self.image,
            "args": args,
            "resources": settings.resources.as_ref().unwrap_or(&self.resources),
            "securityContext": {
                "runAsUser": uid,
                "runAsGroup": uid,
                "runAsNonRoot": uid != 0,
                "readOnlyRootFilesystem": true,
                "allowPrivilegeEscalation": false,
                "seccompProfile": {"type": "RuntimeDefault"},
                "capabilities": {"drop": ["ALL"]},
            },
            "terminationMessagePolicy": "FallbackToLogsOnError",
        });
        if let Some(pull_policy) = &self.pull_policy {
            container["imagePullPolicy"] = pull_policy.as_str().into();
        }
        container
    }
}
