//! JSON Web Signatures (RFC 7515): compact, flattened and detached.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use serde_json::{Value, json};

use super::{Digest, Error, PrivateKey, PublicKey, decode, encode, json};

/// A JWS that is well formed. Nothing is known about its signature until [`Jws::verify`].
#[derive(Clone, Debug)]
pub struct Jws {
    protected: String,
    header: Value,
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl Jws {
    /// Signs the RFC 8785 form of `claims`.
    pub fn sign(key: &PrivateKey, claims: &impl Serialize) -> Self {
        Self::seal(key, header_for(key), json::canonical(claims))
    }

    /// As [`Jws::sign`], with the public key in the header as a hint.
    pub fn sign_with_key_hint(key: &PrivateKey, claims: &impl Serialize) -> Self {
        let mut header = header_for(key);
        header["jwk"] = key.public().jwk();
        Self::seal(key, header, json::canonical(claims))
    }

    /// Signs these very bytes, under the name that a DID document gives the key.
    pub fn sign_as(key: &PrivateKey, kid: &str, payload: Vec<u8>) -> Self {
        Self::seal(key, json!({"alg": key.public().algorithm(), "kid": kid}), payload)
    }

    /// A second signature over the same payload bytes.
    pub fn countersign(&self, key: &PrivateKey) -> Self {
        Self::seal(key, header_for(key), self.payload.clone())
    }

    fn seal(key: &PrivateKey, header: Value, payload: Vec<u8>) -> Self {
        let mut jws = Self {
            protected: encode(json::canonical(&header)),
            header,
            payload,
            signature: Vec::new(),
        };
        jws.signature = key.sign(jws.signing_input().as_bytes());
        jws
    }

    /// Reads the compact or the flattened JSON form.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes.trim_ascii();
        if bytes.starts_with(b"{") {
            return Self::from_json(&json::parse(bytes)?);
        }
        let text = String::from_utf8_lossy(bytes);
        match text.splitn(4, '.').collect::<Vec<_>>()[..] {
            [protected, payload, signature] => {
                Self::from_parts(protected, decode("the payload", payload)?, signature)
            }
            _ => Err(Error::new("not a JWS: expected three parts joined by dots")),
        }
    }

    /// Reads a JWS embedded in JSON: a compact string or a flattened object.
    pub fn from_json(value: &Value) -> Result<Self, Error> {
        if let Some(compact) = value.as_str() {
            return Self::parse(compact.as_bytes());
        }
        let part = |name: &str| {
            value[name]
                .as_str()
                .ok_or_else(|| Error(format!("not a flattened JWS: it has no {name}")))
        };
        let payload = decode("the payload", part("payload")?)?;
        Self::from_parts(part("protected")?, payload, part("signature")?)
    }

    /// Reads `<protected>..<signature>` as a signature over this JWS's payload.
    pub fn attach(&self, detached: &str) -> Result<Self, Error> {
        let (protected, signature) =
            detached.split_once("..").ok_or_else(|| Error::new("not a detached JWS"))?;
        Self::from_parts(protected, self.payload.clone(), signature)
    }

    /// Each signature of a general JWS, over their one payload. There is at least one.
    pub fn from_general(value: &Value) -> Result<Vec<Self>, Error> {
        let signatures = value["signatures"].as_array().filter(|all| (1..=2).contains(&all.len()));
        let flatten = |signature: &Value| {
            Self::from_json(
                &json!({"payload": value["payload"], "protected": signature["protected"], "signature": signature["signature"]}),
            )
        };
        signatures
            .ok_or_else(|| Error::new("not a JWS with one or two signatures"))?
            .iter()
            .map(flatten)
            .collect()
    }

    /// Whether the header says that `key` signed it.
    pub fn names(&self, key: &PublicKey) -> bool {
        self.header["kid"] == key.thumbprint()
    }

    fn from_parts(protected: &str, payload: Vec<u8>, signature: &str) -> Result<Self, Error> {
        Ok(Self {
            header: json::parse(&decode("the header", protected)?)?,
            protected: protected.to_owned(),
            payload,
            signature: decode("the signature", signature)?,
        })
    }

    /// Checks the signature over the bytes as they were received.
    pub fn verify(&self, key: &PublicKey) -> Result<(), Error> {
        if let Some(crit) = self.header.get("crit") {
            return Err(Error(format!("unknown critical header {crit}")));
        }
        let alg = self.header["alg"].as_str().ok_or_else(|| Error::new("the header has no alg"))?;
        key.verify(alg, self.signing_input().as_bytes(), &self.signature)
    }

    /// The payload as JSON. It is only a claim until the signature has been verified.
    pub fn claims(&self) -> Result<Value, Error> {
        json::parse(&self.payload)
    }

    pub fn kid(&self) -> Option<&str> {
        self.header["kid"].as_str()
    }

    pub fn key_hint(&self) -> Option<PublicKey> {
        PublicKey::from_jwk(self.header.get("jwk")?).ok()
    }

    /// The digest of the payload bytes, by which ATN names an artifact.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.payload)
    }

    pub fn size(&self) -> usize {
        self.protected.len() + self.payload.len() + self.signature.len()
    }

    pub fn detached(&self) -> String {
        format!("{}..{}", self.protected, encode(&self.signature))
    }

    pub fn flattened(&self) -> Value {
        let mut flattened = self.signature_object();
        flattened["payload"] = encode(&self.payload).into();
        flattened
    }

    /// The general JSON form, holding this signature and a countersignature.
    pub fn general(&self, countersignature: &Self) -> Value {
        json!({
            "payload": encode(&self.payload),
            "signatures": [self.signature_object(), countersignature.signature_object()],
        })
    }

    fn signature_object(&self) -> Value {
        json!({"protected": self.protected, "signature": encode(&self.signature)})
    }

    // Decoding accepts one spelling only, so encoding again yields the received text.
    fn signing_input(&self) -> String {
        format!("{}.{}", self.protected, encode(&self.payload))
    }
}

impl FromStr for Jws {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text.as_bytes())
    }
}

/// The compact form.
impl fmt::Display for Jws {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}", self.signing_input(), encode(&self.signature))
    }
}

serde_as_text!(Jws);

fn header_for(key: &PrivateKey) -> Value {
    json!({"alg": key.public().algorithm(), "kid": key.public().thumbprint()})
}
