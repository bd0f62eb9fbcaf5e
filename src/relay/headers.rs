//! Which headers cross the gate.

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};
use pingora_http::ResponseHeader;

pub const DENIED_HEADER: &str = "atn-denied";

/// Most concern one connection only. `Alt-Svc` would send the agent around the gate, and the
/// `X-` pair would have some servers serve another path than the one that was judged.
const PER_HOP: [&str; 15] = [
    "alt-svc",
    "connection",
    "expect",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-original-url",
    "x-rewrite-url",
    "x_original_url",
    "x_rewrite_url",
];

/// Only gates may set `ATN-*`. CGI and WSGI servers would read `ATN_Peer` as `ATN-Peer`.
fn is_ours(name: &HeaderName) -> bool {
    name.as_str().starts_with("atn-") || name.as_str().starts_with("atn_")
}

/// The headers that stop here.
pub(super) fn not_forwarded(headers: &HeaderMap) -> Vec<HeaderName> {
    let lists = headers.get_all(CONNECTION);
    let is_nominated = |name: &HeaderName| {
        let mut names = lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        // Dropping the length or the coding would change what the body is taken for.
        !name.as_str().starts_with("content-")
            && names.any(|listed| listed.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
    };
    let stops = |name: &&HeaderName| {
        is_ours(name) || PER_HOP.contains(&name.as_str()) || is_nominated(name)
    };
    headers.keys().filter(stops).cloned().collect()
}

/// A peer's gate may say why it refused; from anyone else, that header would be a forgery.
pub(super) fn clean_reply(head: &mut ResponseHeader, is_from_gate: bool) {
    for name in not_forwarded(&head.headers) {
        if !(is_from_gate && name == DENIED_HEADER) {
            head.remove_header(&name);
        }
    }
}
