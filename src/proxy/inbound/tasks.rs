//! MCP and A2A tasks: whose they are, and the capabilities that they keep in force.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::task::AbortHandle;

use super::attribution::Turn;
use crate::atn::url::AgentId;
use crate::decide::{Code, Refusal};
use crate::proxy::Gate;
use crate::proxy::pump::Editor;
use crate::store::Owned;
use crate::wire::rpc::reply::{Sighting, result};
use crate::wire::rpc::{Intent, Rpc};

/// The tasks that were last seen running, each with the turn of the request that set it going.
#[derive(Default)]
pub struct Running(Mutex<HashMap<String, (Arc<Turn>, AbortHandle)>>);

/// Refuses a request that names another peer's task or context.
pub async fn check_ownership(gate: &Gate, peer: &AgentId, rpc: &Rpc) -> Result<(), Refusal> {
    const MOST_NAMED: usize = 100;
    if rpc.tasks.len() + rpc.contexts.len() > MOST_NAMED {
        return Err(Code::Malformed.because(format!("a request names at most {MOST_NAMED} tasks")));
    }
    for task in &rpc.tasks {
        if !gate.store.owns(peer, Owned::Task, task).await? {
            return Err(
                Code::OutOfScope.because(format!("this peer did not start the task {task:?}"))
            );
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

/// Follows the tasks in the agent's replies to one request.
pub struct Watch {
    gate: Arc<Gate>,
    peer: AgentId,
    /// The request's turn, if it may set a task going.
    turn: Option<Arc<Turn>>,
    is_listing: bool,
    last_claimed: Option<(Option<String>, Option<String>)>,
}

impl Watch {
    pub fn of(gate: &Arc<Gate>, peer: &AgentId, rpc: &Rpc, turn: &Arc<Turn>) -> Option<Self> {
        let is_listing = rpc.has(&Intent::ListTasks);
        let starts = rpc.may_start_task || rpc.has(&Intent::ContinueTask);
        (starts || is_listing || !rpc.tasks.is_empty()).then(|| Self {
            gate: gate.clone(),
            peer: peer.clone(),
            turn: starts.then(|| turn.clone()),
            is_listing,
            last_claimed: None,
        })
    }

    async fn claim(&mut self, sighting: &Sighting) {
        let named = Some((sighting.task.clone(), sighting.context.clone()));
        if self.turn.is_none() || std::mem::replace(&mut self.last_claimed, named.clone()) == named
        {
            return;
        }
        for (kind, id) in [(Owned::Task, &sighting.task), (Owned::Context, &sighting.context)] {
            let Some(id) = id else { continue };
            // Unrecorded, it is nobody's, and so nobody can ask for it.
            if let Err(error) = self.gate.store.claim_for(&self.peer, kind, id).await {
                tracing::warn!(event = "store_error", detail = error.0);
            }
        }
    }

    fn follow(&self, sighting: Sighting) {
        let (Some(task), Some(is_running)) = (sighting.task, sighting.is_running) else {
            return;
        };
        let mut running = self.gate.running.0.lock();
        if !is_running {
            running.remove(&task).inspect(|(_, timer)| timer.abort());
        } else if let Some(turn) = &self.turn {
            running.entry(task.clone()).or_insert_with(|| {
                let gate = self.gate.clone();
                let timer = tokio::spawn(async move {
                    tokio::time::sleep(gate.policy.max_hold).await;
                    gate.running.0.lock().remove(&task);
                });
                (turn.clone(), timer.abort_handle())
            });
        }
    }

    async fn keep_own(&self, listing: &mut Value) -> bool {
        let Some(tasks) = listing.get_mut("tasks").and_then(Value::as_array_mut) else {
            return false;
        };
        for task in std::mem::take(tasks) {
            let sighting = Sighting::of(&task);
            let id = sighting.task.as_deref().unwrap_or_default();
            if self.gate.store.owns(&self.peer, Owned::Task, id).await.unwrap_or(false) {
                self.follow(sighting);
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

impl Editor for Watch {
    async fn edit(&mut self, message: &mut Value) -> bool {
        // A JSON-RPC request or error has an id too, which is no task's.
        if message.get("jsonrpc").is_some() && message.get("result").is_none() {
            return false;
        }
        let result = result(message);
        if self.is_listing {
            if result.get("tasks").is_some() {
                return self.keep_own(result).await;
            }
            // A2A 0.3's REST binding lists tasks as a bare array.
            let id = Sighting::of(result).task.unwrap_or_default();
            if !id.is_empty()
                && !self.gate.store.owns(&self.peer, Owned::Task, &id).await.unwrap_or(false)
            {
                *result = Value::Null;
                return true;
            }
        }
        let sighting = Sighting::of(result);
        self.claim(&sighting).await;
        self.follow(sighting);
        false
    }
}
