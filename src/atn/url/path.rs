//! URL paths, settled once so that what is matched is what is sent (RFC 3986 §6.2.2).

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

/// An absolute path with no dot segments and one spelling for each byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path(Arc<str>);

impl Path {
    pub fn root() -> Self {
        Self("/".into())
    }

    /// The nearest valid path to one with a stray `%`, or else one that shows it with `_` for `.`.
    pub fn standing_for(text: &str) -> Self {
        let is_escape = |piece: &str| {
            piece.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
        };
        let mut pieces = text.split('%');
        let start = pieces.next().unwrap_or_default().to_owned();
        let mended = pieces
            .fold(start, |text, piece| text + if is_escape(piece) { "%" } else { "%25" } + piece);
        (mended.parse().or_else(|_| decode_twice(text).replace(['.', '%'], "_").parse()))
            .unwrap_or_else(|_| Self::root())
    }

    /// Cut to a length that a log can bear, and still a valid path.
    pub fn clipped(&self) -> Option<Self> {
        const MOST: usize = 2048;
        let start = self.0.get(..MOST).filter(|_| self.0.len() > MOST)?;
        let end = start[MOST - 2..].find('%').map_or(MOST, |at| MOST - 2 + at);
        Some(Self(format!("{}...", &start[..end]).into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether this is `base` or lies below it.
    pub fn is_under(&self, base: &Self) -> bool {
        self.0
            .strip_prefix(base.0.trim_end_matches('/'))
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The segments, decoded. There are none if a server could split the path otherwise.
    pub fn segments(&self) -> Option<Vec<String>> {
        if self.0.contains("//") {
            return None;
        }
        let decode = |segment| {
            let decoded = percent_decode_str(segment).decode_utf8().ok()?;
            let ambiguous = |c: char| matches!(c, '/' | '\\' | ';') || c.is_control();
            (!decoded.contains(ambiguous)).then(|| decoded.into_owned())
        };
        self.0[1..].split('/').map(decode).collect()
    }

    /// The path as the most forgiving server would read it: decoded, in lower case, without
    /// `;` parameters or empty segments. Deny rules match on this too.
    pub fn loosely(&self) -> String {
        let decoded = decode_twice(&self.0).to_lowercase();
        let mut loose = String::new();
        for segment in loose_segments(&decoded).filter(|segment| !segment.is_empty()) {
            loose.push('/');
            loose.push_str(segment);
        }
        loose
    }
}

impl FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Ok(Self::root());
        }
        if !text.starts_with('/') {
            return Err("a path starts with /".into());
        }
        let mut path = settle_escapes(text)?;
        if path.contains("/.") {
            path = remove_dot_segments(&path);
        }
        // `..%2F` and `..;` are ordinary segments to us, but some servers climb on them.
        if path.contains(['%', ';']) && has_dot_segment(&path) {
            return Err("the path hides a dot segment behind an escape or a semicolon".into());
        }
        Ok(Self(path.into()))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Decodes what never needs an escape and escapes, in upper case, what always does.
fn settle_escapes(text: &str) -> Result<String, String> {
    let unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let mut settled = String::with_capacity(text.len());
    let mut bytes = text.bytes();
    while let Some(mut byte) = bytes.next() {
        let escaped = byte == b'%';
        if escaped {
            let mut digit = || char::from(bytes.next()?).to_digit(16);
            let (high, low) =
                digit().zip(digit()).ok_or("the path has a % that two hex digits do not follow")?;
            byte = (high * 16 + low) as u8;
        }
        if unreserved(byte) || (!escaped && b"/!$&'()*+,;=:@".contains(&byte)) {
            settled.push(byte.into());
        } else {
            let _ = write!(settled, "%{byte:02X}");
        }
    }
    Ok(settled)
}

fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path[1..].split('/') {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

/// Whether the most forgiving server would find `.` or `..` among a path's segments.
pub fn has_dot_segment(path: &str) -> bool {
    loose_segments(&decode_twice(path))
        .any(|segment| matches!(segment.split(['?', '#']).next(), Some("." | "..")))
}

fn decode_twice(path: &str) -> String {
    let once = percent_decode_str(path).decode_utf8_lossy();
    percent_decode_str(&once).decode_utf8_lossy().into_owned()
}

fn loose_segments(decoded: &str) -> impl Iterator<Item = &str> {
    decoded.split(['/', '\\']).map(|segment| segment.split([';', '\0']).next().unwrap_or_default())
}
