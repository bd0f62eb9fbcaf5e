//! Adds a trust entry to a policy's text, leaving its comments and layout as they are.

use serde_json::{Value, json};

/// The edited text. `None` unless it reads as exactly the old policy with the entry added.
pub fn add_trust(text: &str, entry: &Value) -> Option<String> {
    let mut expected: Value = serde_saphyr::from_str(text).ok()?;
    let list = expected.as_object_mut()?.entry("trust").or_insert(Value::Null);
    let mut entries = list.as_array().cloned().unwrap_or_default();
    // The first entry for an origin wins, so an exact one goes before any wildcard.
    entries.insert(0, entry.clone());
    *list = json!(entries);

    if serde_json::from_str::<Value>(text).is_ok() {
        return Some(format!("{expected:#}\n"));
    }
    let edited = insert(text, &flow(entry)?);
    (serde_saphyr::from_str::<Value>(&edited).ok()? == expected).then_some(edited)
}

fn flow(entry: &Value) -> Option<String> {
    let members: Vec<_> =
        entry.as_object()?.iter().map(|(name, value)| format!("{name}: {value}")).collect();
    Some(format!("{{{}}}", members.join(", ")))
}

fn insert(text: &str, entry: &str) -> String {
    let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
    let is_content =
        |line: &&String| !line.trim().is_empty() && !line.trim_start().starts_with('#');
    match lines.iter().position(|line| line.starts_with("trust:")) {
        None => lines.extend(["trust:".into(), format!("  - {entry}")]),
        Some(at) if lines[at]["trust:".len()..].trim_start().starts_with('[') => {
            let is_empty = lines[at]
                .split_once('[')
                .is_some_and(|(_, rest)| rest.trim_start().starts_with(']'));
            lines[at] = lines[at].replacen(
                '[',
                &format!("[{entry}{}", if is_empty { "" } else { ", " }),
                1,
            );
        }
        Some(at) => {
            let first_item = lines[at + 1..]
                .iter()
                .find(is_content)
                .filter(|line| line.trim_start().starts_with('-'));
            let indent = first_item.map_or(2, |line| line.len() - line.trim_start().len());
            lines.insert(at + 1, format!("{}- {entry}", " ".repeat(indent)));
        }
    }
    lines.join(newline) + newline
}
