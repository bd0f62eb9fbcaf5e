//! MCP and A2A tasks: whose they are, and the capabilities that they keep in force.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use pingora_http::ResponseHeader;
use serde_json::Value;

use crate::atn::url::AgentId;
use crate::decide::{Code, Refusal};
use crate::gate::state::{Gate, InForceGuard};
use crate::relay::{Filter, JsonEditor, Passed};
use crate::store::Owned;
use crate::wire::rpc::reply::{TaskStatus, result};
use crate::wire::rpc::{Intent, Rpc};

/// Refuses a request that names another peer's task or context.
pub async fn check_ownership(gate: &Gate, peer: &AgentId, rpc: &Rpc) -> Result<(), Refusal> {
    const MOST_NAMED: usize = 100;
    if rpc.tasks.len() + rpc.contexts.len() + rpc.mcp_sessions.len() > MOST_NAMED {
        return Err(Code::Malformed.because(format!("a request names at most {MOST_NAMED} tasks")));
    }
    for task in &rpc.tasks {
        if !gate.store.owns(peer, Owned::Task, task).await? {
            return Err(
                Code::OutOfScope.because(format!("this peer did not start the task {task:?}"))
            );
        }
    }
    for id in &rpc.mcp_sessions {
        let owner = gate.store.owner(Owned::Context, &mcp_session(id.as_bytes())).await?;
        if owner.as_deref() != Some(peer.as_str()) {
            let refusal = Code::OutOfScope.because("this peer did not start the MCP session");
            // On a 404, a client starts a new one.
            let status = if owner.is_some() { refusal.status } else { StatusCode::NOT_FOUND };
            return Err(Refusal { status, ..refusal });
        }
    }
    // A client may make up a context, so the first to name one owns it.
    for context in &rpc.contexts {
        if !gate.store.claim_for(peer, Owned::Context, context).await? {
            return Err(
                Code::OutOfScope.because(format!("the context {context:?} is another peer's"))
            );
        }
    }
    Ok(())
}

pub fn may_set_one_going(rpc: &Rpc) -> bool {
    rpc.may_start_task || rpc.has(&Intent::ContinueTask)
}

fn mcp_session(id: &[u8]) -> String {
    format!("MCP session {}", String::from_utf8_lossy(id))
}

/// Gives the MCP session that answers an `initialize` to the peer that sent it.
pub struct McpSessionClaim {
    gate: Arc<Gate>,
    peer: AgentId,
    unclaimed: Option<String>,
}

impl McpSessionClaim {
    pub fn of(gate: &Arc<Gate>, peer: &AgentId, rpc: &Rpc) -> Option<Self> {
        rpc.initializes.then(|| Self { gate: gate.clone(), peer: peer.clone(), unclaimed: None })
    }

    async fn claim(&mut self) {
        if let Some(id) = self.unclaimed.take()
            && let Err(error) = self.gate.store.claim_for(&self.peer, Owned::Context, &id).await
        {
            tracing::warn!(event = "store_error", detail = error.0);
        }
    }
}

#[async_trait]
impl Filter for McpSessionClaim {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        self.unclaimed = head.headers.get("mcp-session-id").map(|id| mcp_session(id.as_bytes()));
        Ok(())
    }

    async fn body(&mut self, piece: Bytes) -> Passed {
        self.claim().await;
        piece.into()
    }

    async fn end(&mut self) -> Bytes {
        self.claim().await;
        Bytes::new()
    }
}

/// Follows the tasks in the agent's replies to one request.
pub struct TaskTracker {
    gate: Arc<Gate>,
    peer: AgentId,
    /// The request's guard, if it may set a task going.
    guard: Option<Arc<InForceGuard>>,
    /// Whether the gate has learned what came of the request.
    pub is_accounted_for: bool,
    is_listing: bool,
    /// The task whose result was asked for, which comes only once it has ended.
    collected: Option<String>,
    last_claimed: Option<(Option<String>, Option<String>)>,
}

