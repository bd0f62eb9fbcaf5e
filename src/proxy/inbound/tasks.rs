//! MCP and A2A tasks: whose they are, and the capabilities that they keep in force.

use std::collections::hash_map::{Entry, HashMap};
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

/// The tasks that were last seen running, each with the turns of the requests that drove it.
#[derive(Default)]
pub struct Running(Mutex<HashMap<String, Vec<Held>>>);

/// A turn, and the timer that ends it at `sessions.max_hold`.
struct Held(Arc<Turn>, AbortHandle);

impl Drop for Held {
    fn drop(&mut self) {
        self.1.abort();
    }
}

fn hold(gate: &Arc<Gate>, task: String, turn: &Arc<Turn>) {
    let mut running = gate.running.0.lock();
    let turns = running.entry(task.clone()).or_default();
    if turns.iter().any(|held| Arc::ptr_eq(&held.0, turn)) {
        return;
    }
    let gate = gate.clone();
    let timer = tokio::spawn(async move {
        tokio::time::sleep(gate.policy.max_hold).await;
        if let Entry::Occupied(mut turns) = gate.running.0.lock().entry(task) {
            turns.get_mut().retain(|held| held.1.id() != tokio::task::id());
            if turns.get().is_empty() {
                turns.remove();
            }
        }
    });
    turns.push(Held(turn.clone(), timer.abort_handle()));
}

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
    /// Whether the gate has learned what came of the request.
    pub is_accounted_for: bool,
    is_listing: bool,
    /// The task whose result was asked for, which comes only once it has ended.
    collected: Option<String>,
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
            is_accounted_for: false,
            is_listing,
            collected: rpc.collected.clone().filter(|_| rpc.intents.len() == 1),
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
        if !is_running {
            self.gate.running.0.lock().remove(&task);
        } else if let Some(turn) = &self.turn {
            hold(&self.gate, task, turn);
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

impl Drop for Watch {
    /// A reply that was cut off or unreadable may have told of a task.
    fn drop(&mut self) {
        if let Some(turn) = self.turn.as_ref().filter(|_| !self.is_accounted_for) {
            hold(&self.gate, uuid::Uuid::new_v4().to_string(), turn);
        }
    }
}

impl Editor for Watch {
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
            self.gate.running.0.lock().remove(task);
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
