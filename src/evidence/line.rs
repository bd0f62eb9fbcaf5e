//! The audit log's format. Each line is a JSON object that holds the digest of the one before.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::atn::Time;
use crate::jose::{Digest, Jws, PrivateKey};

pub const FORMAT_VERSION: u64 = 1;
pub const CHECKPOINT_VERSION: &str = "atn-gate-checkpoint-1";

/// The members that every line has.
#[derive(Deserialize)]
pub struct Envelope {
    pub v: u64,
    pub seq: u64,
    /// `None` on the very first line.
    pub prev: Option<Digest>,
    pub time: Time,
    #[serde(rename = "type")]
    pub kind: String,
}

/// The end of a chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub seq: u64,
    pub digest: Option<Digest>,
}

impl Head {
    /// The head of a chain whose last line is `line`, which comes without its newline.
    pub fn after(line: &[u8]) -> Result<Self, String> {
        let envelope: Envelope = serde_json::from_slice(line).map_err(|error| error.to_string())?;
        if envelope.v != FORMAT_VERSION {
            return Err(format!(
                "it has format version {}, and this atn-gate reads {FORMAT_VERSION}",
                envelope.v
            ));
        }
        Ok(Self { seq: envelope.seq, digest: Some(Digest::of(line)) })
    }

    /// Adds a line to `out`, and returns it as a value. Members that are `null` are left out.
    pub fn append(&mut self, out: &mut Vec<u8>, time: Time, kind: &str, fields: Value) -> Value {
        self.seq += 1;
        let mut line = Map::new();
        let envelope = [
            ("v", json!(FORMAT_VERSION)),
            ("seq", json!(self.seq)),
            ("prev", json!(self.digest)),
            ("time", json!(time)),
            ("type", json!(kind)),
        ];
        line.extend(envelope.map(|(name, value)| (name.to_owned(), value)));
        if let Value::Object(fields) = fields {
            line.extend(fields.into_iter().filter(|(_, value)| !value.is_null()));
        }
        let line = Value::Object(line);
        let text = line.to_string();
        self.digest = Some(Digest::of(&text));
        out.extend_from_slice(text.as_bytes());
        out.push(b'\n');
        line
    }

    /// A signed statement that the chain ran as far as this.
    pub fn checkpoint(&self, key: &PrivateKey, time: Time) -> Jws {
        Jws::sign(
            key,
            &json!({"v": CHECKPOINT_VERSION, "seq": self.seq, "head": self.digest, "time": time}),
        )
    }
}
