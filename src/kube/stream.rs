//! A file of manifests, cut into documents so that those we do not change keep every byte.

use serde_json::Value;

use super::{Error, Result};

pub struct Document<'a> {
    pub text: &'a str,
    pub value: Value,
    is_json: bool,
}

/// The documents' texts add up to `text`.
pub fn split(text: &str) -> Result<Vec<Document<'_>>> {
    if let Some(documents) = split_json(text) {
        return Ok(documents);
    }
    // YAML forbids a marker at the start of a line even inside a scalar.
    let (mut starts, mut offset) = (vec![(0, 1)], 0);
    for (index, line) in text.split_inclusive('\n').enumerate() {
        if offset > 0 && after_marker(line).is_some() {
            starts.push((offset, index + 1));
        }
        offset += line.len();
    }
    let ends = starts.iter().skip(1).map(|&(start, _)| start).chain([text.len()]);
    let read = |(&(start, line), end)| {
        let text = &text[start..end];
        let value = parse_yaml(text).map_err(|error| {
            let problem = crate::policy::in_plain_words(error.without_snippet().to_string(), None);
            Error::Malformed(format!("in the document that starts on line {line}: {problem}"))
        })?;
        Ok(Document { text, value, is_json: false })
    };
    starts.iter().zip(ends).map(read).collect()
}

/// kubectl takes JSON objects one after another.
fn split_json(text: &str) -> Option<Vec<Document<'_>>> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<Value>();
    let (mut documents, mut start) = (Vec::new(), 0);
    while let Some(value) = values.next() {
        let end = text.len() - text[values.byte_offset()..].trim_ascii_start().len();
        documents.push(Document { text: &text[start..end], value: value.ok()?, is_json: true });
        start = end;
    }
    Some(documents).filter(|documents| !documents.is_empty())
}

fn after_marker(line: &str) -> Option<&str> {
    line.strip_prefix("---").filter(|rest| rest.chars().next().is_none_or(char::is_whitespace))
}

/// Kubernetes reads YAML 1.1, in which `0644` is octal and `yes` is true.
fn parse_yaml(text: &str) -> Result<Value, serde_saphyr::Error> {
    serde_saphyr::from_str_with_options(text, serde_saphyr::options! { legacy_octal_numbers: true })
}

impl Document<'_> {
    /// The text for `value` in this document's place, with its format, line ends and heading.
    pub fn rewritten(&self, value: &Value) -> Result<String> {
        let text = match self.is_json {
            true => format!("{value:#}\n"),
            false => self.heading() + &to_yaml(value)?,
        };
        Ok(if self.text.contains("\r\n") { text.replace('\n', "\r\n") } else { text })
    }

    /// The marker and the comments before the content.
    fn heading(&self) -> String {
        let mut heading = String::new();
        for line in self.text.lines() {
            let rest = after_marker(line).unwrap_or(line).trim_start();
            if rest.is_empty() || rest.starts_with('#') {
                heading.extend([line, "\n"]);
            } else {
                heading.extend(after_marker(line).map(|_| "---\n"));
                break;
            }
        }
        heading
    }
}

fn to_yaml(value: &Value) -> Result<String> {
    let options = serde_saphyr::ser_options! { folded_wrap_chars: usize::MAX };
    serde_saphyr::to_string_with_options(value, options)
        .map_err(|error| Error::Malformed(error.to_string()))
}
