//! YAML in, with errors that give the line, the column and the nearest known key.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::atn::url::Destination;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SyntaxError(String);

pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, SyntaxError> {
    serde_saphyr::from_str(text).map_err(|error| {
        let error = error.without_snippet();
        let place =
            error.location().map(|at| format!("line {}, column {}", at.line(), at.column()));
        let line = error
            .location()
            .and_then(|at| text.lines().nth(usize::try_from(at.line()).ok()?.checked_sub(1)?));
        let problem = match error {
            serde_saphyr::Error::SerdeUnknownField { field, expected, .. } => {
                unknown_key(field, expected)
            }
            other => in_plain_words(other.to_string(), line),
        };
        SyntaxError(match place {
            Some(place) => format!("{place}: {}", problem.replace(&format!(" at {place}"), "")),
            None => problem,
        })
    })
}

/// What the parser says, and what a user would.
const PLAIN_WORDS: [(&str, &str); 9] = [
    ("cannot deserialize null", "the value is blank; give one, or remove the key"),
    ("multiple YAML documents", "a second YAML document starts here, where one is expected"),
    ("expected sequence start", "expected a list, such as [a, b]"),
    ("expected mapping start", "expected keys and values, such as {key: value}"),
    ("unknown anchor", "a value that starts with * needs quotes, as in \"*.example.com\""),
    ("tabs disallowed", "this line is indented with a tab; use spaces"),
    ("did not find expected key", "this line's indentation does not match the lines above it"),
    ("invalid boolean", "expected true or false"),
    ("invalid socket address", "expected an IP address and a port, such as 127.0.0.1:14001"),
];

/// The parser speaks of Rust's types and of its own options, and cannot see a space that only looks
/// like one.
pub fn in_plain_words(problem: String, line: Option<&str>) -> String {
    let repeated = problem.strip_prefix("duplicate mapping key: ");
    let mismatch =
        problem.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected "));
    if line.is_some_and(|line| line.contains('\u{a0}')) {
        "this line has a no-break space (U+00A0); type a plain one".into()
    } else if let Some((key, _)) = repeated.and_then(|rest| rest.rsplit_once(", set ")) {
        format!("duplicate key {key:?}; merge the two")
    } else if let Some((_, plain)) = PLAIN_WORDS.iter().find(|(said, _)| problem.contains(said)) {
        (*plain).into()
    } else if let Some((found, expected)) = mismatch {
        let found =
            if found == "sequence" { "a list" } else { found.trim_start_matches("string ") };
        format!("expected {expected}, not {found}")
    } else {
        problem.replace("invalid u32", "expected a whole number, without quotes")
    }
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    let distance = |name: &&&str| strsim::damerau_levenshtein(key, name);
    match known.iter().min_by_key(distance) {
        Some(nearest) if distance(&nearest) <= key.len() / 2 => {
            format!("unknown key {key:?}; the nearest known key is {nearest:?}")
        }
        Some(_) => format!(
            "unknown key {key:?}; check its indentation, for the keys here are {}",
            known.join(", ")
        ),
        None => format!("unknown key {key:?}"),
    }
}

/// A section that may be given once, or as a list.
#[derive(PartialEq)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("keys and values, or a list of such")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        Ok(Self(vec![T::deserialize(MapAccessDeserializer::new(map))?]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for OneOrMany<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("OneOrMany{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({"anyOf": [generator.subschema_for::<T>(), generator.subschema_for::<Vec<T>>()]})
    }
}

/// A list or a section whose entries have all been commented out is empty.
pub fn or_empty<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// A length of time: `90s`, `15m`, `24h`, `7d`, or a number of seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Span(pub Duration);

impl Span {
    /// Far enough to mean for ever, and near enough that no clock overflows.
    pub const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);
}

impl std::str::FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (text.parse().map(Duration::from_secs))
            .or_else(|_| humantime::parse_duration(text))
            .map(|duration| Self(duration.min(Self::LONGEST)))
            .map_err(|_| format!("{text:?} is not a duration such as 90s, 15m or 24h"))
    }
}

json_schema!(Span, {"type": ["string", "integer"]});

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A list entry that is a destination pattern alone, or a map with more to say.
pub struct Entry<T>(pub T);

impl<'de, T: Deserialize<'de> + From<Destination>> Deserialize<'de> for Entry<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EntryVisitor(PhantomData))
    }
}

impl<T: JsonSchema> JsonSchema for Entry<T> {
    fn schema_name() -> Cow<'static, str> {
        "Entry".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({"anyOf": [generator.subschema_for::<Destination>(), generator.subschema_for::<T>()]})
    }
}

struct EntryVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + From<Destination>> Visitor<'de> for EntryVisitor<T> {
    type Value = Entry<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a destination pattern, or a map with `to`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        let pattern: Destination = text.parse().map_err(E::custom)?;
        Ok(Entry(pattern.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Entry)
    }
}

/// Reads UTF-8, or the UTF-16 that some Windows tools write, without a byte-order mark.
pub fn decode(bytes: Vec<u8>, path: &Path) -> anyhow::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units)
            .with_context(|| format!("{} is not valid UTF-16", path.display()))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = valid.split(|&byte| byte == b'\n').count();
            anyhow!("{}: line {line} is not UTF-8; save the file as UTF-8", path.display())
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
