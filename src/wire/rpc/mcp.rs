//! MCP's messages, from 2024-11-05 to 2026-07-28.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderValue};
use serde_json::Value;

use super::request::{Intent, Rpc, strings};
use crate::atn::url::has_dot_segment;
use crate::wire::object::Object;

impl Rpc {
    pub(super) fn read_mcp(
        &mut self,
        method: Option<&str>,
        message: &Object,
        headers: &HeaderMap,
    ) -> Result<(), String> {
        let params = message.child(&["params"])?;
        let meta = params.get(&["_meta"])?;
        let required =
            |name| params.text(&[name])?.ok_or(format!("the request has no params.{name}"));
        let mut name = None;
        let mut named = |member| required(member).map(|text| name.insert(text).to_owned());

        let intent = match method.unwrap_or_default() {
            // The client's answer to a request of the server's.
            "" if method.is_none() => Intent::Housekeeping,
            "initialize"
            | "server/discover"
            | "ping"
            | "logging/setLevel"
            | "prompts/list"
            | "resources/list"
            | "resources/templates/list" => Intent::Housekeeping,
            "tools/list" => {
                self.may_list_tools = true;
                Intent::ListTools
            }
            "tools/call" => {
                self.may_start_task |=
                    !params.get(&["task"])?.is_null() || meta.to_string().contains("tasks");
                Intent::CallTool(named("name")?)
            }
            "prompts/get" => Intent::GetPrompt(named("name")?),
            "resources/read" | "resources/subscribe" | "resources/unsubscribe" => {
                resource(named("uri")?)?
            }
            // Suggestions for an argument show as much as the prompt or the resource itself.
            "completion/complete" => {
                let of = params.child(&["ref"])?;
                match (of.text(&["type"])?, of.text(&["name"])?, of.text(&["uri"])?) {
                    (Some("ref/prompt"), Some(name), _) => Intent::GetPrompt(name.to_owned()),
                    (Some("ref/resource"), _, Some(uri)) => resource(uri.to_owned())?,
                    _ => return Err("params.ref names neither a prompt nor a resource".into()),
                }
            }
            "subscriptions/listen" => {
                let wanted = params.child(&["notifications"])?;
                for uri in strings(wanted.get(&["resourceSubscriptions"])?)? {
                    self.intents.push(resource(uri)?);
                }
                self.tasks.extend(strings(wanted.get(&["taskIds"])?)?);
                Intent::Housekeeping
            }
            "tasks/list" => Intent::ListTasks,
            method @ ("tasks/get" | "tasks/result" | "tasks/update" | "tasks/cancel") => {
                let task = named("taskId")?;
                self.collected = (method == "tasks/result").then(|| task.clone());
                self.tasks.push(task);
                match method {
                    "tasks/cancel" => Intent::CancelTask,
                    "tasks/update" => Intent::ContinueTask,
                    _ => Intent::ReadTask,
                }
            }
            method if method.starts_with("notifications/") => Intent::Housekeeping,
            method => Intent::Unknown(method.to_owned()),
        };
        self.initializes |= method == Some("initialize");
        let wants_answer = method.is_some() && !message.get(&["id"])?.is_null();
        self.requests += usize::from(wants_answer || intent != Intent::Housekeeping);
        self.intents.push(intent);

        // Something behind us may route by these headers, and older servers never compare them.
        check_header(headers, "mcp-method", method)?;
        check_header(headers, "mcp-name", name)?;
        // Only the tool's schema says which argument each mirrors, so any will do.
        for (name, value) in
            headers.iter().filter(|(name, _)| name.as_str().starts_with("mcp-param-"))
        {
            let arguments = params.get(&["arguments"])?;
            if !stated(value).is_some_and(|stated| holds(arguments, &stated)) {
                return Err(format!("the {name} header matches no argument in the body"));
            }
        }
        match meta["io.modelcontextprotocol/protocolVersion"].as_str() {
            Some(version) => check_header(headers, "mcp-protocol-version", Some(version)),
            None => Ok(()),
        }
    }
}

/// A scope covers URIs by their prefix, which a server that resolves `..` would leave.
fn resource(uri: String) -> Result<Intent, String> {
    if has_dot_segment(&uri) || uri.contains(char::is_control) {
        return Err("the resource's URI has a dot segment or a control character".into());
    }
    Ok(Intent::ReadResource(uri))
}

fn stated(value: &HeaderValue) -> Option<String> {
    let value = value.as_bytes();
    let wrapped = value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?="));
    let bytes =
        wrapped.map_or(Some(value.to_vec()), |encoded| BASE64_STANDARD.decode(encoded).ok());
    String::from_utf8(bytes?).ok()
}

fn check_header(headers: &HeaderMap, name: &str, in_body: Option<&str>) -> Result<(), String> {
    match headers
        .get_all(name)
        .iter()
        .all(|value| in_body.is_some() && stated(value).as_deref() == in_body)
    {
        true => Ok(()),
        false => Err(format!("the {name} header contradicts the body")),
    }
}

fn holds(arguments: &Value, stated: &str) -> bool {
    match arguments {
        Value::Object(members) => members.values().any(|inner| holds(inner, stated)),
        Value::String(text) => text == stated,
        Value::Number(number) => stated.parse().is_ok_and(|stated| number.as_f64() == Some(stated)),
        Value::Bool(flag) => stated.parse() == Ok(*flag),
        Value::Null | Value::Array(_) => false,
    }
}