impl TaskTracker {
    pub fn of(
        gate: &Arc<Gate>,
        peer: &AgentId,
        rpc: &Rpc,
        guard: &Arc<InForceGuard>,
    ) -> Option<Self> {
        let is_listing = rpc.has(&Intent::ListTasks);
        let starts = may_set_one_going(rpc);
        (starts || is_listing || !rpc.tasks.is_empty()).then(|| Self {
            gate: gate.clone(),
            peer: peer.clone(),
            guard: starts.then(|| guard.clone()),
            is_accounted_for: false,
            is_listing,
            collected: rpc.collected.clone().filter(|_| rpc.intents.len() == 1),
            last_claimed: None,
        })
    }

    async fn claim(&mut self, status: &TaskStatus) {
        let named = Some((status.task.clone(), status.context.clone()));
        if self.guard.is_none() || std::mem::replace(&mut self.last_claimed, named.clone()) == named
        {
            return;
        }
        for (kind, id) in [(Owned::Task, &status.task), (Owned::Context, &status.context)] {
            let Some(id) = id else { continue };
            // Unrecorded, it is nobody's, and so nobody can ask for it.
            if let Err(error) = self.gate.store.claim_for(&self.peer, kind, id).await {
                tracing::warn!(event = "store_error", detail = error.0);
            }
        }
    }

    fn follow(&self, status: TaskStatus) {
        let (Some(task), Some(is_running)) = (status.task, status.is_running) else {
            return;
        };
        if !is_running {
            self.gate.running.release(&task);
        } else if let Some(guard) = &self.guard {
            self.gate.running.hold(task, guard, self.gate.policy.max_hold);
        }
    }

    async fn keep_owned(&self, listing: &mut Value) -> bool {
        let Some(tasks) = listing.get_mut("tasks").and_then(Value::as_array_mut) else {
            return false;
        };
        for task in std::mem::take(tasks) {
            let status = TaskStatus::of(&task);
            let id = status.task.as_deref().unwrap_or_default();
            if self.gate.store.owns(&self.peer, Owned::Task, id).await.unwrap_or(false) {
                self.follow(status);
                tasks.push(task);
            }
        }
        let count = tasks.len();
        if let Some(total) = listing.get_mut("totalSize") {
            *total = count.into();
        }
        true
    }
}

impl Drop for TaskTracker {
    /// A reply that was cut off or unreadable may have told of a task.
    fn drop(&mut self) {
        if let Some(guard) = self.guard.as_ref().filter(|_| !self.is_accounted_for) {
            let unknown = uuid::Uuid::new_v4().to_string();
            self.gate.running.hold(unknown, guard, self.gate.policy.max_hold);
        }
    }
}

impl JsonEditor for TaskTracker {
    fn only_looks(&self) -> bool {
        !self.is_listing
    }

    fn note_error(&mut self) {
        self.is_accounted_for = true;
    }

    async fn edit(&mut self, message: &mut Value) -> bool {
        self.is_accounted_for |= message.get("method").is_none();
        // A JSON-RPC request or error has an id too, which is no task's.
        if message.get("jsonrpc").is_some() && message.get("result").is_none() {
            return false;
        }
        if let Some(task) = &self.collected {
            self.gate.running.release(task);
        }
        let result = result(message);
        if self.is_listing {
            if result.get("tasks").is_some() {
                return self.keep_owned(result).await;
            }
            // A2A 0.3's REST binding lists tasks as a bare array.
            let id = TaskStatus::of(result).task.unwrap_or_default();
            if !id.is_empty()
                && !self.gate.store.owns(&self.peer, Owned::Task, &id).await.unwrap_or(false)
            {
                *result = Value::Null;
                return true;
            }
        }
        let status = TaskStatus::of(result);
        self.claim(&status).await;
        self.follow(status);
        false
    }
}
