//! Signatures that stand inside the JSON object that they sign, as in Concordia and OAP.

use base64::prelude::*;
use serde_json::{Value, json};

use super::{Algorithm, Digest, Error, PrivateKey, PublicKey, json};

/// Half the order of P-256.
const HALF_ORDER: &str = "7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8";

/// A signature over the RFC 8785 form of an object without the member that holds it.
#[derive(Clone, Debug)]
pub struct Embedded {
    input: Vec<u8>,
    signature: Vec<u8>,
    /// Without one, it is the key's.
    alg: Option<String>,
}

impl Embedded {
    /// Reads `signature: {alg, value}`. An ES256 value is in DER.
    pub fn labelled(object: &Value) -> Result<Self, Error> {
        let signature = &object["signature"];
        let alg = signature["alg"].as_str().ok_or_else(|| Error::new("it has no signature.alg"))?;
        let mut signed = Self::bare(object, "signature", &signature["value"])?;
        if alg == Algorithm::Es256.as_str() {
            signed.signature = from_der(&signed.signature)
                .ok_or_else(|| Error::new("an ES256 signature is in DER, with a low S"))?;
        }
        Ok(Self { alg: Some(alg.into()), ..signed })
    }

    /// Reads `value`, in base64 of either alphabet, as a signature over `object` less `member`.
    pub fn bare(object: &Value, member: &str, value: &Value) -> Result<Self, Error> {
        let text = value.as_str().ok_or_else(|| Error::new("it is not signed"))?;
        let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
        let signature = BASE64_URL_SAFE_NO_PAD.decode(text);
        Ok(Self {
            signature: signature.map_err(|_| Error::new("its signature is not base64"))?,
            input: json::canonical(&json::without(object, &[member])),
            alg: None,
        })
    }

    /// Adds `signature: {alg, value}` to an object. Concordia's SDK needs the padding.
    pub fn sign(key: &PrivateKey, object: &mut Value) -> Result<(), Error> {
        if key.public().algorithm() != Algorithm::EdDsa {
            return Err(Error::new("Concordia takes only Ed25519 keys"));
        }
        let value = BASE64_URL_SAFE.encode(key.sign(&json::canonical(object)));
        object["signature"] = json!({"alg": "Ed25519", "value": value});
        Ok(())
    }

    pub fn verify(&self, key: &PublicKey) -> Result<(), Error> {
        let alg = self.alg.as_deref().unwrap_or(key.algorithm().as_str());
        key.verify(alg, &self.input, &self.signature)
    }

    /// Names what was signed, however the signature is spelled.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.input)
    }
}

/// From a sequence of two integers to the same two in 32 bytes each.
fn from_der(der: &[u8]) -> Option<Vec<u8>> {
    let [0x30, length, rest @ ..] = der else { return None };
    let (mut rest, mut fixed) = ((usize::from(*length) == rest.len()).then_some(rest)?, Vec::new());
    while let [0x02, length, after @ ..] = rest {
        let (number, after) = after.split_at_checked((*length).into())?;
        let number = number.strip_prefix(&[0]).unwrap_or(number);
        fixed.extend(std::iter::repeat_n(0, 32usize.checked_sub(number.len())?));
        fixed.extend(number);
        rest = after;
    }
    let is_low = fixed.len() == 64 && hex::encode(&fixed[32..]).as_str() <= HALF_ORDER;
    (rest.is_empty() && is_low).then_some(fixed)
}
