//! What the gate reads in, and changes in, MCP and A2A replies.

use serde_json::Value;

use crate::atn::url::{Origin, Url};

/// A JSON-RPC reply's result. A REST reply is its own.
pub fn result(message: &mut Value) -> &mut Value {
    if message.get("result").is_some() { &mut message["result"] } else { message }
}

/// Takes out the tools that the caller could not call. `true` if it changed anything.
pub fn hide_tools(result: &mut Value, is_allowed: impl Fn(&str) -> bool) -> bool {
    let Some(tools) = result.get_mut("tools").and_then(Value::as_array_mut) else {
        return false;
    };
    let before = tools.len();
    tools.retain(|tool| tool["name"].as_str().is_some_and(&is_allowed));
    let has_changed = tools.len() != before;
    // The list now depends on who asked.
    if let Some(scope) = result.get_mut("cacheScope").filter(|_| has_changed) {
        *scope = "private".into();
    }
    has_changed
}

/// Points an agent card's interfaces at the gate, and drops those that it does not carry.
/// A signed card is left alone, since any change would void it.
pub fn publish_card(card: &mut Value, public: &Origin) -> bool {
    if !card.is_object() || card["signatures"].as_array().is_some_and(|all| !all.is_empty()) {
        return false;
    }
    let point = |interface: &mut Value| {
        let url = interface["url"].as_str().and_then(|url| url.parse::<Url>().ok());
        url.inspect(|url| interface["url"] = format!("{public}{}", url.target()).into()).is_some()
    };
    point(card);
    for list in ["additionalInterfaces", "supportedInterfaces"] {
        if let Some(interfaces) = card.get_mut(list).and_then(Value::as_array_mut) {
            let is_grpc = |interface: &Value| {
                interface["transport"] == "GRPC" || interface["protocolBinding"] == "GRPC"
            };
            interfaces.retain_mut(|interface| !is_grpc(interface) && point(interface));
        }
    }
    let carried = card.pointer("/additionalInterfaces/0").cloned().unwrap_or_default();
    if card["preferredTransport"] == "GRPC" && carried.is_object() {
        card["preferredTransport"] = carried["transport"].clone();
        card["url"] = carried["url"].clone();
    }
    true
}

/// What a reply or an event shows of a task.
#[derive(Debug, PartialEq, Eq)]
pub struct TaskStatus {
    pub task: Option<String>,
    pub context: Option<String>,
    /// `None` if it does not say. A task that waits for the peer's input is not running.
    pub is_running: Option<bool>,
}

impl TaskStatus {
    pub fn of(result: &Value) -> Self {
        let wrappers = ["task", "statusUpdate", "status_update", "artifactUpdate", "message"];
        let inner = wrappers.iter().map(|name| &result[name]).find(|inner| inner.is_object());
        let subject = inner.filter(|_| result["status"].is_null()).unwrap_or(result);
        let text = |names: &[&str]| {
            names.iter().find_map(|name| subject[name].as_str()).map(str::to_owned)
        };
        let state = subject["status"].as_str().or(subject["status"]["state"].as_str());
        let is_running = state.map(|state| {
            let state = state.to_lowercase().replace('_', "-");
            let resting = [
                "completed",
                "failed",
                "canceled",
                "cancelled",
                "rejected",
                "input-required",
                "auth-required",
            ];
            !resting.contains(&state.trim_start_matches("task-state-"))
        });
        Self {
            task: text(&["taskId", "task_id", "id"]),
            context: text(&["contextId", "context_id"]),
            is_running,
        }
    }
}
