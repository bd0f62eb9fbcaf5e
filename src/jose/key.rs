//! Ed25519 keys and their JWK form (RFC 8037).

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Digest, Error, decode, encode, json, random};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    pub fn from_jwk(jwk: &Value) -> Result<Self, Error> {
        if jwk["kty"] != "OKP" || jwk["crv"] != "Ed25519" {
            return Err(Error(format!(
                "only Ed25519 keys are supported, and this one has kty {} and crv {}",
                jwk["kty"], jwk["crv"]
            )));
        }
        Self::from_bytes(&member(jwk, "x")?)
    }

    pub(super) fn from_bytes(bytes: &[u8; 32]) -> Result<Self, Error> {
        VerifyingKey::from_bytes(bytes)
            .map(Self)
            .map_err(|_| Error::new("the key is not a point on Ed25519"))
    }

    pub(super) fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub fn jwk(&self) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "x": encode(self.as_bytes())})
    }

    /// The RFC 7638 thumbprint.
    pub fn thumbprint(&self) -> String {
        encode(Digest::of(json::canonical(&self.jwk())).as_bytes())
    }

    pub(super) fn verify(&self, alg: &str, input: &[u8], signature: &[u8]) -> Result<(), Error> {
        if !matches!(alg, "EdDSA" | "Ed25519") {
            return Err(Error(format!("alg {alg:?} does not fit an Ed25519 key")));
        }
        Signature::from_slice(signature)
            .and_then(|signature| self.0.verify_strict(input, &signature))
            .map_err(|_| Error::new("the signature does not verify"))
    }
}

impl TryFrom<Value> for PublicKey {
    type Error = Error;

    fn try_from(jwk: Value) -> Result<Self, Error> {
        Self::from_jwk(&jwk)
    }
}

impl From<PublicKey> for Value {
    fn from(key: PublicKey) -> Self {
        key.jwk()
    }
}

/// A signing key. It has no `Debug`, so it cannot slip into a log.
#[derive(Clone)]
pub struct PrivateKey(SigningKey);

impl PrivateKey {
    pub fn generate() -> Self {
        Self(SigningKey::from_bytes(&random()))
    }

    pub fn from_jwk(jwk: &Value) -> Result<Self, Error> {
        let public = PublicKey::from_jwk(jwk)?;
        let key = Self(SigningKey::from_bytes(&member(jwk, "d")?));
        if key.public() != public {
            return Err(Error::new("the JWK's x does not belong to its d"));
        }
        Ok(key)
    }

    pub fn private_jwk(&self) -> Value {
        let mut jwk = self.public().jwk();
        jwk["d"] = encode(self.0.as_bytes()).into();
        jwk
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub(super) fn sign(&self, input: &[u8]) -> Vec<u8> {
        self.0.sign(input).to_bytes().to_vec()
    }
}

fn member(jwk: &Value, name: &str) -> Result<[u8; 32], Error> {
    let text = jwk[name].as_str().ok_or_else(|| Error(format!("the JWK has no {name}")))?;
    decode(name, text)?
        .try_into()
        .map_err(|_| Error(format!("the JWK's {name} is not 32 bytes long")))
}
