//! Our own Index and artifacts, signed.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::index::INDEX_VERSION;
use super::url::AgentId;
use super::{
    Confirmation, Fault, INDEX_PATH, Issuers, Kind, Link, Manifest, Party, PerKind, Time, Validity,
};
use crate::jose::{Digest, Jws, PrivateKey};

pub const HANDSHAKE_PATH: &str = "/.well-known/atn/handshake";

/// Everything that an agent says about itself.
pub struct Identity {
    pub id: AgentId,
    pub key: PrivateKey,
    pub manifest: Manifest,
    /// Signed links from a root. Without them the agent issues one link to itself.
    pub chain: Option<Vec<Value>>,
    /// The attestation's `build`, `model` and `runtime` claims.
    pub provenance: Box<dyn Fn() -> Result<Map<String, Value>, String> + Send + Sync>,
    pub routes: Value,
    pub lifetime: Duration,
    /// The gate's self-signed TLS certificate, for which the Index then vouches.
    pub tls_certificate: Option<Digest>,
    /// Whether the Index holds the artifacts too, since another replica would not serve the same.
    pub is_self_contained: bool,
}

/// One signing of an [`Identity`].
pub struct Publication {
    pub party: Party,
    pub artifacts: PerKind<Jws>,
    pub index: Jws,
    /// Each path holds its artifact's digest, so it never serves anything else.
    pub paths: PerKind<String>,
}

/// What replicas must agree on for their artifacts to have the same digests. A signature may
/// differ each time, and the chain holds one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Edition {
    pub signed_at: Time,
    chain: Vec<Value>,
}

impl Identity {
    fn validity(&self, signed_at: Time) -> Validity {
        Validity {
            issued_at: signed_at.whole_seconds(),
            valid_until: (signed_at + self.lifetime).whole_seconds(),
        }
    }

    pub fn edition(&self, signed_at: Time) -> Edition {
        Edition {
            signed_at,
            chain: self.chain.clone().unwrap_or_else(|| self.self_issued(self.validity(signed_at))),
        }
    }

    /// Signs the artifacts as of `signed_at`, and verifies them as a peer would `now`.
    pub fn publish(
        &self,
        edition: &Edition,
        provenance: &Map<String, Value>,
        now: Time,
    ) -> Result<Publication, Fault> {
        let validity = self.validity(edition.signed_at);
        let contents =
            PerKind([json!(self.manifest), json!({"chain": edition.chain}), json!(provenance)]);
        let artifacts = PerKind::from_fn(|kind| {
            Jws::sign(&self.key, &self.claims(kind, contents[kind].clone(), validity))
        });
        let party = Party::verify(
            &self.id,
            &self.key.public(),
            &PerKind(artifacts.0.clone().map(Some)),
            &Issuers::Own,
            now,
        )?;
        let paths = PerKind::from_fn(|kind| {
            format!("{INDEX_PATH}/{kind}/{}", artifacts[kind].digest().hex())
        });

        let origin = self.id.origin();
        let mut entry = json!({
            "id": self.id,
            "key": party.key.jwk(),
            "handshake_endpoint": format!("{origin}{HANDSHAKE_PATH}"),
            "routes": self.routes,
        });
        for kind in Kind::ALL {
            entry[format!("{kind}_url")] = format!("{origin}{}", paths[kind]).into();
            entry[format!("{kind}_digest")] = json!(artifacts[kind].digest());
            if self.is_self_contained {
                entry[kind.to_string()] = json!(artifacts[kind]);
            }
        }
        let mut index = json!({
            "v": INDEX_VERSION,
            "origin": origin,
            "issued_at": validity.issued_at,
            "not_after": validity.valid_until,
            "agents": [entry],
        });
        if let Some(digest) = self.tls_certificate {
            index["tls_certificate"] = json!(digest);
        }
        Ok(Publication {
            party,
            artifacts,
            index: Jws::sign_with_key_hint(&self.key, &index),
            paths,
        })
    }

    fn claims(&self, kind: Kind, mut claims: Value, validity: Validity) -> Value {
        claims["v"] = kind.version().into();
        claims["agent_id"] = json!(self.id);
        if kind != Kind::Delegation {
            claims["issued_at"] = json!(validity.issued_at);
            claims["valid_until"] = json!(validity.valid_until);
        }
        claims
    }

    fn self_issued(&self, validity: Validity) -> Vec<Value> {
        let public = self.key.public();
        let scope = self.manifest.ids().into_iter().map(str::to_owned).collect();
        let mut link = Link::new(&public, format!("agent:{}", self.id), scope, validity);
        link.cnf = Some(Confirmation { jkt: public.thumbprint() });
        vec![link.sign(&self.key)]
    }
}

impl Publication {
    fn url(&self, kind: Kind) -> String {
        format!("{}{}", self.party.id.origin(), self.paths[kind])
    }

    /// The reply to a GET of the agent's id (ATN §4.2.3).
    pub fn description(&self) -> Value {
        let mut description = json!({"agent_id": self.party.id});
        for kind in Kind::ALL {
            description[format!("{kind}_url")] = self.url(kind).into();
        }
        description
    }

    /// The `initiator` or `responder` member of a handshake message.
    pub(super) fn introduction(&self, shown: &Party) -> Value {
        let mut introduction = json!({"agent_id": self.party.id});
        for kind in Kind::ALL.into_iter().filter(|&kind| shown.artifacts[kind].is_some()) {
            introduction["artifacts"][kind.role()] = json!({
                "url": self.url(kind),
                "digest": self.artifacts[kind].digest(),
                "jws": self.artifacts[kind],
            });
        }
        introduction
    }
}
