//! Which of a protocol's endpoints a request is for.

use http::{HeaderMap, Method};

use super::a2cn::invitation;
use crate::wire::Protocol;

pub const A2CN_MEDIA_TYPE: &str = "application/a2cn+json";

/// The name of an OAP host's manifest, under `/.well-known/`.
pub const OAP_MANIFEST: &str = "oap-tool.json";

const A2CN_READS: [&str; 5] =
    ["messages", "record", "audit", "evidence", "fulfillment-attestation"];
const A2CN_WRITES: [&str; 8] = [
    "messages",
    "approval-receipt",
    "delivery-notice",
    "delivery-acknowledged",
    "dispute-notice",
    "dispute-resolved",
    "contract-event",
    "signature-event",
];
const OAP_ACTS: [&str; 4] = ["propose", "accept", "reject", "withdraw"];

/// The length of the base path, the deal's id and the endpoint.
pub fn locate<'a>(
    protocol: Protocol,
    method: &Method,
    path: &'a [String],
) -> Option<(usize, Option<&'a String>, &'a str)> {
    let path = path.strip_suffix(&[String::new()]).unwrap_or(path);
    let words: Vec<_> = path.iter().map(String::as_str).collect();
    let (suffix_length, has_id) = match (protocol, method.as_str(), &words[..]) {
        (Protocol::A2cn, "GET", [.., "sessions", _, last]) if A2CN_READS.contains(last) => {
            (3, true)
        }
        (Protocol::A2cn, "POST", [.., "sessions", _, last]) if A2CN_WRITES.contains(last) => {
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
        (Protocol::Oap, "GET", [.., ".well-known", OAP_MANIFEST]) => (2, false),
        (Protocol::Oap, "POST", [.., "oap", "negotiation", _, last]) if OAP_ACTS.contains(last) => {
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
    let is_manifest = path.strip_prefix("/.well-known/") == Some(OAP_MANIFEST);
    (is_manifest || path.contains("/oap/negotiation/")).then_some(Protocol::Oap)
}

/// Whether a forgiving server might route a path to one of a protocol's endpoints.
pub fn resembles(protocol: Protocol, path: &[String]) -> bool {
    let word = if protocol == Protocol::A2cn { "sessions" } else { "negotiation" };
    protocol.is_commerce()
        && path.iter().any(|segment| segment.to_uppercase().to_lowercase().starts_with(word))
}
