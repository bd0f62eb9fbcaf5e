//! Patterns for the requests to an agent.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::percent_decode_str;

use crate::atn::url::{Path, parse_method};

#[derive(Clone, Debug, PartialEq)]
enum Segment {
    Literal(String),
    One(String),
    Rest(String),
}

/// `[METHOD ]/path`, where `{x}` takes one segment and a final `{x...}` the rest.
#[derive(Clone, Debug)]
pub struct RequestPattern {
    text: String,
    pub(super) method: Option<Method>,
    segments: Vec<Segment>,
}

impl RequestPattern {
    pub fn matches(&self, method: &Method, path: &Path) -> bool {
        path.segments().is_some_and(|segments| self.capture(method, &segments).is_some())
    }

    pub(super) fn capture(
        &self,
        method: &Method,
        mut rest: &[String],
    ) -> Option<Vec<(&str, String)>> {
        if self.method.as_ref().is_some_and(|wanted| wanted != method) {
            return None;
        }
        let mut captured = Vec::new();
        for segment in &self.segments {
            let (first, after) = rest.split_first()?;
            match segment {
                Segment::Literal(text) if text == first => {}
                Segment::One(name) if !first.is_empty() => captured.push((&**name, first.clone())),
                Segment::Rest(name) => {
                    captured.push((name, rest.join("/")));
                    return Some(captured);
                }
                _ => return None,
            }
            rest = after;
        }
        rest.is_empty().then_some(captured)
    }

    /// The segments that follow the pattern, if the path starts with it. A final `/` or
    /// `{x...}` is no part of such a base path.
    pub(super) fn below<'a>(&self, method: &Method, path: &'a [String]) -> Option<&'a [String]> {
        let is_open_end = |last: &Segment| {
            matches!(last, Segment::Rest(_)) || *last == Segment::Literal(String::new())
        };
        let base = &self.segments
            [..self.segments.len() - usize::from(self.segments.last().is_some_and(is_open_end))];
        let (start, rest) = path.split_at_checked(base.len())?;
        let fits = |(segment, text): (&Segment, &String)| !matches!(segment, Segment::Literal(literal) if literal != text);
        (self.method.as_ref().is_none_or(|wanted| wanted == method)
            && base.iter().zip(start).all(fits))
        .then_some(rest)
    }

    pub(super) fn binds(&self, name: &str) -> bool {
        (self.segments.iter()).any(|s| matches!(s, Segment::One(n) | Segment::Rest(n) if n == name))
    }

    /// Whether every request that `other` matches is matched by this too.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let mut others = other.segments.iter();
        let same_path = self.segments.iter().all(|segment| match (segment, others.next()) {
            (Segment::Rest(_), Some(_)) => others.by_ref().all(|_| true),
            (Segment::One(_), Some(Segment::One(_))) => true,
            (Segment::One(_), Some(Segment::Literal(text))) => !text.is_empty(),
            (segment, other) => Some(segment) == other,
        });
        same_path
            && others.next().is_none()
            && (self.method.is_none() || self.method == other.method)
    }
}

impl FromStr for RequestPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = |why: &str| format!("{text:?} is not `[METHOD ]/path`: {why}");
        let (method, path) = match text.split_once(' ').filter(|_| !text.starts_with('/')) {
            Some((method, path)) => (Some(parse_method(method)?), path.trim_start()),
            None => (None, text),
        };
        let path = path.strip_prefix('/').ok_or_else(|| invalid("the path starts with /"))?;
        let mut segments = Vec::new();
        for part in path.split('/') {
            if matches!(segments.last(), Some(Segment::Rest(_))) {
                return Err(invalid("{x...} must come last"));
            }
            let name = part.strip_prefix('{').and_then(|part| part.strip_suffix('}'));
            if name.unwrap_or(part).contains(['{', '}', '*', '?']) {
                return Err(invalid("a segment is plain text, {x} or {x...}"));
            }
            segments.push(match name.map(|name| (name, name.strip_suffix("..."))) {
                Some((_, Some(name))) => Segment::Rest(name.to_owned()),
                Some((name, None)) => Segment::One(name.to_owned()),
                None => Segment::Literal(percent_decode_str(part).decode_utf8_lossy().into_owned()),
            });
        }
        Ok(Self { text: text.to_owned(), method, segments })
    }
}

impl fmt::Display for RequestPattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

serde_as_text!(RequestPattern);
