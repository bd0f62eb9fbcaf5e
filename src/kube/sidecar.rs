//! The containers and volumes that a pod gains.

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::context::{
    ACCOUNT_VARIABLE, CONTEXT_VARIABLE, IssuerContext, NAMESPACE_VARIABLE, PodContext,
};
use super::namespace::Namespace;
use super::resources::with_resources;
use super::settings::{GATE_UID, HEALTH_PORT, HTTP_PORT, INBOUND_PORT, Settings};
use crate::admin::probes::VARIABLE as PROBES_VARIABLE;
use crate::atn::url::ServiceNames;
use crate::issuer::AUDIENCE;
use crate::policy::{Cluster, Issuer};

pub const GATE: &str = "atn-gate";
pub const FENCE: &str = "atn-gate-fence";

/// The ConfigMap's key.
pub const POLICY_FILE: &str = "atn-gate.yaml";

pub const CA_VOLUME: &str = "atn-gate-ca";
pub const CA_FOLDER: &str = "/run/atn-gate/ca";
pub const CA_BUNDLE: &str = "/run/atn-gate/ca/bundle.pem";
/// The file beside the bundle that holds the same for Java.
pub const JAVA_STORE: &str = "truststore.jks";
pub const POD_IP_VARIABLE: &str = "ATN_GATE_POD_IP";
const TOKEN_FOLDER: &str = "/run/atn-gate/token";
pub const TOKEN_FILE: &str = "/run/atn-gate/token/token";
pub const ISSUED_FOLDER: &str = "/run/atn-gate/issued";
pub const POLICY_FOLDER: &str = "/etc/atn-gate";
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
    pub pull_secrets: Vec<String>,
    /// How the images start that another webhook may put in the place of ours.
    pub mirrors: Vec<String>,
    pub resources: Value,
    pub env: Vec<(String, String)>,
    /// Whether the nodes have the CNI plugin.
    pub has_plugin: bool,
    /// Whether the platform chooses each container's user, as OpenShift does.
    pub has_assigned_uids: bool,
    pub domain: String,
    pub issuer: Option<IssuerContext>,
}

/// An entry of `env` that the kubelet fills in from the pod.
pub fn from_field(name: &str, path: &str) -> Value {
    json!({"name": name, "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": path}}})
}

/// JSON in which the kubelet finds no `$(NAME)` to expand, perhaps to one of the gate's secrets.
fn inert(value: &Value) -> String {
    value.to_string().replace('$', r"\u0024")
}

/// One of our volumes, and where the gate has it.
struct Volume {
    name: String,
    folder: String,
    source: (&'static str, Value),
    is_read_only: bool,
}

fn our_volumes(settings: &Settings, sidecar: &Sidecar) -> Vec<Volume> {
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
    let token = json!({"audience": AUDIENCE, "path": "token", "expirationSeconds": 3600});
    let for_issuer = [
        volume(
            "atn-gate-token",
            TOKEN_FOLDER,
            ("projected", json!({"sources": [{"serviceAccountToken": token}]})),
            true,
        ),
        volume("atn-gate-issued", ISSUED_FOLDER, ("emptyDir", json!({"medium": "Memory"})), false),
    ];
    let for_issuer = for_issuer.into_iter().filter(|_| sidecar.issuer.is_some());
    always.into_iter().chain(secrets).chain(for_issuer).collect()
}

impl Sidecar {
    pub(super) fn volumes(&self, settings: &Settings) -> impl Iterator<Item = Value> {
        let to_json = |Volume { name, source, .. }| json!({"name": name, source.0: source.1});
        our_volumes(settings, self).into_iter().map(to_json)
    }

    /// How a gate in `namespace` would read its policy, as far as can be told without its pod.
    pub fn cluster(&self, name: &str, namespace: &Namespace) -> Cluster {
        let issuer = self.issuer.as_ref();
        let (domain, api_server) = (self.domain.clone(), None);
        Cluster {
            services: Some(ServiceNames { namespace: name.into(), domain, api_server }),
            issuer: issuer.filter(|issuer| issuer.identity).map(|_| Issuer::imagined()),
            has_store: issuer.is_some_and(|issuer| issuer.store),
            ceiling: namespace.ceiling.clone(),
        }
    }

    /// Whether `image` is ours, from another registry. Where a pod may opt out anyway, any will do.
    pub(super) fn is_mirrored(&self, image: &str, namespace: &Namespace) -> bool {
        let name = |image: &str| image.split('@').next().unwrap_or_default().to_owned();
        let (theirs, ours) = (name(image), name(&self.image));
        // Each of its endings, such as `team/gate:1` and `gate:1`.
        let mut endings = [0]
            .into_iter()
            .chain(ours.match_indices('/').map(|(at, _)| at + 1))
            .map(|at| &ours[at..]);
        let is_listed = |ending| {
            self.mirrors
                .iter()
                .any(|mirror| theirs == format!("{}/{ending}", mirror.trim_end_matches('/')))
        };
        match namespace.is_compulsory {
            // A runtime pulls by the digest, so another one would be another build.
            true => {
                endings.any(is_listed) && image.split('@').nth(1) == self.image.split('@').nth(1)
            }
            false => theirs.rsplit('/').next() == endings.next_back(),
        }
    }

