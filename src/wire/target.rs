//! From a request's head to the one URL that it is judged by and sent to.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Version};

use crate::atn::url::{Origin, Scheme, Url, parse_method};

/// Headers with which many frameworks let a request change its method.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

/// Refuses a head that another server could read differently.
pub fn check_head(head: &Parts) -> Result<(), String> {
    parse_method(head.method.as_str())?;
    for (name, value) in head.headers.iter().filter(|(name, _)| name.as_str().starts_with('x')) {
        // CGI and WSGI servers read `_` as `-`.
        if METHOD_OVERRIDES.contains(&&*name.as_str().replace('_', "-")) && value != "GET" {
            return Err(format!("{name} would change the method that the gate judged"));
        }
    }
    // Google's APIs take it in the query.
    let pairs = head.uri.query().into_iter().flat_map(|query| query.split('&'));
    let mut decoded =
        pairs.map(|pair| percent_encoding::percent_decode_str(pair).decode_utf8_lossy());
    if decoded.any(|pair| pair.starts_with("$httpMethod=") && pair != "$httpMethod=GET") {
        return Err("$httpMethod would change the method that the gate judged".into());
    }
    if head.headers.contains_key(CONTENT_LENGTH) && content_length(&head.headers).is_none() {
        return Err("Content-Length is not a single number".into());
    }
    Ok(())
}

/// The URL of a request. `connection` is the origin that the connection was opened for, if any;
/// it, the target and the `Host` header must all agree.
pub fn url(head: &Parts, target: &[u8], connection: Option<&Origin>) -> Result<Url, String> {
    let target = str::from_utf8(target).map_err(|_| "the request target is not UTF-8")?;
    let url = match connection {
        _ if !target.starts_with('/') => target.parse()?,
        Some(origin) => Url::join(origin.clone(), target)?,
        None => {
            return Err("this is a forward proxy: set HTTP_PROXY and HTTPS_PROXY to it".into());
        }
    };
    if let Some(origin) = connection.filter(|origin| **origin != url.origin) {
        return Err(format!("the connection is for {origin}, not for {}", url.origin));
    }
    let settled = url.origin.authority();
    for authority in authorities(head).filter(|named| *named != Ok(&settled)) {
        let named = Origin::from_authority(url.origin.scheme, authority?)?;
        if named != url.origin {
            return Err(format!("the request is for {}, but its Host is {named}", url.origin));
        }
    }
    Ok(url)
}

/// The target of a CONNECT. Its scheme is a guess until the client has spoken.
pub fn tunnel(target: &[u8]) -> Result<Origin, String> {
    Origin::from_authority(Scheme::Https, &String::from_utf8_lossy(target))
}

/// The `Host` header and HTTP/2's `:authority`.
pub fn authorities(head: &Parts) -> impl Iterator<Item = Result<&str, &'static str>> {
    let hosts = head.headers.get_all(HOST).iter();
    let hosts = hosts.map(|host| host.to_str().map_err(|_| "the Host header is not ASCII"));
    hosts.chain(head.uri.authority().map(|authority| Ok(authority.as_str())))
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    let mut values = headers.get_all(CONTENT_LENGTH).iter();
    let value = values.next().filter(|_| values.next().is_none())?;
    value.to_str().ok()?.parse().ok()
}

pub fn has_content_type(headers: &HeaderMap, prefix: &str) -> bool {
    let start = (headers.get(CONTENT_TYPE)).and_then(|value| value.as_bytes().get(..prefix.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// gRPC proper, which needs HTTP/2 all the way. gRPC-Web does not.
pub fn is_grpc(head: &Parts) -> bool {
    head.version == Version::HTTP_2
        && has_content_type(&head.headers, "application/grpc")
        && !has_content_type(&head.headers, "application/grpc-web")
}

/// WebSocket is the only upgrade passed on: after any other, requests would go unjudged.
pub fn is_websocket(head: &Parts) -> bool {
    let upgrade = head.headers.get(UPGRADE);
    head.version == Version::HTTP_11
        && head.method == "GET"
        && upgrade.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Refuses the raw head of an HTTP/1.1 message that another reader could frame otherwise. Pingora
/// forgives these, and its parsed head no longer shows them.
pub fn check_framing(head: &[u8]) -> Result<(), &'static str> {
    let (mut start, mut lengths) = (0, 0);
    for end in memchr::memchr_iter(b'\n', head) {
        let line = head[start..end].strip_suffix(b"\r").ok_or("a line ends in a bare LF")?;
        start = end + 1;
        if matches!(line, [b' ' | b'\t', ..]) {
            return Err("a header is folded");
        }
        let Some((name, value)) =
            memchr::memchr(b':', line).map(|at| (&line[..at], &line[at + 1..]))
        else {
            continue;
        };
        if matches!(name, [.., b' ' | b'\t']) && !line.starts_with(b"HTTP/") {
            return Err("a header has white space before its colon");
        }
        let is_coding = name.eq_ignore_ascii_case(b"transfer-encoding");
        if is_coding && !value.trim_ascii().eq_ignore_ascii_case(b"chunked") {
            return Err("the only Transfer-Encoding accepted is chunked");
        }
        lengths += u32::from(is_coding || name.eq_ignore_ascii_case(b"content-length"));
    }
    if lengths > 1 {
        Err("it has more than one Content-Length or Transfer-Encoding")
    } else {
        Ok(())
    }
}
