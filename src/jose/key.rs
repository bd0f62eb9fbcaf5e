//! Signing keys, as JWKs: Ed25519, P-256 and ML-DSA (RFC 9964).

use std::sync::Arc;

use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self, ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair,
    ParsedPublicKey, PqdsaKeyPair, PqdsaSigningAlgorithm, UnparsedPublicKey, VerificationAlgorithm,
};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Digest, Error, decode, encode, json, random};

vocabulary! {
    /// A key serves one algorithm, so a header cannot choose another.
    Algorithm {
        EdDsa = "EdDSA",
        Es256 = "ES256",
        MlDsa44 = "ML-DSA-44",
        MlDsa65 = "ML-DSA-65",
        MlDsa87 = "ML-DSA-87",
    }
}

impl Algorithm {
    /// How it signs and verifies, and the length of a public key.
    fn ml_dsa(
        self,
    ) -> Option<(&'static PqdsaSigningAlgorithm, &'static dyn VerificationAlgorithm, usize)> {
        match self {
            Self::MlDsa44 => Some((&signature::ML_DSA_44_SIGNING, &signature::ML_DSA_44, 1312)),
            Self::MlDsa65 => Some((&signature::ML_DSA_65_SIGNING, &signature::ML_DSA_65, 1952)),
            Self::MlDsa87 => Some((&signature::ML_DSA_87_SIGNING, &signature::ML_DSA_87, 2592)),
            Self::EdDsa | Self::Es256 => None,
        }
    }

    fn secret_member(self) -> &'static str {
        if self.ml_dsa().is_some() { "priv" } else { "d" }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct PublicKey {
    algorithm: Algorithm,
    /// For P-256, the uncompressed point.
    bytes: Arc<[u8]>,
}

/// Signatures that have verified, each named with its key and its input. A peer's artifacts come
/// again with every handshake.
static VERIFIED: [Mutex<Option<Digest>>; 256] = [const { Mutex::new(None) }; 256];

impl PublicKey {
    pub fn from_jwk(jwk: &Value) -> Result<Self, Error> {
        let text = |name| jwk[name].as_str().unwrap_or_default();
        match (text("kty"), text("crv"), text("alg").parse::<Algorithm>()) {
            ("OKP", "Ed25519", _) => Self::from_bytes(Algorithm::EdDsa, &member(jwk, "x")?),
            ("EC", "P-256", _) => {
                let (x, y) = (fixed(jwk, "x")?, fixed(jwk, "y")?);
                Self::from_bytes(Algorithm::Es256, &[&[4][..], &x, &y].concat())
            }
            ("AKP", _, Ok(algorithm)) if algorithm.ml_dsa().is_some() => {
                Self::from_bytes(algorithm, &member(jwk, "pub")?)
            }
            _ => Err(Error(format!(
                "only Ed25519, P-256 and ML-DSA keys are supported, and this one has kty {} and crv {}",
                jwk["kty"], jwk["crv"]
            ))),
        }
    }

    /// A P-256 point may be compressed.
    pub fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Result<Self, Error> {
        let bytes = match (algorithm.ml_dsa(), algorithm) {
            (Some((.., length)), _) => (bytes.len() == length).then(|| bytes.into()),
            (None, Algorithm::Es256) => ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, bytes)
                .ok()
                .and_then(|key| Some(key.as_der().ok()?.as_ref().last_chunk::<65>()?[..].into())),
            (None, _) => VerifyingKey::try_from(bytes).ok().map(|_| bytes.into()),
        };
        let bytes = bytes.ok_or_else(|| Error(format!("the key is not valid for {algorithm}")))?;
        Ok(Self { algorithm, bytes })
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn jwk(&self) -> Value {
        let bytes = &self.bytes;
        match self.algorithm {
            Algorithm::EdDsa => json!({"kty": "OKP", "crv": "Ed25519", "x": encode(bytes)}),
            Algorithm::Es256 => {
                json!({"kty": "EC", "crv": "P-256", "x": encode(&bytes[1..33]), "y": encode(&bytes[33..])})
            }
            algorithm => json!({"kty": "AKP", "alg": algorithm, "pub": encode(bytes)}),
        }
    }

    /// As in RFC 7638.
    pub fn thumbprint(&self) -> String {
        encode(Digest::of(json::canonical(&self.jwk())).as_bytes())
    }

