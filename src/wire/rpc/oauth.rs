//! The requests by which a client logs in to an MCP server (RFC 9728, 8414 and 7591).

use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use serde_json::Value;

use crate::atn::url::{Path, Url};
use crate::jose::json;
use crate::wire::object::{items, member};
use crate::wire::target::has_content_type;

const OF_RESOURCE: &str = "/.well-known/oauth-protected-resource";
const OF_ISSUER: [&str; 2] =
    ["/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"];

pub const MAX_REQUEST: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A GET of a document that names further steps.
    Metadata,
    /// The page on which a person consents.
    Page,
    /// A POST that registers the client, or gets or revokes a token.
    Exchange,
}

/// The step that is at this path of any MCP server. One without metadata has the last two.
pub fn usual_step(path: &Path) -> Option<Step> {
    let is_under = |base: &&str| {
        path.as_str()
            .strip_prefix(*base)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    match OF_ISSUER.iter().chain([&OF_RESOURCE]).any(is_under) {
        true => Some(Step::Metadata),
        false => matches!(path.as_str(), "/register" | "/token").then_some(Step::Exchange),
    }
}

/// The steps that a metadata document names.
pub fn steps_in(metadata: &Value) -> Vec<(Url, Step)> {
    let url = |value: &Value| value.as_str()?.parse::<Url>().ok();
    let mut steps = Vec::new();
    for issuer in items(&metadata["authorization_servers"]).take(4).filter_map(url) {
        let tenant = issuer.path.as_str().trim_end_matches('/');
        for known in OF_ISSUER {
            let paths = [known.to_owned(), format!("{known}{tenant}"), format!("{tenant}{known}")];
            let urls =
                paths.into_iter().filter_map(|path| Url::join(issuer.origin.clone(), &path).ok());
            steps.extend(urls.map(|url| (url, Step::Metadata)));
        }
    }
    for (name, step) in [
        ("authorization_endpoint", Step::Page),
        ("registration_endpoint", Step::Exchange),
        ("device_authorization_endpoint", Step::Exchange),
        ("token_endpoint", Step::Exchange),
        ("revocation_endpoint", Step::Exchange),
    ] {
        steps.extend(url(&metadata[name]).map(|url| (url, step)));
    }
    steps
}

/// Whether a body is one of OAuth's, and could not pass for a JSON-RPC call.
pub fn is_exchange(headers: &HeaderMap, body: &[u8]) -> bool {
    if headers.contains_key(CONTENT_ENCODING) {
        return false;
    }
    if has_content_type(headers, "application/x-www-form-urlencoded") {
        let is_known = |pair: &[u8]| {
            [&b"grant_type="[..], b"token=", b"client_id="]
                .iter()
                .any(|name| pair.starts_with(name))
        };
        return body.first().is_some_and(u8::is_ascii_alphabetic)
            && body.split(|&byte| byte == b'&').any(is_known);
    }
    let body = json::parse(body).unwrap_or_default();
    let has = |name: &&str| !member(&body, name).is_null();
    ["redirect_uris", "grant_types", "grant_type"].iter().any(has)
        && !["jsonrpc", "method"].iter().any(has)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_tool_call_passes_for_a_login() {
        let (form, json) = ("application/x-www-form-urlencoded", "application/json");
        for (content_type, body, is_login) in [
            (form, "code=1&grant_type=authorization_code", true),
            (json, r#"{"redirect_uris": ["http://localhost/cb"]}"#, true),
            (form, r#"{"method": "tools/call", "x": "&grant_type="}"#, false),
            (form, "title=x", false),
            (json, r#"{"redirect_uris": [], "Method": "tools/call"}"#, false),
            (json, r#"[{"redirect_uris": []}]"#, false),
        ] {
            let headers =
                HeaderMap::from_iter([(http::header::CONTENT_TYPE, content_type.parse().unwrap())]);
            assert_eq!(is_exchange(&headers, body.as_bytes()), is_login, "{body}");
        }
    }
}
