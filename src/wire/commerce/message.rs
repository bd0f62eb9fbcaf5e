//! A request and its reply, in either protocol.

use http::{HeaderMap, Method};
use serde_json::{Value, json};

use super::a2cn::invitation;
use super::{Action, locate};
use crate::atn::Time;
use crate::jose::json;
use crate::wire::Protocol;

/// The largest request. A deal's latest offer is kept whole.
pub const MAX_MESSAGE: usize = 256 << 10;

/// The largest request that opens a deal. Anyone may send one, and it is kept.
const MAX_OPENING: usize = 16 << 10;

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

    pub(super) fn is_subject_of(&self, reply: &Value) -> bool {
        reply["session_id"].as_str().is_none_or(|named| Some(named) == self.id.as_deref())
    }

    pub fn opens(&self) -> bool {
        matches!(&*self.endpoint, "sessions" | "open")
    }
}

/// A reply, as far as it bears on a deal.
pub struct Reply<'a> {
    pub is_success: bool,
    pub body: &'a Value,
    /// Whether our own agent wrote it.
    pub is_ours: bool,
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
