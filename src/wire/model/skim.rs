//! Reads from a whole reply only the members that say what it cost. The rest may be large.

use std::fmt;

use serde::Deserializer;
use serde::de::{Deserialize, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// Kept whole.
const COUNTS: [&str; 4] = ["usage", "usageMetadata", "x_groq", "statistics"];

/// Kept, and skimmed in turn.
const WANTED: [&str; 26] = [
    "candidates",
    "choices",
    "done_reason",
    "embeddings",
    "eval_count",
    "finishReason",
    "finish_reason",
    "groundingMetadata",
    "id",
    "incomplete_details",
    "input_tokens",
    "model",
    "modelVersion",
    "output",
    "predictions",
    "prompt_eval_count",
    "reason",
    "response",
    "serviceTier",
    "service_tier",
    "status",
    "stopReason",
    "stop_reason",
    "totalTokens",
    "type",
    "webSearchQueries",
];

pub struct Skimmed(pub Value);

impl<'de> Deserialize<'de> for Skimmed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Skimmer).map(Self)
    }
}

struct Skimmer;

macro_rules! keep {
    ($($visit:ident: $type:ty),+) => {$(
        fn $visit<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )+};
}

impl<'de> Visitor<'de> for Skimmer {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("JSON")
    }

    keep!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut kept = Vec::new();
        while let Some(Skimmed(item)) = items.next_element()? {
            // A list of numbers is an embedding.
            if item.is_object() || item.is_string() {
                kept.push(item);
            }
        }
        Ok(kept.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let mut kept = Map::new();
        while let Some(name) = members.next_key::<String>()? {
            if COUNTS.contains(&&*name) {
                kept.insert(name, members.next_value()?);
            } else if WANTED.contains(&&*name) {
                kept.insert(name, members.next_value::<Skimmed>()?.0);
            } else {
                members.next_value::<IgnoredAny>()?;
            }
        }
        Ok(kept.into())
    }
}
