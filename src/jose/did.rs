//! `did:key` and `did:jwk`, which hold their keys, and `did:web`, whose document does.

use serde_json::Value;

use super::{Algorithm, Error, PublicKey, decode, encode, json};

/// Multicodec prefixes.
const ED25519: [u8; 2] = [0xed, 0x01];
const P256: [u8; 2] = [0x80, 0x24];

pub fn of(key: &PublicKey) -> String {
    let point = key.as_bytes();
    let bytes = match key.algorithm() {
        Algorithm::EdDsa => [&ED25519[..], point].concat(),
        Algorithm::Es256 => [&P256[..], &[2 + point[64] % 2], &point[1..33]].concat(),
        _ => return format!("did:jwk:{}", encode(json::canonical(&key.jwk()))),
    };
    format!("did:key:z{}", bs58::encode(bytes).into_string())
}

/// The key in a `did:key` or a `did:jwk`.
pub fn resolve(did: &str) -> Result<PublicKey, Error> {
    if let Some(encoded) = did.strip_prefix("did:key:") {
        multikey(encoded).ok_or_else(|| Error(format!("{did:?} holds no Ed25519 or P-256 key")))
    } else if let Some(encoded) = did.strip_prefix("did:jwk:") {
        PublicKey::from_jwk(&json::parse(&decode("the did:jwk", encoded)?)?)
    } else {
        Err(Error(format!("{did:?} is not a did:key, did:jwk or did:web")))
    }
}

fn multikey(text: &str) -> Option<PublicKey> {
    // Decoding takes quadratic time, which a buffer of fixed size bounds.
    let mut bytes = [0; 35];
    let length = bs58::decode(text.strip_prefix('z')?).onto(&mut bytes).ok()?;
    match bytes[..length].split_first_chunk()? {
        (&ED25519, key) => PublicKey::from_bytes(Algorithm::EdDsa, key).ok(),
        (&P256, key) => PublicKey::from_bytes(Algorithm::Es256, key).ok(),
        _ => None,
    }
}

/// Whether two DIDs are one, or hold one key.
pub fn same(a: &str, b: &str) -> bool {
    a == b || resolve(a).is_ok_and(|key| resolve(b) == Ok(key))
}

pub fn check(did: &str) -> Result<(), Error> {
    if web_url(did).is_some() { Ok(()) } else { resolve(did).map(drop) }
}

/// Where the document of a `did:web` is.
pub fn web_url(did: &str) -> Option<String> {
    let name = did.strip_prefix("did:web:")?;
    let is_plain = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._%".contains(&byte))
    };
    let (host, path) = name.split_once(':').unwrap_or((name, ".well-known"));
    let host = host.replace("%3A", ":").replace("%3a", ":");
    name.split(':')
        .all(is_plain)
        .then(|| format!("https://{host}/{}/did.json", path.replace(':', "/")))
}

pub fn without_fragment(id: &str) -> &str {
    id.split_once('#').map_or(id, |(did, _)| did)
}

/// One key of a DID.
#[derive(Clone)]
pub struct Method {
    /// `None` for the only key of a DID that holds it.
    pub id: Option<String>,
    pub key: PublicKey,
}

impl Method {
    pub fn is_named(&self, id: &str) -> bool {
        self.id.as_ref().is_none_or(|named| named == id)
    }
}

/// What a key is to be used for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purposes {
    Delegating,
    Signing,
}

/// The keys that a DID document lists for a purpose.
pub fn methods(did: &str, document: &Value, purposes: Purposes) -> Result<Vec<Method>, Error> {
    const MOST_KEYS: usize = 16;
    if document["id"] != did {
        return Err(Error(format!("the document's id is {}", document["id"])));
    }
    let list = |name| document[name].as_array().map_or(&[][..], Vec::as_slice);
    let absolute =
        |id: &Value| id.as_str().map(|id| format!("{did}{}", id.strip_prefix(did).unwrap_or(id)));
    let method_of = |entry| match absolute(entry) {
        Some(id) => list("verificationMethod")
            .iter()
            .find(|method| absolute(&method["id"]).as_ref() == Some(&id)),
        None => Some(entry),
    };
    // A document that gives its keys purposes has said which of them may sign a link.
    let all = [
        "capabilityDelegation",
        "assertionMethod",
        "authentication",
        "keyAgreement",
        "capabilityInvocation",
    ];
    let lists = match purposes {
        Purposes::Signing => &all[1..3],
        Purposes::Delegating if all.iter().any(|name| document.get(name).is_some()) => &all[..2],
        Purposes::Delegating => &["verificationMethod"],
    };
    let read = |method: &Value| {
        let jwk = PublicKey::from_jwk(&method["publicKeyJwk"]).ok();
        let key = jwk.or_else(|| multikey(method["publicKeyMultibase"].as_str()?))?;
        Some(Method { id: Some(absolute(&method["id"]).unwrap_or_default()), key })
    };
    let entries = lists.iter().flat_map(|name| list(name).iter().take(MOST_KEYS));
    Ok(entries.filter_map(method_of).filter_map(read).collect())
}
