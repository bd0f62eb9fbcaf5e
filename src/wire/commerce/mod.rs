//! Negotiations that bind an agent's owner: A2CN and OAP, and Concordia's receipts for them.
//!
//! A [`Deal`] is fed each request and reply. It refuses what breaks the protocol, and reports the
//! signatures to check, the commitments made and the evidence to keep.

pub mod a2cn;
pub mod concordia;
mod findings;
pub mod oap;
mod offer;
mod signer;
mod table;

pub use findings::{Evidence, Findings, Proof, Signed, Violation};
use http::{HeaderMap, Method};
pub use offer::{Action, Commitment, Offer};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
pub use signer::{Signer, new_id};
pub use table::{Stage, Table};

use self::a2cn::invitation;
use super::Protocol;
use crate::atn::Time;
use crate::jose::json;

/// The largest request. A deal's latest offer is kept whole.
pub const MAX_MESSAGE: usize = 256 << 10;

/// The largest request that opens a deal. Anyone may send one, and it is kept.
const MAX_OPENING: usize = 16 << 10;

/// The most acts in one deal.
const MAX_ACTS: usize = 500;

/// The largest whole number that canonical JSON, and so a signature, holds exactly.
pub const MAX_EXACT: u64 = (1 << 53) - 1;

pub const A2CN_MEDIA_TYPE: &str = "application/a2cn+json";

#[derive(Debug)]
pub struct Request {
    /// The path up to the protocol's own part.
    pub base: String,
    /// The session or negotiation. `None` opens one, or concerns none.
    pub id: Option<String>,
    /// The invitation that its path names.
    pub invitation: Option<String>,
    /// The last segment of the path, or nothing for a read of the state.
    pub endpoint: String,
    pub is_read: bool,
    pub body: Value,
    pub bearer: Option<String>,
}

impl Request {
    /// `None` if the protocol has no such endpoint.
    pub fn parse(
        protocol: Protocol,
        method: &Method,
        path: &[String],
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Option<Self>, String> {
        let Some((base, id, endpoint)) = locate(protocol, method, path) else { return Ok(None) };
        let (is_read, most) =
            (method == Method::GET, if id.is_some() { MAX_MESSAGE } else { MAX_OPENING });
        if body.len() > most {
            return Err(format!("this message may have {most} bytes"));
        }
        let invitation = invitation::is_named_by(endpoint).then(|| path[base + 1].clone());
        let body = match body {
            _ if is_read => Value::Null,
            [] if invitation.is_some() => json!({}),
            body => json::parse(body)?,
        };
        if !is_read && !body.is_object() {
            return Err("the body is not a JSON object".into());
        }
        let mut tokens = headers.get_all(http::header::AUTHORIZATION).iter();
        let bearer = tokens.next().filter(|_| tokens.next().is_none()).and_then(|value| {
            let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| token.to_owned())
        });
        let (id, endpoint) = (id.cloned(), endpoint.to_owned());
        let base = path[..base].join("/");
        Ok(Some(Self { base, id, invitation, endpoint, is_read, body, bearer }))
    }

    /// What it would commit its sender to.
    pub fn action(&self) -> Option<Action> {
        match (&*self.endpoint, self.body["message_type"].as_str()) {
            ("propose", _) | ("messages", Some("offer" | "counteroffer")) => Some(Action::Offer),
            ("accept", _) | ("messages", Some("acceptance")) => Some(Action::Accept),
            _ => None,
        }
    }

    /// An A2CN host answers a `message_id` that it has seen with its first reply, so a success
    /// alone does not show that an offer is off the table.
    pub fn is_confirmed_by(&self, reply: Option<&Value>) -> bool {
        let says_so = |reply: &Value| reply["state"] == "WITHDRAWN" && self.is_subject_of(reply);
        self.body["message_type"] != "withdrawal" || reply.is_some_and(says_so)
    }

    fn is_subject_of(&self, reply: &Value) -> bool {
        reply["session_id"].as_str().is_none_or(|named| Some(named) == self.id.as_deref())
    }

    pub fn opens(&self) -> bool {
        matches!(&*self.endpoint, "sessions" | "open")
    }
}

/// The length of the base path, the deal's id and the endpoint.
pub fn locate<'a>(
    protocol: Protocol,
    method: &Method,
    path: &'a [String],
) -> Option<(usize, Option<&'a String>, &'a str)> {
    let path = path.strip_suffix(&[String::new()]).unwrap_or(path);
    let words: Vec<_> = path.iter().map(String::as_str).collect();
    let (suffix_length, has_id) = match (protocol, method.as_str(), &words[..]) {
        (Protocol::A2cn, "GET", [.., "sessions", _, last]) if a2cn::READS.contains(last) => {
            (3, true)
        }
        (Protocol::A2cn, "POST", [.., "sessions", _, last]) if a2cn::WRITES.contains(last) => {
            (3, true)
        }
        (Protocol::A2cn, "GET", [.., "sessions", _]) => {
            return Some((path.len() - 2, path.last(), ""));
        }
        (Protocol::A2cn, "POST", [.., "sessions" | "invitations"]) => (1, false),
        (Protocol::A2cn, "POST", [.., "invitations", "create"]) => (2, false),
        (Protocol::A2cn, "POST", [.., "invitations", _, last @ ("accept" | "decline")]) => {
            let endpoint = if *last == "accept" { invitation::ACCEPT } else { invitation::DECLINE };
            return Some((path.len() - 3, None, endpoint));
        }
        (Protocol::A2cn, "GET", [.., "invitations", _]) => {
            return Some((path.len() - 2, None, invitation::STATUS));
        }
        (Protocol::A2cn, "GET", [.., ".well-known", "a2cn-agent"]) => (2, false),
        (Protocol::Oap, "GET", [.., ".well-known", oap::MANIFEST]) => (2, false),
        (Protocol::Oap, "POST", [.., "oap", "negotiation", _, last])
            if oap::ACTS.contains(last) =>
        {
            (4, true)
        }
        (Protocol::Oap, "POST", [.., "oap", "negotiation", "open"]) => (3, false),
        (Protocol::Oap, "GET", [.., "oap", "negotiation", _]) => {
            return Some((path.len() - 3, path.last(), ""));
        }
        (_, "GET", [.., ".well-known", "did.json"]) => (2, false),
        (_, "GET", [.., "did.json"]) => (1, false),
        _ => return None,
    };
    Some((path.len() - suffix_length, has_id.then(|| &path[path.len() - 2]), path.last()?))
}

