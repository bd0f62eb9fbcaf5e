//! What a request asks for, in any of the protocols.

use serde_json::Value;

use crate::wire::{Protocol, commerce};

/// The most members in a batch.
pub(super) const MAX_BATCH: usize = 100;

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

    pub(super) fn name_task(&mut self, id: Option<&str>) -> Result<(), String> {
        self.tasks.push(id.ok_or("the request names no task")?.to_owned());
        Ok(())
    }
}

pub(super) fn strings(list: &Value) -> Result<Vec<String>, String> {
    let items = list
        .as_array()
        .map(|items| items.iter().map(|item| item.as_str().map(str::to_owned)).collect());
    match items {
        None if list.is_null() => Ok(Vec::new()),
        items => items.flatten().ok_or_else(|| "expected a list of strings".into()),
    }
}
