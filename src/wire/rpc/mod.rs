//! MCP and A2A: what a request asks for, read from its body and not from what its headers claim.

pub mod a2a;
mod error;
mod mcp;
pub mod oauth;
pub mod reply;

pub use error::{is_a2a_call, json_rpc_error, outline, shape_rest_error};
use http::{HeaderMap, Method};
use serde_json::Value;

use super::object::Object;
use super::{Protocol, commerce};
use crate::jose::json;

/// The most members in a batch.
const MAX_BATCH: usize = 100;

/// What one message asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Intent {
    Housekeeping,
    ListTools,
    GetCard,
    CallTool(String),
    ReadResource(String),
    GetPrompt(String),
    /// An A2A message, which may start a task.
    Send,
    ConfigurePush,
    /// Gives a running MCP task its input.
    ContinueTask,
    ReadTask,
    ListTasks,
    CancelTask,
    Commit(commerce::Action),
    Unknown(String),
}

/// One HTTP request, which may hold a batch.
#[derive(Debug)]
pub struct Rpc {
    pub protocol: Protocol,
    pub intents: Vec<Intent>,
    /// The existing tasks and the A2A contexts that it names.
    pub tasks: Vec<String>,
    pub contexts: Vec<String>,
    pub mcp_sessions: Vec<String>,
    /// Whether it starts an MCP session.
    pub initializes: bool,
    /// How many of its messages set the server to work, or want an answer.
    pub requests: usize,
    /// Whether work may go on after its reply.
    pub may_start_task: bool,
    pub is_rest: bool,
    /// A stream may carry a list too, if it is resumed or is the old transport's.
    pub may_list_tools: bool,
    /// The task whose result is asked for.
    pub collected: Option<String>,
    /// For A2CN and OAP, unless the protocol has no such endpoint.
    pub deal: Option<commerce::Request>,
}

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

    /// Whether the gate may have to remember something of it.
    pub fn leaves_records(&self) -> bool {
        self.initializes
            || self.may_start_task
            || !self.contexts.is_empty()
            || self.protocol.is_commerce()
    }

    pub fn has(&self, intent: &Intent) -> bool {
        self.intents.contains(intent)
    }

    fn name_task(&mut self, id: Option<&str>) -> Result<(), String> {
        self.tasks.push(id.ok_or("the request names no task")?.to_owned());
        Ok(())
    }
}

fn strings(list: &Value) -> Result<Vec<String>, String> {
    let items = list
        .as_array()
        .map(|items| items.iter().map(|item| item.as_str().map(str::to_owned)).collect());
    match items {
        None if list.is_null() => Ok(Vec::new()),
        items => items.flatten().ok_or_else(|| "expected a list of strings".into()),
    }
}

#[cfg(test)]
mod tests;
