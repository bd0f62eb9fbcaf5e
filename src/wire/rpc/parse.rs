//! Gives a request to the reader of its protocol and transport.

use http::{HeaderMap, Method};

use super::a2a;
use super::request::{Intent, MAX_BATCH, Rpc};
use crate::jose::json;
use crate::wire::object::Object;
use crate::wire::{Protocol, commerce};

impl Rpc {
    /// `path` holds the decoded segments of the request's path.
    pub fn parse(
        protocol: Protocol,
        method: &Method,
        path: &[String],
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Self, String> {
        let mut rpc = Self {
            protocol,
            intents: Vec::new(),
            tasks: Vec::new(),
            contexts: Vec::new(),
            mcp_sessions: Vec::new(),
            initializes: false,
            requests: 0,
            may_start_task: false,
            is_rest: false,
            may_list_tools: protocol == Protocol::Mcp
                && (method == Method::GET || headers.contains_key("last-event-id")),
            collected: None,
            deal: None,
        };
        for id in headers.get_all("mcp-session-id").iter().filter(|_| protocol == Protocol::Mcp) {
            rpc.mcp_sessions.push(String::from_utf8_lossy(id.as_bytes()).into());
        }
        if method != Method::POST && !body.is_empty() {
            return Err(format!("a {method} to {protocol} has no body"));
        }
        if protocol.is_commerce() {
            rpc.deal = commerce::Request::parse(protocol, method, path, headers, body)?;
            rpc.intents.push(match &rpc.deal {
                Some(request) => request.action().map_or(Intent::Housekeeping, Intent::Commit),
                None => Intent::Unknown(format!("{method} /{}", path.join("/"))),
            });
        } else if let Some(endpoint) =
            a2a::Endpoint::at(method, path).filter(|_| protocol == Protocol::A2a)
        {
            rpc.is_rest = true;
            rpc.read_rest(endpoint, body)?;
        } else if method == Method::POST {
            rpc.read_json_rpc(headers, body)?;
        } else if protocol == Protocol::Mcp && matches!(*method, Method::GET | Method::DELETE) {
            // The idle stream, and the end of an MCP session.
            rpc.intents.push(Intent::Housekeeping);
        } else {
            rpc.intents.push(Intent::Unknown(method.to_string()));
        }
        Ok(rpc)
    }

    fn read_json_rpc(&mut self, headers: &HeaderMap, body: &[u8]) -> Result<(), String> {
        let body = json::parse(body).map_err(|error| error.to_string())?;
        let messages = body.as_array().map_or(std::slice::from_ref(&body), Vec::as_slice);
        if !(1..=MAX_BATCH).contains(&messages.len()) {
            return Err(format!("a batch has from 1 to {MAX_BATCH} members"));
        }
        for message in messages {
            if message["jsonrpc"] != "2.0" {
                return Err("the body is not JSON-RPC 2.0".into());
            }
            let message = Object::root(message);
            match (self.protocol, message.text(&["method"])?) {
                (Protocol::Mcp, method) => self.read_mcp(method, &message, headers)?,
                (_, Some(method)) => self.read_a2a(method, &message.child(&["params"])?)?,
                (_, None) => return Err("the request has no method".into()),
            }
        }
        Ok(())
    }
}
