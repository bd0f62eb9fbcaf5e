//! Capability schemas (ATN §5.2): the seven built-in ones, and others known by their digest.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use serde::Deserialize;

use super::SchemaRef;
use super::url::Destination;
use crate::jose::{Digest, json};

/// The parts of a schema document that the gate acts on.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Schema {
    pub actions: Vec<String>,
    /// Refusal categories that the capability falls under.
    pub categories: Vec<String>,
    /// Where external calls may go under `listed_only`, besides `conditions.destinations`.
    pub destinations: Vec<Destination>,
}

/// Schema documents, by the digest that was checked when each was read.
pub type Schemas = HashMap<Digest, Arc<Schema>>;

impl Schema {
    /// Reads a document, provided that it is the one that `digest` names.
    pub fn read(document: &[u8], digest: Digest) -> Result<Self, String> {
        let found = Digest::of(document);
        if found != digest {
            return Err(format!("the schema's digest is {found}, not {digest}"));
        }
        json::parse(document)
            .and_then(|value| json::read(&value))
            .map_err(|error| format!("the schema cannot be read: {error}"))
    }
}

pub struct Builtin {
    pub id: &'static str,
    pub reference: SchemaRef,
    pub schema: Arc<Schema>,
    /// What its resources have before the first colon.
    pub resource_kinds: &'static [&'static str],
}

macro_rules! builtin {
    ($id:literal, $kinds:expr) => {
        Builtin::new($id, include_bytes!(concat!("../../policies/schemas/", $id, ".json")), $kinds)
    };
}

static BUILTINS: LazyLock<[Builtin; 7]> = LazyLock::new(|| {
    [
        builtin!("data-read", &["dataset", "resource", "prompt"]),
        builtin!("data-write", &["dataset", "resource"]),
        builtin!("task-execute", &["task"]),
        builtin!("model-invoke", &["model"]),
        builtin!("agent-delegate", &["agent"]),
        builtin!("payment-init", &["deal"]),
        builtin!("human-relay", &["approver"]),
    ]
});

impl Builtin {
    fn new(id: &'static str, document: &[u8], resource_kinds: &'static [&'static str]) -> Self {
        let digest = Digest::of(document);
        let url = format!("urn:atn-gate:schema:{id}:1");
        Self {
            id,
            reference: SchemaRef { url, digest },
            schema: Arc::new(Schema::read(document, digest).expect("built-in schemas are valid")),
            resource_kinds,
        }
    }

    pub fn all() -> &'static [Self] {
        &*BUILTINS
    }

    pub fn named(id: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.id == id)
    }
}
