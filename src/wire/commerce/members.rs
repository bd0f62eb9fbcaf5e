//! Reads and combines the members of a message.

use serde_json::Value;

use super::Violation;
use crate::atn::Time;
use crate::wire::object::Object;

/// The largest whole number that canonical JSON, and so a signature, holds exactly.
pub const MAX_EXACT: u64 = (1 << 53) - 1;

pub fn pick(object: &Value, names: &[&str]) -> Value {
    names.iter().map(|&name| (name, object[name].clone())).collect()
}

pub fn merge(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more);
    }
    object
}

/// The outermost objects that are `wanted`, wherever they stand.
pub(super) fn gather<'a>(value: &'a Value, wanted: &dyn Fn(&Value) -> bool) -> Vec<&'a Value> {
    match value {
        Value::Object(_) if wanted(value) => vec![value],
        Value::Object(members) => {
            members.values().flat_map(|member| gather(member, wanted)).collect()
        }
        Value::Array(items) => items.iter().flat_map(|item| gather(item, wanted)).collect(),
        _ => Vec::new(),
    }
}

/// A member that must be text. A server that ignores case must not find a second one.
pub(super) fn text<'a>(object: &'a Value, name: &'static str) -> Result<&'a str, Violation> {
    let found = Object::root(object).text(&[name]).map_err(Violation::invalid)?;
    found.ok_or_else(|| Violation::invalid(format!("{name} is missing")))
}

pub(super) fn number(object: &Value, name: &str) -> Result<u64, Violation> {
    object[name].as_u64().ok_or_else(|| Violation::invalid(format!("{name} is not a whole number")))
}

pub(super) fn time(object: &Value, name: &'static str) -> Result<Time, Violation> {
    text(object, name)?.parse().map_err(|why| Violation::invalid(format!("{name}: {why}")))
}
