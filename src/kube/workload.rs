//! The kinds of object that make pods, and how many each makes at once.

use serde_json::Value;

use super::shape::{items, name};

const TEMPLATE: &str = "/spec/template";

/// API group, kind, where its pod is, and where its number of pods is.
const KINDS: [(&str, &str, &str, Option<&str>); 9] = [
    ("", "Pod", "", None),
    ("", "PodTemplate", "/template", None),
    ("", "ReplicationController", TEMPLATE, Some("/spec/replicas")),
    ("apps", "Deployment", TEMPLATE, Some("/spec/replicas")),
    ("apps", "ReplicaSet", TEMPLATE, Some("/spec/replicas")),
    ("apps", "StatefulSet", TEMPLATE, Some("/spec/replicas")),
    ("apps", "DaemonSet", TEMPLATE, None),
    ("batch", "Job", TEMPLATE, Some("/spec/parallelism")),
    (
        "batch",
        "CronJob",
        "/spec/jobTemplate/spec/template",
        Some("/spec/jobTemplate/spec/parallelism"),
    ),
];

/// An object of the input, as it was read.
pub struct Object<'a> {
    pub value: &'a Value,
    /// The number of its document, and its JSON pointer there.
    pub place: (usize, String),
    group: &'a str,
    pub kind: &'a str,
}

/// The objects of a document: itself, or the items of a list.
pub fn objects(document: &Value, number: usize) -> Vec<Object<'_>> {
    let mut found = Vec::new();
    collect(
        Object { value: document, place: (number, String::new()), group: "", kind: "" },
        &mut found,
    );
    found
}

fn collect<'a>(mut object: Object<'a>, found: &mut Vec<Object<'a>>) {
    let value = object.value;
    if let Some(version) = value["apiVersion"].as_str() {
        object.group = version.split_once('/').map_or("", |(group, _)| group);
    }
    object.kind = value["kind"].as_str().unwrap_or(object.kind);
    // The items of a DeploymentList and its like need not repeat their kind.
    match object.kind.strip_suffix("List").filter(|_| value["items"].is_array()) {
        None => found.push(object),
        Some(kind) => {
            for (index, value) in items(&value["items"]).iter().enumerate() {
                let place = (object.place.0, format!("{}/items/{index}", object.place.1));
                collect(Object { value, place, group: object.group, kind }, found);
            }
        }
    }
}

impl Object<'_> {
    pub fn name(&self) -> &str {
        let metadata = &self.value["metadata"];
        metadata["generateName"]
            .as_str()
            .filter(|_| name(metadata).is_empty())
            .unwrap_or(name(metadata))
    }

    /// An object without a namespace goes wherever it is applied.
    pub fn may_be_beside(&self, other: &Self) -> bool {
        let namespaces = [self, other].map(|object| object.value["metadata"]["namespace"].as_str());
        !matches!(namespaces, [Some(one), Some(other)] if one != other)
    }

    fn row(&self) -> Option<(&'static str, Option<&'static str>)> {
        let row = KINDS.iter().find(|row| (row.0, row.1) == (self.group, self.kind))?;
        Some((row.2, row.3))
    }

    /// The JSON pointer to its pod, if it is of a kind that we know.
    pub fn pod(&self) -> Option<&'static str> {
        Some(self.row()?.0)
    }

    pub fn seems_to_make_pods(&self) -> bool {
        fn has_containers(value: &Value) -> bool {
            let mut fields = value.as_object().into_iter().flat_map(|fields| fields.values());
            value["containers"].is_array()
                || fields.any(has_containers)
                || items(value).iter().any(has_containers)
        }
        has_containers(self.value)
    }

    /// Why it may run several pods at once, if it may.
    pub fn replication(&self, input: &[Self]) -> Option<String> {
        if self.kind == "DaemonSet" {
            return Some("it has replicas on every node".into());
        }
        let count = self.value.pointer(self.row()?.1?).and_then(Value::as_f64);
        if let Some(count) = count.filter(|&count| count > 1.0) {
            return Some(format!("it runs {count} replicas"));
        }
        let scaler = input.iter().find(|other| {
            let spec = &other.value["spec"];
            other.kind == "HorizontalPodAutoscaler"
                && other.may_be_beside(self)
                && spec["scaleTargetRef"]["kind"] == self.kind
                && spec["scaleTargetRef"]["name"] == self.name()
                && spec["maxReplicas"] != 1
        })?;
        Some(format!("the HorizontalPodAutoscaler {} gives it replicas", scaler.name()))
    }
}
