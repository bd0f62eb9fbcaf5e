//! Keys, JWS, canonical JSON and DIDs.

pub mod cose;
pub mod did;
mod digest;
mod embedded;
pub mod json;
mod jws;
mod key;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
pub use digest::Digest;
pub use embedded::Embedded;
pub use jws::Jws;
pub use key::{Algorithm, PrivateKey, PublicKey};

/// Why a key, a signature or a JSON text was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.0
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

fn decode(what: &str, text: &str) -> Result<Vec<u8>, Error> {
    BASE64_URL_SAFE_NO_PAD
        .decode(text)
        .map_err(|_| Error(format!("{what} is not unpadded base64url")))
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// 256 random bits as text, for nonces and session tokens.
pub fn random_text() -> String {
    encode(random::<32>())
}

#[cfg(test)]
mod tests;
