//! Reaching into an object of unknown shape. As in Kubernetes, a null is a missing field.

use serde_json::{Map, Value, json};

use super::{Error, Result};

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn name(object: &Value) -> &str {
    object["name"].as_str().unwrap_or_default()
}

/// The object under `key`, which is made if it is missing.
pub fn object<'a>(parent: &'a mut Value, key: &str) -> Result<&'a mut Value> {
    Some(field(parent, key, json!({}))?)
        .filter(|value| value.is_object())
        .ok_or_else(|| Error::Malformed(format!("{key} is not an object")))
}

/// The list under `key`, which is made if it is missing.
pub fn list<'a>(parent: &'a mut Value, key: &str) -> Result<&'a mut Vec<Value>> {
    field(parent, key, json!([]))?
        .as_array_mut()
        .ok_or_else(|| Error::Malformed(format!("{key} is not a list")))
}

/// The objects in the list under `key`, if there is one.
pub fn members<'a>(
    parent: &'a mut Value,
    key: &str,
) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    let list = parent.get_mut(key).and_then(Value::as_array_mut);
    list.into_iter().flatten().filter(|member| member.is_object())
}

fn field<'a>(parent: &'a mut Value, key: &str, empty: Value) -> Result<&'a mut Value> {
    let fields: &mut Map<_, _> = parent
        .as_object_mut()
        .ok_or_else(|| Error::Malformed(format!("what should hold {key} is not an object")))?;
    let value = fields.entry(key).or_insert(Value::Null);
    if value.is_null() {
        *value = empty;
    }
    Ok(value)
}
