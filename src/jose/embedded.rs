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
            signed.signature = (from_der(&signed.signature))
                .filter(|fixed| hex::encode(&fixed[32..]).as_str() <= HALF_ORDER)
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

    /// The same, where an ES256 signature may be in DER.
    pub fn bare_or_der(object: &Value, member: &str) -> Result<Self, Error> {
        let signed = Self::bare(object, member, &object[member])?;
        Ok(Self { signature: from_der(&signed.signature).unwrap_or(signed.signature), ..signed })
    }

    /// What [`Self::bare`] reads, in unpadded base64url.
    pub fn bare_value(key: &PrivateKey, object: &Value) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(key.sign(&json::canonical(object)))
    }

    /// The same, with ES256 in DER.
    pub fn der_value(key: &PrivateKey, object: &Value) -> String {
        let (signature, algorithm) = (key.sign(&json::canonical(object)), key.public().algorithm());
        BASE64_URL_SAFE_NO_PAD.encode(if algorithm == Algorithm::Es256 {
            to_der(&signature)
        } else {
            signature
        })
    }

    /// A signature as Concordia spells it. Its SDK needs the padding.
    pub fn padded_value(key: &PrivateKey, object: &Value) -> Result<String, Error> {
        match key.public().algorithm() {
            Algorithm::EdDsa => Ok(BASE64_URL_SAFE.encode(key.sign(&json::canonical(object)))),
            _ => Err(Error::new("Concordia takes only Ed25519 keys")),
        }
    }

    /// Adds `signature: {alg, value}` to an object.
    pub fn sign(key: &PrivateKey, object: &mut Value) -> Result<(), Error> {
        let value = Self::padded_value(key, object)?;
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
    (rest.is_empty() && fixed.len() == 64).then_some(fixed)
}

fn to_der(fixed: &[u8]) -> Vec<u8> {
    let integer = |half: &[u8]| {
        let digits = &half[half.iter().position(|byte| *byte != 0).unwrap_or(half.len() - 1)..];
        let sign = &[0][..usize::from(digits[0] >= 0x80)];
        [&[0x02, (sign.len() + digits.len()) as u8], sign, digits].concat()
    };
    let both: Vec<_> = fixed.chunks(32).flat_map(integer).collect();
    [vec![0x30, both.len() as u8], both].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn der_keeps_leading_zeros_and_high_bits() {
        for (first, second) in [(0, 0), (0, 0x80), (1, 1), (0x7f, 0), (0x80, 0), (0xff, 0xff)] {
            let fixed = [&[first, second][..], &[7; 30]].concat().repeat(2);
            assert_eq!(from_der(&to_der(&fixed)), Some(fixed));
        }
    }
}
