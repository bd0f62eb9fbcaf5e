//! The key with which the gate negotiates for its agent.

use std::time::Duration;

use serde_json::json;

use super::Proof;
use crate::atn::Time;
use crate::jose::did::{self, Method};
use crate::jose::{Algorithm, Jws, PrivateKey, json};

/// What A2CN specifies.
const TOKEN_LIFE: Duration = Duration::from_secs(60);

pub struct Signer {
    pub key: PrivateKey,
    pub did: String,
    /// The id of its verification method.
    pub method: String,
}

impl Signer {
    /// `named` is a DID, or one of its verification methods.
    pub fn new(key: PrivateKey, named: Option<&str>) -> Result<Self, String> {
        let public = key.public();
        if !matches!(public.algorithm(), Algorithm::EdDsa | Algorithm::Es256) {
            return Err("mandate.key: A2CN takes only Ed25519 and P-256 keys".into());
        }
        let named = named.map_or_else(|| did::of(&public), str::to_owned);
        let did = did::without_fragment(&named).to_owned();
        did::check(&did).map_err(|why| format!("mandate.did: {why}"))?;
        if did::resolve(&did).is_ok_and(|held| held != public) {
            return Err("mandate.did holds another key than mandate.key".into());
        }
        let method = match did.strip_prefix("did:key:") {
            _ if named != did => named,
            Some(name) => format!("{did}#{name}"),
            None if did.starts_with("did:jwk:") => format!("{did}#0"),
            None => format!("{did}#key-1"),
        };
        Ok(Self { key, did, method })
    }

    pub fn has_made(&self, proof: &Proof) -> bool {
        let method = Method { id: Some(self.method.clone()), key: self.key.public() };
        proof.did == self.did && proof.check(&[method]).is_ok()
    }

    pub(super) fn jws(&self, payload: Vec<u8>) -> String {
        Jws::sign_as(&self.key, &self.method, payload).to_string()
    }

    /// A2CN's bearer token for one request to `host`.
    pub fn token(&self, host: &str, session: Option<&str>, now: Time) -> String {
        let seconds = |time: Time| time.millis() / 1000;
        let mut claims = json!({
            "iss": self.did,
            "aud": host,
            "iat": seconds(now),
            "exp": seconds(now + TOKEN_LIFE),
            "jti": new_id(),
        });
        if let Some(id) = session {
            claims["session_id"] = id.into();
        }
        self.jws(json::canonical(&claims))
    }
}

pub fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}
