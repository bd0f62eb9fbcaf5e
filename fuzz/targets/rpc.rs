//! An MCP or A2A request, as its path and its body, and that body again as a reply.
#![no_main]

use atn_gate::wire::Protocol;
use atn_gate::wire::rpc::{Rpc, json_rpc_error, reply};
use http::{HeaderMap, Method};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (path, body) = text.split_once('\n').unwrap_or(("", text));
    let path: Vec<_> = path.split('/').map(String::from).collect();
    for protocol in [Protocol::Mcp, Protocol::A2a] {
        for method in [Method::POST, Method::GET, Method::DELETE] {
            let rpc = Rpc::parse(protocol, &method, &path, &HeaderMap::new(), body.as_bytes());
            assert!(!rpc.is_ok_and(|rpc| rpc.intents.is_empty()), "nothing would be judged");
        }
    }
    let Ok(mut message) = serde_json::from_str(body) else { return };
    json_rpc_error(&message, &serde_json::json!({"status": 403}));
    let result = reply::result(&mut message);
    reply::TaskStatus::of(result);
    reply::hide_tools(result, |name| name == "search");
    reply::publish_card(result, &"https://a.example".parse().unwrap());
});
