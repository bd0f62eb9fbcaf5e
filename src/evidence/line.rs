//! The audit log's format. Each line is a JSON object that holds the digest of the one before.

use std::io::Write;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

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

/// A line's own members, as a JSON object.
pub struct Fields(Vec<u8>);

impl Fields {
    pub fn of(object: &impl Serialize) -> Self {
        let mut text = Vec::with_capacity(512);
        serde_json::to_writer(&mut text, object).expect("an entry's keys are strings");
        Self(text)
    }

    pub fn to_value(&self) -> Value {
        serde_json::from_slice(&self.0).unwrap_or_default()
    }
}

/// Members that are `null` are left out.
impl From<Value> for Fields {
    fn from(mut object: Value) -> Self {
        object
            .as_object_mut()
            .into_iter()
            .for_each(|members| members.retain(|_, member| !member.is_null()));
        Self::of(&object)
    }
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

    /// Adds a line to `out`, and returns it without its newline.
    pub fn append<'a>(
        &mut self,
        out: &'a mut Vec<u8>,
        time: Time,
        kind: &str,
        fields: &Fields,
    ) -> &'a [u8] {
        self.seq += 1;
        let start = out.len();
        let _ = write!(out, r#"{{"v":{FORMAT_VERSION},"seq":{},"#, self.seq);
        if let Some(prev) = self.digest {
            let _ = write!(out, r#""prev":"{prev}","#);
        } else {
            out.extend_from_slice(br#""prev":null,"#);
        }
        let _ = write!(out, r#""time":"{time}","type":"{kind}""#);
        if fields.0 != b"{}" {
            out.push(b',');
        }
        out.extend_from_slice(&fields.0[1..]);
        self.digest = Some(Digest::of(&out[start..]));
        out.push(b'\n');
        &out[start..out.len() - 1]
    }

    /// A signed statement that the chain ran as far as this.
    pub fn checkpoint(&self, key: &PrivateKey, time: Time) -> Jws {
        Jws::sign(
            key,
            &json!({"v": CHECKPOINT_VERSION, "seq": self.seq, "head": self.digest, "time": time}),
        )
    }
}
