//! Reads and edits a request's JSON so that its server cannot read it otherwise.

use indexmap::IndexMap;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::jose::json::has_too_many_values;

/// For what others wrote and is only looked at, in which a member may come twice.
pub fn parse_leniently(bytes: &[u8]) -> Option<Value> {
    (!has_too_many_values(bytes)).then(|| serde_json::from_slice(bytes).ok())?
}

/// A member name without case or underscores. Go servers ignore case and Google's accept
/// `snake_case` and `camelCase` alike, so names with one skeleton may be one member to them.
pub fn skeleton(name: &str) -> String {
    if name.is_ascii() {
        return name.chars().filter(|&c| c != '_').map(|c| c.to_ascii_lowercase()).collect();
    }
    let folded = name.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
    folded.filter(|&c| c != '_').collect()
}

/// Whether two names have one skeleton.
pub fn is_alike(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        name.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase())
    }
    // Most names differ in their first letter.
    if let (Some(first), Some(other)) = (one.bytes().next(), other.bytes().next())
        && first.is_ascii_alphabetic()
        && other.is_ascii_alphabetic()
        && !first.eq_ignore_ascii_case(&other)
    {
        return false;
    }
    match one.is_ascii() && other.is_ascii() {
        true => letters(one).eq(letters(other)),
        false => skeleton(one) == skeleton(other),
    }
}

/// An object's members by the skeletons of their names, without those that are `null`.
pub fn members(value: &Value) -> impl Iterator<Item = (String, &Value)> {
    let all = value.as_object().into_iter().flatten();
    all.filter(|(_, inner)| !inner.is_null()).map(|(name, inner)| (skeleton(name), inner))
}

/// The first member that a server could take for `wanted`, or `null`.
pub fn member<'a>(value: &'a Value, wanted: &str) -> &'a Value {
    let mut all = value.as_object().into_iter().flatten();
    let found = all.find(|(name, inner)| !inner.is_null() && is_alike(name, wanted));
    found.map_or(&Value::Null, |(_, inner)| inner)
}

/// A list's items. Google's APIs take a lone value for a list of one.
pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    let list = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    list.iter().filter(|item| !item.is_null())
}

/// A JSON object, and the path that led to it.
pub struct Object<'a> {
    value: &'a Value,
    path: Vec<&'a str>,
}

impl<'a> Object<'a> {
    pub fn root(value: &'a Value) -> Self {
        let path = Vec::new();
        Self { value, path }
    }

    /// The member with one of these spellings. Any other spelling, or two at once, is an error.
    fn find(&self, names: &[&'a str]) -> Result<Option<(&'a str, &'a Value)>, String> {
        let members = self.value.as_object().into_iter().flatten();
        let mut alike = members.filter(|(name, _)| is_alike(name, names[0]));
        match (alike.next(), alike.next()) {
            (None, _) => Ok(None),
            (Some((name, value)), None) if names.contains(&name.as_str()) => {
                Ok(Some((name, value)))
            }
            _ => Err(format!("{} is misspelled or given twice", names[0])),
        }
    }

    /// The member's value, or `null`.
    pub fn get(&self, names: &[&'a str]) -> Result<&'a Value, String> {
        Ok(self.find(names)?.map_or(&Value::Null, |(_, value)| value))
    }

    /// Where the member is, or where it would go.
    pub fn path_to(&self, names: &[&'a str]) -> Result<Vec<&'a str>, String> {
        let name = self.find(names)?.map_or(names[0], |(name, _)| name);
        Ok([&self.path[..], &[name]].concat())
    }

    /// A nested object, which is empty if the member is missing.
    pub fn child(&self, names: &[&'a str]) -> Result<Self, String> {
        let (value, path) = (self.get(names)?, self.path_to(names)?);
        if !value.is_null() && !value.is_object() {
            return Err(format!("{} is not an object", names[0]));
        }
        Ok(Self { value, path })
    }

    /// A count above zero. Zero and below mean "no limit" to some servers, and read as absent.
    pub fn count(&self, names: &[&'a str]) -> Result<Option<u64>, String> {
        match self.get(names)? {
            Value::Null => Ok(None),
            value => match value.as_f64().filter(|number| number.fract() == 0.0) {
                Some(number) => Ok(Some(number as u64).filter(|&count| count > 0)),
                None => Err(format!("{} is not a whole number", names[0])),
            },
        }
    }

    /// A string that is not empty. Protobuf's JSON writes an absent one as empty.
    pub fn text(&self, names: &[&'a str]) -> Result<Option<&'a str>, String> {
        match self.get(names)? {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text.as_str()).filter(|text| !text.is_empty())),
            _ => Err(format!("{} is not a string", names[0])),
        }
    }

    pub fn flag(&self, names: &[&'a str]) -> Result<bool, String> {
        match self.get(names)? {
            Value::Null => Ok(false),
            Value::Bool(flag) => Ok(*flag),
            _ => Err(format!("{} is not true or false", names[0])),
        }
    }
}

/// Sets one member. Every other value keeps its bytes and its place.
pub fn set(json: &str, path: &[String], value: &str) -> serde_json::Result<String> {
    let Some((name, below)) = path.split_first() else {
        return Ok(value.to_owned());
    };
    let members: Option<IndexMap<String, &RawValue>> = serde_json::from_str(json)?;
    let mut members = members.unwrap_or_default();
    let inner = members.get(name).map_or("null", |raw| raw.get());
    let inner = RawValue::from_string(set(inner, below, value)?)?;
    members.insert(name.clone(), &inner);
    let mut text = Vec::with_capacity(json.len() + name.len() + inner.get().len() + 8);
    serde_json::to_writer(&mut text, &members)?;
    String::from_utf8(text).map_err(serde::de::Error::custom)
}
