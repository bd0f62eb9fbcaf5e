//! From a request's head to the one URL that it is judged by and sent to.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Method, Version};
use percent_encoding::percent_decode_str;

use crate::atn::url::{Origin, Path, Scheme, Url, parse_method};

/// Headers with which many frameworks let a request change its method.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

/// Refuses a head that another server could read differently.
pub fn check_head(head: &Parts) -> Result<(), String> {
    parse_method(head.method.as_str())?;
    if head.headers.contains_key(CONTENT_LENGTH) && content_length(&head.headers).is_none() {
        return Err("Content-Length is not a single number".into());
    }
    Ok(())
}

/// The other methods that a server may take the request for.
pub fn overrides(head: &Parts) -> Result<Vec<Method>, String> {
    let mut named = Vec::new();
    for (name, value) in head.headers.iter().filter(|(name, _)| name.as_str().starts_with('x')) {
        // CGI and WSGI servers read `_` as `-`.
        if METHOD_OVERRIDES.contains(&&*name.as_str().replace('_', "-")) {
            for text in
                String::from_utf8_lossy(value.as_bytes()).split(',').filter(|text| !text.is_empty())
            {
                named.push(
                    parse_method(&text.trim().to_uppercase())
                        .map_err(|_| format!("{name} names no method"))?,
                );
            }
        }
    }
    let pairs = head.uri.query().into_iter().flat_map(|query| query.split(['&', ';']));
    let pairs = pairs.filter_map(|pair| pair.split_once('='));
    for (_, value) in pairs.filter(|(name, _)| is_override_parameter(name)) {
        let value = percent_decode_str(value).decode_utf8_lossy().replace('+', " ");
        // Frameworks that take any word for a method do so only on a POST.
        let is_heeded = |method: &Method| {
            head.method == Method::POST
                || method.is_idempotent()
                || ["POST", "PATCH"].contains(&method.as_str())
        };
        named.extend(parse_method(&value.trim().to_uppercase()).ok().filter(is_heeded));
    }
    named.retain(|method| *method != head.method);
    named.dedup();
    match named.len() > 3 || named.contains(&Method::CONNECT) {
        true => Err("the request overrides its method with CONNECT, or with too many".into()),
        false => Ok(named),
    }
}

/// `_method` as Rails, Laravel and Express read it, and Google's and OData's own.
fn is_override_parameter(name: &str) -> bool {
    let is_plain = !name.contains('%');
    if is_plain && !name.as_bytes().windows(6).any(|word| word.eq_ignore_ascii_case(b"method")) {
        return false;
    }
    let name = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
    // PHP drops leading spaces and a subscript, and reads a dot as an underscore.
    let name = name.trim_start_matches([' ', '+']).split(['[', '\0']).next().unwrap_or_default();
    ["_method", ".method", "$httpmethod", "$method"].contains(&name)
        || METHOD_OVERRIDES.contains(&&*name.replace('_', "-"))
}

/// A request line or a `:path` with the characters escaped that clients such as curl send raw,
/// and that the `http` crate does not take. `None` if it has none.
pub fn escape_raw(line: &[u8]) -> Option<Vec<u8>> {
    if !line.iter().any(|byte| matches!(byte, b'<' | b'>' | b'`' | b'"' | 0x80..)) {
        return None;
    }
    let (is_utf8, mut is_in_query) = (str::from_utf8(line).is_ok(), false);
    let mut escaped = Vec::new();
    for &byte in line {
        is_in_query |= byte == b'?';
        match (byte, is_in_query, is_utf8) {
            (b'<' | b'>', ..) | (b'`', false, _) | (b'"', true, _) | (0x80.., _, false) => {
                escaped.extend(percent_encoding::percent_encode_byte(byte).bytes())
            }
            _ => escaped.push(byte),
        }
    }
    Some(escaped).filter(|escaped| escaped.len() > line.len())
}

/// The path of a request's target, as the client spelled it.
pub fn spelled_path(target: &str) -> &str {
    let rest = &target[..memchr::memchr2(b'?', b'#', target.as_bytes()).unwrap_or(target.len())];
    let slash = |text: &str| memchr::memchr(b'/', text.as_bytes());
    match slash(rest) {
        Some(at) if rest[..at].ends_with(':') && rest[at..].starts_with("//") => {
            let rest = &rest[at + 2..];
            slash(rest).map_or("/", |at| &rest[at..])
        }
        Some(at) => &rest[at..],
        None => "/",
    }
}

/// As [`url`], for a path that has no settled form. What stands for it is good only for the log.
pub fn url_with_odd_path(head: &Parts, target: &str, connection: Option<&Origin>) -> Option<Url> {
    let path = spelled_path(target);
    let start = target.split(['?', '#']).next()?.strip_suffix(path)?;
    let rooted = format!("{start}/{}", &target[start.len() + path.len()..]);
    Some(Url { path: Path::standing_for(path), ..url(head, rooted.as_bytes(), connection).ok()? })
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
        // A name is too short for a vector search to pay.
        let Some(colon) = line.iter().position(|&byte| byte == b':') else { continue };
        let (name, value) = (&line[..colon], &line[colon + 1..]);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_override_is_found() {
        for (request, header, found) in [
            ("POST /", ("x-http-method-override", "patch"), Some("PATCH")),
            ("POST /", ("x_http_method", "GET, DELETE"), Some("GET DELETE")),
            ("POST /", ("x-method-override", "POST"), Some("")),
            ("POST /", ("x-method-override", "DEL ETE"), None),
            ("POST /", ("x-method-override", "CONNECT"), None),
            ("POST /?a=1&_method=delete", ("a", ""), Some("DELETE")),
            ("POST /?a=1;%5F%6Dethod%5B%5D=%50UT+", ("a", ""), Some("PUT")),
            ("POST /?.method=PURGE", ("a", ""), Some("PURGE")),
            ("GET /?%24httpMethod=POST", ("a", ""), Some("POST")),
            ("GET /?_method=search", ("a", ""), Some("")),
            ("POST /?method=DELETE&_method=a.b", ("a", ""), Some("")),
        ] {
            let (method, uri) = request.split_once(' ').unwrap();
            let head = http::Request::builder().method(method).uri(uri).header(header.0, header.1);
            let methods = overrides(&head.body(()).unwrap().into_parts().0).ok();
            let text =
                methods.map(|all| all.iter().map(Method::as_str).collect::<Vec<_>>().join(" "));
            assert_eq!(text.as_deref(), found, "{request} {header:?}");
        }
    }

    #[test]
    fn only_what_cannot_be_carried_is_escaped() {
        for (raw, escaped) in [
            (&b"/a?b=c"[..], None),
            ("/\"é{}|?`é{}|".as_bytes(), None),
            (b"/<`?>\"", Some("/%3C%60?%3E%22")),
            (b"/caf\xe9", Some("/caf%E9")),
        ] {
            assert_eq!(escape_raw(raw).as_deref(), escaped.map(str::as_bytes));
        }
    }
}
