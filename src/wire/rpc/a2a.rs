//! A2A 0.3 and 1.0, over JSON-RPC and REST.

use http::Method;
use serde_json::Value;

use super::request::{Intent, Rpc, strings};
use crate::jose::json;
use crate::wire::object::Object;

const TASK_ID: &[&str] = &["taskId", "task_id"];

/// A REST endpoint, known by the end of its path.
pub struct Endpoint<'a> {
    intent: Intent,
    task: Option<&'a str>,
    /// The segments before it: the agent's base path, then perhaps a tenant and `v1`.
    pub before: &'a [String],
}

impl<'a> Endpoint<'a> {
    pub fn at(method: &Method, path: &'a [String]) -> Option<Self> {
        let segments: Vec<&str> = path.iter().map(String::as_str).collect();
        let (is_get, is_post) = (method == Method::GET, method == Method::POST);
        let is_push = is_get || is_post || method == Method::DELETE;
        let (length, intent, task) = match segments[..] {
            [.., "tasks", id, "pushNotificationConfigs", _] if is_push => {
                (4, Intent::ConfigurePush, Some(id))
            }
            [.., "tasks", id, "pushNotificationConfigs"] if is_push => {
                (3, Intent::ConfigurePush, Some(id))
            }
            [.., "tasks", last] => match last.rsplit_once(':') {
                Some((id, "cancel")) if is_post => (2, Intent::CancelTask, Some(id)),
                Some((id, "subscribe")) if is_get || is_post => (2, Intent::ReadTask, Some(id)),
                _ if is_get => (2, Intent::ReadTask, Some(last)),
                _ => return None,
            },
            [.., "tasks"] if is_get => (1, Intent::ListTasks, None),
            [.., "message:send" | "message:stream"] if is_post => (1, Intent::Send, None),
            [.., "extendedAgentCard"] if is_get => (1, Intent::GetCard, None),
            [.., "v1", "card"] if is_get => (2, Intent::GetCard, None),
            _ if is_get && is_card(path) => (2, Intent::GetCard, None),
            _ => return None,
        };
        Some(Self { intent, task, before: &path[..path.len() - length] })
    }
}

/// Whether a path ends in the well-known place of an agent card.
pub fn is_card(path: &[String]) -> bool {
    matches!(path, [.., folder, file] if folder == ".well-known" && (file == "agent-card.json" || file == "agent.json"))
}

/// The intent of a JSON-RPC method, and the parameter that names its task.
pub(super) fn method(name: &str) -> Option<(Intent, &'static [&'static str])> {
    Some(match name {
        "message/send" | "message/stream" | "SendMessage" | "SendStreamingMessage" => {
            (Intent::Send, &[])
        }
        "tasks/get" | "tasks/resubscribe" | "GetTask" | "SubscribeToTask" => {
            (Intent::ReadTask, &["id"])
        }
        "tasks/cancel" | "CancelTask" => (Intent::CancelTask, &["id"]),
        "ListTasks" => (Intent::ListTasks, &[]),
        "tasks/pushNotificationConfig/get"
        | "tasks/pushNotificationConfig/list"
        | "tasks/pushNotificationConfig/delete" => (Intent::ConfigurePush, &["id"]),
        "tasks/pushNotificationConfig/set"
        | "CreateTaskPushNotificationConfig"
        | "GetTaskPushNotificationConfig"
        | "ListTaskPushNotificationConfigs"
        | "DeleteTaskPushNotificationConfig" => (Intent::ConfigurePush, TASK_ID),
        "agent/getAuthenticatedExtendedCard" | "GetExtendedAgentCard" => (Intent::GetCard, &[]),
        _ => return None,
    })
}

impl Rpc {
    pub(super) fn read_a2a(&mut self, name: &str, params: &Object) -> Result<(), String> {
        let (intent, task) = method(name).unwrap_or((Intent::Unknown(name.to_owned()), &[]));
        if !task.is_empty() {
            self.name_task(params.text(task)?)?;
        }
        self.note(intent, params)
    }

    pub(super) fn read_rest(&mut self, endpoint: Endpoint, body: &[u8]) -> Result<(), String> {
        let body = if body.is_empty() {
            Value::Null
        } else {
            json::parse(body).map_err(|error| error.to_string())?
        };
        let params = Object::root(&body);
        // A server that takes JSON-RPC on any path would go by the body.
        if body.is_array() || !params.get(&["method"])?.is_null() {
            return Err("the body is JSON-RPC, but the path is a REST endpoint's".into());
        }
        self.tasks.extend(endpoint.task.map(str::to_owned));
        if endpoint.task.is_some() {
            // A body can name the task too, and a server may prefer that to the path.
            let own_id = params.text(&["id"])?.filter(|_| endpoint.intent != Intent::ConfigurePush);
            let by_name =
                [params.text(&["name"])?, params.text(&["parent"])?].into_iter().flatten();
            let by_name = by_name.filter_map(|name| name.strip_prefix("tasks/")?.split('/').next());
            self.tasks
                .extend(by_name.chain(own_id).chain(params.text(TASK_ID)?).map(str::to_owned));
        }
        self.note(endpoint.intent, &params)
    }

    fn note(&mut self, intent: Intent, params: &Object) -> Result<(), String> {
        if intent == Intent::Send {
            self.may_start_task = true;
            // A2A 0.3's protobuf calls the message `request`.
            for message in [params.child(&["message"])?, params.child(&["request"])?] {
                self.tasks.extend(message.text(TASK_ID)?.map(str::to_owned));
                self.tasks
                    .extend(strings(message.get(&["referenceTaskIds", "reference_task_ids"])?)?);
                self.contexts
                    .extend(message.text(&["contextId", "context_id"])?.map(str::to_owned));
            }
        }
        self.intents.push(intent);
        Ok(())
    }
}
