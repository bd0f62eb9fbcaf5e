//! SHA-256 digests in ATN's `sha256:<hex>` spelling.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest as _, Sha256};

use super::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// Of a value's JSON, which is never held whole.
    pub fn of_json(value: &impl serde::Serialize) -> Self {
        struct Hashing(Sha256);

        impl std::io::Write for Hashing {
            fn write(&mut self, piece: &[u8]) -> std::io::Result<usize> {
                self.0.update(piece);
                Ok(piece.len())
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }

        let mut hashing = Hashing(Sha256::new());
        serde_json::to_writer(&mut hashing, value).expect("its keys are strings");
        Self(hashing.0.finalize().into())
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn hex(&self) -> String {
        hex::encode(self.0)
    }
}

impl FromStr for Digest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 32];
        text.strip_prefix("sha256:")
            .and_then(|digits| hex::decode_to_slice(digits, &mut bytes).ok())
            .ok_or_else(|| Error(format!("{text:?} is not sha256: and 64 hex digits")))?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str("sha256:")?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

serde_as_text!(Digest);
