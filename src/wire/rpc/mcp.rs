//! MCP over Streamable HTTP, from 2025-03-26 to 2026-07-28.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;

use super::{Intent, Rpc, strings};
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
        self.intents.push(intent);

        // Something behind us may route by these headers, and older servers never compare them.
        check_header(headers, "mcp-method", method)?;
        check_header(headers, "mcp-name", name)?;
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

fn check_header(headers: &HeaderMap, name: &str, in_body: Option<&str>) -> Result<(), String> {
    for value in headers.get_all(name) {
        let value = value.as_bytes();
        let wrapped = value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?="));
        let stated =
            wrapped.map_or(Some(value.to_vec()), |encoded| BASE64_STANDARD.decode(encoded).ok());
        if stated.is_none() || stated.as_deref() != in_body.map(str::as_bytes) {
            return Err(format!("the {name} header contradicts the body"));
        }
    }
    Ok(())
}
