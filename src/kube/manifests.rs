//! Adds the gate to every workload in a file of manifests.

use serde_json::Value;

use super::config_map::read_policy;
use super::settings::{DEFAULT_CONFIG_MAP, INJECT, POLICY, REPLICAS, STATE_CLAIM, Settings};
use super::shape::{items, name, object};
use super::sidecar::{POLICY_FILE, is_our_volume};
use super::workload::{Object, objects};
use super::{Error, Namespace, Result, Sidecar, pod, stream};
use crate::policy::Policy;

pub struct Injector<'a> {
    pub sidecar: &'a Sidecar,
    /// For workloads that name none.
    pub config_map: Option<&'a str>,
    /// Stands for each ConfigMap that is not in the input.
    pub policy: Option<&'a Policy>,
}

pub struct Injected {
    pub text: String,
    pub warnings: Vec<String>,
}

/// Each object in a file of manifests.
pub fn documents(text: &str) -> Result<Vec<Value>> {
    let documents = stream::split(text)?;
    let all = documents.iter().flat_map(|document| objects(&document.value, 0));
    Ok(all.map(|object| object.value.clone()).filter(|value| !value.is_null()).collect())
}

impl Injector<'_> {
    /// A refusal has the reasons of all the workloads.
    pub fn inject(&self, text: &str) -> Result<Injected> {
        let documents = stream::split(text)?;
        let mut values: Vec<_> = documents.iter().map(|document| document.value.clone()).collect();
        let input: Vec<_> = (documents.iter().enumerate())
            .flat_map(|(number, document)| objects(&document.value, number))
            .filter(|object| !object.value.is_null())
            .collect();

        let (mut warnings, mut reasons) = (Vec::new(), Vec::new());
        for object in &input {
            let about = |text: String| format!("{} {}: {text}", object.kind, object.name());
            let (number, pointer) = &object.place;
            if object.kind.is_empty() {
                return Err(Error::Malformed(format!("document {} has no kind", number + 1)));
            }
            let Some(within) = object.pod() else {
                let warning = "it has containers, but is of no known kind and gets no gate";
                warnings.extend(object.seems_to_make_pods().then(|| about(warning.into())));
                continue;
            };
            let outcome = match values[*number].pointer_mut(&format!("{pointer}{within}")) {
                Some(pod) => self.workload(object, pod, &input),
                None => Err(Error::Malformed("it has no pod template".into())),
            };
            match outcome {
                Ok(lines) => warnings.extend(lines.into_iter().map(about)),
                Err(Error::Refused(lines)) => reasons.extend(lines.into_iter().map(about)),
                Err(Error::Malformed(why)) => return Err(Error::Malformed(about(why))),
            }
        }
        if !reasons.is_empty() {
            return Err(Error::Refused(reasons));
        }
        if input.iter().all(|object| object.pod().is_none()) {
            warnings.push("the input has no workload".into());
        }
        let texts = documents.iter().zip(&values).map(|(document, value)| {
            if document.value == *value {
                Ok(document.text.into())
            } else {
                document.rewritten(value)
            }
        });
        Ok(Injected { text: texts.collect::<Result<_>>()?, warnings })
    }

    fn workload(
        &self,
        workload: &Object,
        pod: &mut Value,
        input: &[Object],
    ) -> Result<Vec<String>> {
        if pod["metadata"]["labels"][INJECT] == "disabled" {
            return Ok(vec![format!("it has the label {INJECT}: disabled, and gets no gate")]);
        }
        let label = &pod["metadata"]["labels"][INJECT];
        if !label.is_null() && label != "enabled" {
            return Err(Error::Malformed(format!(
                "the label {INJECT} is enabled or disabled, not {label}"
            )));
        }
        let mut warnings = Vec::new();
        // What is decided here goes into annotations, so that the webhook would decide the same.
        let annotations = object(object(pod, "metadata")?, "annotations")?;
        if annotations.get(POLICY).is_none() {
            annotations[POLICY] = self.config_map.unwrap_or(DEFAULT_CONFIG_MAP).into();
            warnings.extend(self.config_map.is_none().then(|| {
                format!(
                    "it has no annotation {POLICY}, so its policy is the key {POLICY_FILE} of the \
                     ConfigMap {DEFAULT_CONFIG_MAP}"
                )
            }));
        }
        let mut settings = Settings::of(pod)?;
        let mut reasons = Vec::new();
        if let Some(why) = workload.replication(input) {
            let obstacle = self.obstacle_to_sharing(workload, &settings, input)?;
            reasons.extend(obstacle.map(|obstacle| format!("{why}, {obstacle}")));
            settings.is_replicated = true;
            pod["metadata"]["annotations"][REPLICAS] = "shared".into();
        }

        let spec = &workload.value["spec"];
        // The controller would put such a claim in the place of our volume.
        let claims =
            items(&spec["volumeClaimTemplates"]).iter().map(|claim| name(&claim["metadata"]));
        reasons.extend(claims.filter(|claim| is_our_volume(claim)).map(|claim| {
            format!("the claim template {claim} has a name of the gate's; use {STATE_CLAIM}")
        }));
        let overlaps = workload.kind == "Deployment" && spec["strategy"]["type"] != "Recreate";
        if overlaps && settings.state_claim.is_some() {
            warnings.push("two gates cannot use one claim, so set strategy.type: Recreate".into());
        }

        match pod::inject(pod, &settings, self.sidecar, &Namespace::default()) {
            Ok(more) => warnings.extend(more),
            Err(Error::Refused(more)) => reasons.extend(more),
            Err(malformed) => return Err(malformed),
        }
        if reasons.is_empty() { Ok(warnings) } else { Err(Error::Refused(reasons)) }
    }

    fn obstacle_to_sharing(
        &self,
        workload: &Object,
        settings: &Settings,
        input: &[Object],
    ) -> Result<Option<String>> {
        if settings.state_claim.is_some() {
            return Ok(Some(format!("and two gates cannot use one {STATE_CLAIM}")));
        }
        let config_map = input.iter().find(|object| {
            object.kind == "ConfigMap"
                && object.name() == settings.policy
                && object.may_be_beside(workload)
        });
        let cluster = self.sidecar.cluster("default", &Namespace::default());
        let read = |config_map: &Object| {
            read_policy(config_map.value, &cluster).map_err(|why| {
                Error::Malformed(format!("the ConfigMap {}: {why}", config_map.name()))
            })
        };
        let in_input = config_map.map(read).transpose()?.flatten();
        let remedy = match in_input.as_ref().or(self.policy) {
            Some(policy) if policy.store.is_none() && !cluster.has_store => {
                "give the policy a shared `store`".into()
            }
            Some(policy) if !policy.agent.suits_replicas() => {
                return Ok(Some("and each would make its own key; set `agent.key`".into()));
            }
            None if !settings.is_replicated => format!(
                "show that the policy has a shared `store` and `agent.key`: add its ConfigMap to \
                 the input, pass -p FILE, or set the annotation {REPLICAS}: shared"
            ),
            _ => return Ok(None),
        };
        Ok(Some(format!("which would multiply every budget; {remedy}")))
    }
}