    pub(super) fn fence(&self, settings: &Settings) -> Value {
        let mut args = vec!["fence".into(), "--uid".into(), GATE_UID.to_string()];
        args.extend(["--gid".into(), GATE_UID.to_string()]);
        for (flag, ports) in [
            ("--local-port", &settings.local_ports),
            ("--inbound-port", &settings.fence().inbound_ports),
            ("--open-port", &settings.open_ports),
            ("--http-port", &settings.http_ports),
        ] {
            args.extend(ports.iter().flat_map(|port| [flag.into(), port.to_string()]));
        }
        // An added capability takes effect only for root.
        let mut fence = self.container(FENCE, &args, 0, settings);
        fence["securityContext"]["capabilities"]["add"] = json!(["NET_ADMIN"]);
        fence["env"] = json!([
            from_field(POD_IP_VARIABLE, "status.podIP"),
            from_field("ATN_GATE_HOST_IP", "status.hostIP"),
        ]);
        fence
    }

    pub(super) fn gate(
        &self,
        settings: &Settings,
        namespace: &Namespace,
        probes: Map<String, Value>,
    ) -> Value {
        let mut args = ["serve", "--pod", "--ca-bundle", CA_BUNDLE].map(String::from).to_vec();
        args.extend((!settings.is_advisory).then(|| "--fenced".into()));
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
        // A gate that cannot start again stands by and runs these, so it is not to be killed.
        let keeps_agent_alive = probes.keys().any(|name| name.ends_with("/liveness"));

        let mut gate = self.container(GATE, &args, GATE_UID, settings);
        if let (Some(context), true) = (
            gate["securityContext"].as_object_mut(),
            self.has_assigned_uids && settings.is_advisory,
        ) {
            context.retain(|key, _| !matches!(key.as_str(), "runAsUser" | "runAsGroup"));
        }
        gate["restartPolicy"] = "Always".into();
        gate["env"] = self.environment(settings, namespace, probes);
        if !settings.env_secrets.is_empty() {
            let sources = settings.env_secrets.iter();
            gate["envFrom"] = sources.map(|name| json!({"secretRef": {"name": name}})).collect();
        }
        gate["ports"] = json!([
            {"name": "atn-inbound", "containerPort": INBOUND_PORT},
            {"name": "atn-health", "containerPort": HEALTH_PORT},
            {"name": "atn-http", "containerPort": HTTP_PORT},
        ]);
        gate["volumeMounts"] = our_volumes(settings, self).into_iter().map(mount).collect();
        // The kubelet starts the pod's own containers only once this has passed.
        gate["startupProbe"] = probe("/readyz", 1, if keeps_agent_alive { 86_400 } else { 120 });
        gate["readinessProbe"] = probe("/readyz", 5, 3);
        gate["livenessProbe"] = probe("/livez", 10, 6);
        gate
    }

    fn environment(
        &self,
        settings: &Settings,
        namespace: &Namespace,
        probes: Map<String, Value>,
    ) -> Value {
        let context = PodContext {
            policy: settings.policy.clone(),
            domain: self.domain.clone(),
            has_claim: settings.state_claim.is_some(),
            issuer: self.issuer.clone(),
            ceiling: namespace.ceiling.clone(),
        };
        let mut env = IndexMap::<String, String>::from([
            ("ATN_GATE_POLICY".into(), format!("{POLICY_FOLDER}/{POLICY_FILE}")),
            ("ATN_GATE_STATE_DIR".into(), STATE_FOLDER.into()),
            (CONTEXT_VARIABLE.into(), inert(&json!(context))),
            // The default, one for each core, would count the node's.
            ("TOKIO_WORKER_THREADS".into(), "2".into()),
        ]);
        env.extend(self.env.iter().chain(&settings.env).cloned());
        if !settings.env_secrets.is_empty() {
            // A Secret could otherwise have the gate's container run a file of the pod's author's.
            let loading = ["LD_PRELOAD", "LD_AUDIT", "LD_LIBRARY_PATH", "GCONV_PATH"];
            env.extend(loading.map(|name| (name.into(), String::new())));
            env.insert("PATH".into(), "/usr/local/bin".into());
        }
        if !probes.is_empty() {
            env.insert(PROBES_VARIABLE.into(), inert(&probes.into()));
        }
        let of_pod = [
            from_field(NAMESPACE_VARIABLE, "metadata.namespace"),
            from_field(ACCOUNT_VARIABLE, "spec.serviceAccountName"),
        ];
        env.iter()
            .map(|(name, value)| json!({"name": name, "value": value}))
            .chain(of_pod)
            .collect()
    }

    fn container(&self, name: &str, args: &[String], uid: u32, settings: &Settings) -> Value {
        let mut container = json!({
            "name": name,
            "image": self.image,
            "args": args,
            "resources": with_resources(&self.resources, settings.resources.as_ref()),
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