    pub(super) fn verify(&self, alg: &str, input: &[u8], signature: &[u8]) -> Result<(), Error> {
        let algorithm = self.algorithm;
        if alg != algorithm.as_str() && (alg, algorithm) != ("Ed25519", Algorithm::EdDsa) {
            return Err(Error(format!("alg {alg:?} does not fit a key for {algorithm}")));
        }
        let name = Digest::of(
            [&Digest::of(&self.bytes).as_bytes()[..], Digest::of(input).as_bytes(), signature]
                .concat(),
        );
        let slot = &VERIFIED[usize::from(name.as_bytes()[0])];
        if *slot.lock() == Some(name) {
            return Ok(());
        }
        let check =
            |method| UnparsedPublicKey::new(method, &self.bytes).verify(input, signature).is_ok();
        let is_valid = match (algorithm.ml_dsa(), algorithm) {
            (Some((_, method, _)), _) => check(method),
            (None, Algorithm::Es256) => check(&ECDSA_P256_SHA256_FIXED),
            (None, _) => VerifyingKey::try_from(&*self.bytes)
                .and_then(|key| key.verify_strict(input, &Signature::from_slice(signature)?))
                .is_ok(),
        };
        is_valid
            .then(|| *slot.lock() = Some(name))
            .ok_or_else(|| Error::new("the signature does not verify"))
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

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub struct PrivateKey {
    public: PublicKey,
    secret: [u8; 32],
    pair: Arc<Pair>,
}

enum Pair {
    Ed25519(SigningKey),
    P256(EcdsaKeyPair),
    MlDsa(PqdsaKeyPair),
}

const WORKS: &str = "the library handles a key that it made or checked";

impl PrivateKey {
    pub fn generate() -> Self {
        Self::generate_for(Algorithm::EdDsa)
    }

    pub fn generate_for(algorithm: Algorithm) -> Self {
        if algorithm != Algorithm::Es256 {
            return Self::new(algorithm, random(), &[]).expect(WORKS);
        }
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).expect(WORKS);
        let secret =
            pair.private_key().as_be_bytes().expect(WORKS).as_ref().try_into().expect(WORKS);
        Self::new(algorithm, secret, pair.public_key().as_ref()).expect(WORKS)
    }

    /// Only P-256 needs to be told its `point`.
    fn new(algorithm: Algorithm, secret: [u8; 32], point: &[u8]) -> Option<Self> {
        let (bytes, pair) = match (algorithm.ml_dsa(), algorithm) {
            (Some((method, ..)), _) => {
                let pair = PqdsaKeyPair::from_seed(method, &secret).ok()?;
                (pair.public_key().as_ref().into(), Pair::MlDsa(pair))
            }
            (None, Algorithm::Es256) => {
                let method = &ECDSA_P256_SHA256_FIXED_SIGNING;
                (
                    point.into(),
                    Pair::P256(
                        EcdsaKeyPair::from_private_key_and_public_key(method, &secret, point)
                            .ok()?,
                    ),
                )
            }
            (None, _) => {
                let pair = SigningKey::from_bytes(&secret);
                (pair.verifying_key().as_bytes()[..].into(), Pair::Ed25519(pair))
            }
        };
        Some(Self { public: PublicKey { algorithm, bytes }, secret, pair: Arc::new(pair) })
    }

    pub fn from_jwk(jwk: &Value) -> Result<Self, Error> {
        let public = PublicKey::from_jwk(jwk)?;
        let name = public.algorithm.secret_member();
        (Self::new(public.algorithm, fixed(jwk, name)?, &public.bytes))
            .filter(|key| key.public == public)
            .ok_or_else(|| Error(format!("the JWK's public key does not belong to its {name}")))
    }

    /// Reads a P-256 key in DER, as PKCS#8 or SEC1.
    pub fn from_p256_der(der: &[u8]) -> Option<Self> {
        let pair =
            EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der).ok()?;
        let secret = pair.private_key().as_be_bytes().ok()?.as_ref().try_into().ok()?;
        Self::new(Algorithm::Es256, secret, pair.public_key().as_ref())
    }

    /// A secret for another purpose, from which this key cannot be found.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.secret), purpose.as_bytes());
        tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }

    pub fn private_jwk(&self) -> Value {
        let mut jwk = self.public.jwk();
        jwk[self.public.algorithm.secret_member()] = encode(self.secret).into();
        jwk
    }

    pub fn public(&self) -> PublicKey {
        self.public.clone()
    }

    pub(super) fn sign(&self, input: &[u8]) -> Vec<u8> {
        match &*self.pair {
            Pair::Ed25519(pair) => pair.sign(input).to_bytes().into(),
            Pair::P256(pair) => {
                pair.sign(&SystemRandom::new(), input).expect(WORKS).as_ref().into()
            }
            Pair::MlDsa(pair) => {
                let mut signature = vec![0; pair.algorithm().signature_len()];
                pair.sign(input, &mut signature).expect(WORKS);
                signature
            }
        }
    }
}

fn member(jwk: &Value, name: &str) -> Result<Vec<u8>, Error> {
    decode(name, jwk[name].as_str().ok_or_else(|| Error(format!("the JWK has no {name}")))?)
}

fn fixed(jwk: &Value, name: &str) -> Result<[u8; 32], Error> {
    member(jwk, name)?
        .try_into()
        .map_err(|_| Error(format!("the JWK's {name} is not 32 bytes long")))
}
