//! What a `session` line of the audit log proves.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use crate::atn::handshake::{Artifacts, artifact_digests};
use crate::atn::url::{AgentId, Destination};
use crate::atn::{Builtin, Capability, Kind, Manifest, Time, algebra};
use crate::decide::Grant;
use crate::jose::{Jws, PublicKey, json};

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Side {
    Initiator,
    Responder,
}

#[derive(Deserialize)]
struct Line {
    role: Side,
    session_id: String,
    peer: AgentId,
    peer_key: PublicKey,
    receipt: Value,
    artifacts: Artifacts,
    #[serde(default)]
    schema_destinations: HashMap<String, Vec<Destination>>,
}

pub struct Receipted {
    pub session_id: String,
    pub issued_at: Time,
    pub expires_at: Time,
    pub grants: Vec<Arc<Grant>>,
}

impl Receipted {
    /// Checks both signatures, each artifact, and that the scope is within both manifests.
    pub fn verify(line: &Value, own_key: &PublicKey) -> Result<Self, String> {
        let line: Line = json::read(line)?;
        let keys = if line.role == Side::Initiator {
            [&line.peer_key, own_key]
        } else {
            [own_key, &line.peer_key]
        };
        let signatures = Jws::from_general(&line.receipt)?;
        let claims = signatures[0].claims()?;
        if claims["type"] != "receipt"
            || claims["session_id"].as_str().map(|id| crate::atn::clip(id.into()))
                != Some(line.session_id.clone())
        {
            return Err("the receipt is not this session's".into());
        }
        if artifact_digests(&line.artifacts)
            .iter()
            .any(|(name, digest)| claims["artifact_digests"][name] != *digest)
        {
            return Err("an artifact does not have the digest that the receipt names".into());
        }

        if claims[if line.role == Side::Initiator { "responder_id" } else { "initiator_id" }]
            != line.peer.as_str()
        {
            return Err("the receipt names another peer than the line does".into());
        }
        let mut manifests = Vec::new();
        for (side, key) in ["responder", "initiator"].into_iter().zip(keys) {
            if !signatures.iter().any(|signature| signature.verify(key).is_ok()) {
                return Err(format!("the receipt lacks the {side}'s signature"));
            }
            let id: AgentId = json::member(&claims, &format!("{side}_id"))?;
            for kind in Kind::ALL {
                let name = format!("{side}_{}", kind.role());
                match (line.artifacts.get(&name), kind) {
                    (Some(jws), Kind::Manifest) => manifests
                        .push(kind.open::<Manifest>(jws, &id, key).map_err(|fault| fault.detail)?),
                    (Some(jws), _) => {
                        drop(kind.open::<Value>(jws, &id, key).map_err(|fault| fault.detail)?)
                    }
                    (None, Kind::Delegation | Kind::Provenance)
                        if claims["artifact_digests"][&name].is_null() => {}
                    (None, _) => return Err(format!("the artifact {name} is missing")),
                }
            }
        }

        let (issued_at, expires_at) =
            (json::member(&claims, "issued_at")?, json::member(&claims, "expires_at")?);
        let mut grants = Vec::new();
        for raw in
            claims["agreed_scope"]["capabilities"].as_array().ok_or("the receipt has no scope")?
        {
            let capability = Capability::read(raw)?;
            let id = &capability.id;
            let shared =
                algebra::meet(&manifests[1].capability(id)?, &manifests[0].capability(id)?)?;
            algebra::check_within(&capability, &shared)
                .map_err(|why| format!("the agreed {id} exceeds the manifests: {why}"))?;
            // The gate's word for a schema of the operator's; a built-in one lists no destination.
            let is_builtin = Builtin::all()
                .iter()
                .any(|builtin| builtin.reference.digest == capability.schema.digest);
            if is_builtin && line.schema_destinations.contains_key(id) {
                return Err(format!("the schema of {id} lists no destinations"));
            }
            grants.push(Arc::new(Grant {
                made_under: None,
                session_id: line.session_id.clone(),
                peer: line.peer.clone(),
                schema_destinations: line.schema_destinations.get(id).cloned().unwrap_or_default(),
                budgets: Vec::new(),
                throttles: Vec::new(),
                expires_at,
                capability,
            }));
        }
        Ok(Self { session_id: line.session_id, issued_at, expires_at, grants })
    }
}
