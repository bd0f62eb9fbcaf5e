//! JSON that every reader reads alike: no duplicate members in, RFC 8785 out.

use std::fmt;

use serde::de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use super::Error;

/// A value takes some fifty times the room of its shortest spelling, `0,`.
const MAX_VALUES: usize = 500_000;

/// Parses JSON and refuses an object that has a member twice.
pub fn parse(bytes: &[u8]) -> Result<Value, Error> {
    if has_too_many_values(bytes) {
        return Err(Error(format!("the JSON has over {MAX_VALUES} values")));
    }
    serde_json::from_slice::<Strict>(bytes)
        .map(|strict| strict.0)
        .map_err(|error| Error(format!("invalid JSON: {error}")))
}

pub fn has_too_many_values(bytes: &[u8]) -> bool {
    bytes.len() > MAX_VALUES && count_values(bytes) > MAX_VALUES
}

pub fn member<T: DeserializeOwned>(object: &Value, name: &str) -> Result<T, Error> {
    T::deserialize(&object[name]).map_err(|error| Error(format!("{name}: {error}")))
}

/// Reads a typed view of a JSON object. An error names the member at fault.
pub fn read<T: DeserializeOwned>(value: &Value) -> Result<T, Error> {
    if !value.is_object() {
        return Err(Error::new("expected a JSON object"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| Error(error.to_string()))
}

/// The RFC 8785 form of a value.
pub fn canonical(value: &impl Serialize) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("keys are strings and numbers are finite")
}

/// An object less some of its members.
pub fn without(object: &Value, names: &[&str]) -> Value {
    let members = object.as_object().into_iter().flatten();
    members
        .filter(|(name, _)| !names.contains(&name.as_str()))
        .map(|(name, value)| (name, value.clone()))
        .collect()
}

/// Whether two values mean the same, however their numbers are spelled.
pub fn same(a: &Value, b: &Value) -> bool {
    canonical(a) == canonical(b)
}

/// About the most memory that [`parse`] takes for this text.
pub fn room_to_parse(json: &[u8]) -> usize {
    const PER_VALUE: usize = 128;
    // Counting the commas in strings too is far quicker, and nearly always says enough.
    let at_most = memchr::memchr3_iter(b',', b'[', b'{', json).count();
    let values = if at_most * PER_VALUE <= json.len() / 4 { at_most } else { count_values(json) };
    json.len() + values.min(MAX_VALUES) * PER_VALUE
}

fn count_values(mut json: &[u8]) -> usize {
    let mut count = 0;
    while let [byte, rest @ ..] = json {
        count += usize::from(matches!(byte, b',' | b'[' | b'{'));
        json = if *byte == b'"' { after_string(rest) } else { rest };
    }
    count
}

/// What follows the closing quotation mark. Most of a large text is in its strings.
fn after_string(mut text: &[u8]) -> &[u8] {
    while let Some(at) = memchr::memchr2(b'"', b'\\', text) {
        if text[at] == b'"' {
            return &text[at + 1..];
        }
        text = text.get(at + 2..).unwrap_or_default();
    }
    &[]
}

struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StrictVisitor).map(Self)
    }
}

struct StrictVisitor;

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(Strict(item)) = seq.next_element()? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some(name) = map.next_key::<String>()? {
            if members.contains_key(&name) {
                return Err(de::Error::custom(format!("duplicate member {name:?}")));
            }
            let Strict(value) = map.next_value()?;
            members.insert(name, value);
        }
        Ok(members.into())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_stands_outside_strings_is_counted() {
        for (json, count) in [
            (r#"{"a": [1, 2]}"#, 3),
            (r#"["a,[{", "b"]"#, 2),
            (r#"["a\",", "\\", 1]"#, 3),
            (r#"["unclosed,\"#, 1),
        ] {
            assert_eq!(super::count_values(json.as_bytes()), count, "{json}");
        }
    }
}
