//! Makes text safe to show in a terminal.

use crate::atn::without_error_numbers;

/// For `run`, whose standard error is its command's too.
pub fn warn(text: String) {
    eprintln!("atn-gate: warning: {}", printable(&without_error_numbers(&text)));
}

/// Text that may quote a file or a peer, without the characters that would drive a terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| is_unseen(c) && c != '\n', "\u{fffd}")
}

/// Control characters, and those that hide, reorder or break text.
fn is_unseen(c: char) -> bool {
    let ranges = [
        0x61c..=0x61c,
        0x200b..=0x200f,
        0x2028..=0x202e,
        0x2060..=0x206f,
        0xfeff..=0xfeff,
        0xe0000..=0xe007f,
    ];
    c.is_control() || ranges.iter().any(|range| range.contains(&u32::from(c)))
}

/// As [`printable`], for text that must not start a line of its own either.
pub fn one_line(text: &str) -> String {
    text.replace(is_unseen, "\u{fffd}")
}

/// Indented JSON of the same meaning, in which every character can be seen.
pub fn visible_json(value: &serde_json::Value) -> String {
    let spell = |c: char| match is_unseen(c) && c != '\n' {
        true => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
        false => c.to_string(),
    };
    format!("{value:#}").chars().map(spell).collect()
}

/// Text as one word that is safe to paste into a shell.
pub fn shell_word(text: &str) -> String {
    let is_plain =
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./:".contains(&byte));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