/// The protocol that a request shows by its media type or its path.
pub fn recognise(path: &str, headers: &HeaderMap) -> Option<Protocol> {
    let names_a2cn = |name| {
        let mut values = headers.get_all(name).iter();
        values.any(|value| {
            value.to_str().is_ok_and(|text| text.to_lowercase().contains(A2CN_MEDIA_TYPE))
        })
    };
    if names_a2cn(http::header::CONTENT_TYPE) || names_a2cn(http::header::ACCEPT) {
        return Some(Protocol::A2cn);
    }
    let is_manifest = path.strip_prefix("/.well-known/") == Some(oap::MANIFEST);
    (is_manifest || path.contains("/oap/negotiation/")).then_some(Protocol::Oap)
}

/// Whether a forgiving server might route a path to one of a protocol's endpoints.
pub fn resembles(protocol: Protocol, path: &[String]) -> bool {
    let word = if protocol == Protocol::A2cn { "sessions" } else { "negotiation" };
    protocol.is_commerce()
        && path.iter().any(|segment| segment.to_uppercase().to_lowercase().starts_with(word))
}

/// Adds the `error` that A2CN's clients read to an RFC 9457 `problem`. OAP defines none.
pub fn shape_error(problem: &mut Value, code: &str, request: Option<&Request>, now: Time) {
    let text = |member| problem[member].as_str().unwrap_or_default();
    problem["error"] = json!({
        "code": code,
        "message": format!("atn-gate: {}: {}", text("code"), text("detail")),
        "detail": text("detail"),
        "timestamp": now.whole_seconds(),
        "session_id": request.and_then(|request| request.id.as_ref()),
        "message_id": request.and_then(|request| request.body["message_id"].as_str()),
    });
}

/// A reply, as far as it bears on a deal.
pub struct Reply<'a> {
    pub is_success: bool,
    pub body: &'a Value,
    /// Whether our own agent wrote it.
    pub is_ours: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deal {
    A2cn(Box<a2cn::Session>),
    Oap(Box<oap::Negotiation>),
}

impl Deal {
    /// Checks a request that opens a deal, or that concerns none.
    pub fn check_outside(
        protocol: Protocol,
        request: &Request,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        match protocol {
            Protocol::A2cn => a2cn::check_outside(request, found),
            _ => oap::check_outside(request),
        }
    }

    /// The deal that a request opened, by its successful reply. `bounds` are for OAP.
    pub fn open(
        protocol: Protocol,
        request: &Request,
        reply: &Value,
        bounds: oap::Bounds,
        now: Time,
    ) -> Result<Self, Violation> {
        Ok(match protocol {
            Protocol::A2cn => Self::A2cn(a2cn::Session::open(request, reply, now)?.into()),
            _ => Self::Oap(oap::Negotiation::open(request, reply, bounds)?.into()),
        })
    }

    pub fn request(&mut self, request: &Request, found: &mut Findings) -> Result<(), Violation> {
        match self {
            Self::A2cn(session) => session.request(request, found),
            Self::Oap(negotiation) => negotiation.request(request, found),
        }
    }

    pub fn reply(
        &mut self,
        request: &Request,
        reply: &Reply,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        match self {
            Self::A2cn(session) => session.reply(request, reply, found),
            Self::Oap(negotiation) => negotiation.reply(request, reply, found),
        }
    }

    pub fn table(&self) -> &Table {
        match self {
            Self::A2cn(session) => &session.table,
            Self::Oap(negotiation) => &negotiation.table,
        }
    }
}

/// Whether a message outside any deal holds something that would bind.
pub fn holds_commitment(value: &Value) -> bool {
    !gather(value, &|part| a2cn::is_act(part) || oap::is_binding(part)).is_empty()
}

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
fn gather<'a>(value: &'a Value, wanted: &dyn Fn(&Value) -> bool) -> Vec<&'a Value> {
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
fn text<'a>(object: &'a Value, name: &'static str) -> Result<&'a str, Violation> {
    let found = super::object::Object::root(object).text(&[name]).map_err(Violation::invalid)?;
    found.ok_or_else(|| Violation::invalid(format!("{name} is missing")))
}

fn number(object: &Value, name: &str) -> Result<u64, Violation> {
    object[name].as_u64().ok_or_else(|| Violation::invalid(format!("{name} is not a whole number")))
}

fn time(object: &Value, name: &'static str) -> Result<Time, Violation> {
    text(object, name)?.parse().map_err(|why| Violation::invalid(format!("{name}: {why}")))
}

#[cfg(test)]
mod tests;
