use http::Method;

use super::locate;
use crate::wire::Protocol::{self, A2cn, Oap};

fn place(protocol: Protocol, method: Method, path: &str) -> Option<String> {
    let path: Vec<_> = path.split('/').skip(1).map(String::from).collect();
    let (base, id, endpoint) = locate(protocol, &method, &path)?;
    Some(format!("{}|{}|{endpoint}", path[..base].join("/"), id.map_or("", |id| id)))
}

#[test]
fn an_endpoint_is_found_below_any_base_path() {
    for (protocol, method, path, expected) in [
        (A2cn, Method::POST, "/sessions", Some("||sessions")),
        (A2cn, Method::POST, "/v1/a2cn/sessions/", Some("v1/a2cn||sessions")),
        (A2cn, Method::POST, "/x/sessions/sessions/messages", Some("x|sessions|messages")),
        (A2cn, Method::GET, "/sessions/messages", Some("|messages|")),
        (A2cn, Method::POST, "/sessions/s/record", None),
        (A2cn, Method::PUT, "/sessions/s/messages", None),
        (Oap, Method::POST, "/oap/negotiation/open", Some("||open")),
        (Oap, Method::POST, "/t/oap/negotiation/n/accept", Some("t|n|accept")),
        (Oap, Method::GET, "/oap/negotiation/n", Some("|n|")),
        (Oap, Method::POST, "/oap/negotiation/n", None),
        (Oap, Method::POST, "/sessions", None),
    ] {
        assert_eq!(place(protocol, method, path).as_deref(), expected, "{path}");
    }
}
