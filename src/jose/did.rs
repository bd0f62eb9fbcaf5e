//! DIDs that carry their own key: `did:key` and `did:jwk`.

use super::{Error, PublicKey, decode, json};

/// The multicodec prefix of an Ed25519 public key.
const ED25519: [u8; 2] = [0xed, 0x01];

pub fn of(key: &PublicKey) -> String {
    let bytes = [&ED25519[..], key.as_bytes()].concat();
    format!("did:key:z{}", bs58::encode(bytes).into_string())
}

pub fn resolve(did: &str) -> Result<PublicKey, Error> {
    if let Some(encoded) = did.strip_prefix("did:key:z") {
        // A fixed buffer bounds the work: base58 decoding is quadratic.
        let mut bytes = [0; 34];
        let length = bs58::decode(encoded).onto(&mut bytes);
        let [a, b, key @ ..] = bytes;
        if length != Ok(bytes.len()) || [a, b] != ED25519 {
            return Err(Error(format!("{did:?} does not hold an Ed25519 key")));
        }
        PublicKey::from_bytes(&key)
    } else if let Some(encoded) = did.strip_prefix("did:jwk:") {
        PublicKey::from_jwk(&json::parse(&decode("the did:jwk", encoded)?)?)
    } else {
        Err(Error(format!("{did:?} is neither did:key nor did:jwk")))
    }
}
