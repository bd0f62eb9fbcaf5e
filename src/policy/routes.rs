//! Routes: what a request to an agent means in terms of its capabilities.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::each;
use crate::atn::url::{Path, parse_method};
use crate::atn::{Capability, Effect, Resource};

/// What one request does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Act {
    pub capability: String,
    pub action: String,
    pub resource: String,
    pub effect: Effect,
}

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
    method: Option<Method>,
    segments: Vec<Segment>,
}

/// A path's segments, decoded. There are none if a server could split the path otherwise.
fn segments(path: &Path) -> Option<Vec<String>> {
    if path.as_str().contains("//") {
        return None;
    }
    let decode = |segment| {
        let decoded = percent_decode_str(segment).decode_utf8().ok()?;
        let ambiguous = |c: char| matches!(c, '/' | '\\' | ';') || c.is_control();
        (!decoded.contains(ambiguous)).then(|| decoded.into_owned())
    };
    path.as_str()[1..].split('/').map(decode).collect()
}

impl RequestPattern {
    pub fn matches(&self, method: &Method, path: &Path) -> bool {
        segments(path).is_some_and(|segments| self.capture(method, &segments).is_some())
    }

    fn capture(&self, method: &Method, mut rest: &[String]) -> Option<Vec<(&str, String)>> {
        if self.method.as_ref().is_some_and(|own| own != method) {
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

    fn binds(&self, name: &str) -> bool {
        (self.segments.iter()).any(|s| matches!(s, Segment::One(n) | Segment::Rest(n) if n == name))
    }

    /// Whether every request that `other` matches is matched by this too.
    fn covers(&self, other: &Self) -> bool {
        let mut others = other.segments.iter();
        let same_path = self.segments.iter().all(|own| match (own, others.next()) {
            (Segment::Rest(_), Some(_)) => others.by_ref().all(|_| true),
            (Segment::One(_), Some(Segment::One(_))) => true,
            (Segment::One(_), Some(Segment::Literal(text))) => !text.is_empty(),
            (own, other) => Some(own) == other,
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteFile {
    #[serde(rename = "match")]
    pattern: RequestPattern,
    capability: Option<String>,
    action: Option<String>,
    resource: Option<String>,
    effect: Option<Effect>,
    api: Option<String>,
    effects: Option<Value>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Route {
    #[serde(rename = "match")]
    pub pattern: RequestPattern,
    pub capability: String,
    action: String,
    /// Text in which `{x}` stands for what the pattern captured.
    resource: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    effect: Option<Effect>,
}

impl Route {
    fn compile(file: RouteFile) -> Result<Self, String> {
        if file.api.is_some() || file.effects.is_some() {
            return Err("api and effects are not supported by this release".into());
        }
        let (Some(capability), Some(action), Some(resource)) =
            (file.capability, file.action, file.resource)
        else {
            return Err("a route needs a capability, an action and a resource".into());
        };
        let route =
            Self { pattern: file.pattern, capability, action, resource, effect: file.effect };
        match route.fill(|name| route.pattern.binds(name).then_some("")) {
            Some(_) => Ok(route),
            None => Err(format!("{:?} uses a name that match does not capture", route.resource)),
        }
    }

    /// Fills in the resource in one pass, so that captured text is never expanded itself.
    fn fill<'a>(&self, value: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
        let mut pieces = self.resource.split('{');
        let mut resource = pieces.next()?.to_owned();
        for piece in pieces {
            let (name, after) = piece.split_once('}')?;
            resource.push_str(value(name.trim_end_matches("..."))?);
            resource.push_str(after);
        }
        Some(resource)
    }

    /// Why no request on this route could be inside `capability`, if that is so.
    pub(super) fn obstacle(&self, capability: &Capability) -> Option<String> {
        let id = &capability.id;
        let possible = match self.resource.split_once('{') {
            Some((start, _)) => Resource(format!("{start}*")),
            None => Resource(self.resource.clone()),
        };
        let overlaps = |own: &Resource| own.covers(&possible) || possible.covers(own);
        let effect = self.effect.or(self.pattern.method.as_ref().map(Effect::of));
        if !capability.actions.contains(&self.action) {
            Some(format!("{id} lacks the action {:?}", self.action))
        } else if !capability.resources.iter().any(overlaps) {
            Some(format!("no resource of {id} fits {:?}", self.resource))
        } else {
            let effect = effect.unwrap_or(Effect::ReadOnly);
            (effect > capability.effects).then(|| format!("its effect {effect} exceeds {id}'s"))
        }
    }
}

#[derive(Debug, Default)]
pub struct Routes {
    routes: Vec<Route>,
    /// Whether these are a peer's word, which may raise a method's effect but never lower it.
    is_claim: bool,
}

impl Routes {
    /// An error starts with the position of the route at fault.
    pub(super) fn compile(files: Vec<RouteFile>) -> Result<Self, String> {
        Ok(Self { routes: each("", files, Route::compile)?, is_claim: false })
    }

    /// The routes in a peer's Index. One that cannot be read is left out, and so matches nothing.
    pub fn claimed(raw: &[Value]) -> Self {
        Self {
            routes: raw.iter().filter_map(|route| Route::deserialize(route).ok()).collect(),
            is_claim: true,
        }
    }

    pub fn published(&self) -> Value {
        json!(self.routes)
    }

    pub(super) fn all(&self) -> &[Route] {
        &self.routes
    }

    pub(super) fn shadowed(&self) -> impl Iterator<Item = String> {
        self.routes.iter().enumerate().filter_map(|(at, Route { pattern, .. })| {
            let earlier = self.routes[..at].iter().find(|route| route.pattern.covers(pattern))?;
            let (own, earlier) = (&pattern.text, &earlier.pattern.text);
            Some(format!("no request can pass the route {own:?}: {earlier:?} matches first"))
        })
    }

    /// The meaning that the first matching route gives to a request.
    pub fn classify(&self, method: &Method, path: &Path) -> Option<Act> {
        let segments = segments(path)?;
        let (route, captured) = (self.routes.iter())
            .find_map(|route| Some((route, route.pattern.capture(method, &segments)?)))?;
        let implied = Effect::of(method);
        let stated = route.effect.unwrap_or(implied);
        let value = |name: &str| captured.iter().find(|(own, _)| *own == name).map(|(_, v)| &**v);
        Some(Act {
            capability: route.capability.clone(),
            action: route.action.clone(),
            resource: route.fill(value)?,
            effect: if self.is_claim { stated.max(implied) } else { stated },
        })
    }
}
