//! Puts a request's capabilities in force, in the way that `agent.attribution` chooses.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::turns;
use crate::decide::{Code, Grant, Refusal};
use crate::policy::Attribution;
use crate::proxy::Gate;
use crate::proxy::pump::Outgoing;
use crate::store::{Session, Snapshot};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Under `exclusive`: how many requests may wait, and for how long.
const QUEUE_LENGTH: usize = 128;
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// All that a request keeps while the agent works on it, and for `agent.linger` after.
pub struct Turn {
    kept: Vec<Box<dyn Send + Sync>>,
    linger: Duration,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.linger.is_zero(), tokio::runtime::Handle::try_current())
        {
            let (kept, linger) = (std::mem::take(&mut self.kept), self.linger);
            runtime.spawn(async move {
                sleep(linger).await;
                drop(kept);
            });
        }
    }
}

/// `follows_task` says that the request is about a task that the session has already started.
pub async fn take_turn(
    gate: &Arc<Gate>,
    session: &Arc<Session>,
    grants: &[Arc<Grant>],
    request: &mut Outgoing<'_>,
    follows_task: bool,
) -> Result<Turn, Refusal> {
    let (agent, mut kept) = (&gate.policy.agent, Vec::<Box<dyn Send + Sync>>::new());
    match agent.attribution {
        _ if grants.is_empty() => {}
        Attribution::Shared => {}
        Attribution::Exclusive => kept
            .push(Box::new(gate.queue.enter(&session.agreement.session_id, follows_task).await?)),
        Attribution::Session => {
            grants.iter().for_each(|grant| hold_for_session(gate, session, grant))
        }
        Attribution::Trace => kept.push(Box::new(Traced::new(gate, request, grants))),
    }
    for grant in grants {
        // In front, so that each is lifted before the next session's turn comes.
        kept.insert(
            0,
            Box::new(match agent.attribution {
                Attribution::Shared => turns::take(gate, grant).await?,
                _ => gate.in_force.hold(grant),
            }),
        );
    }
    Ok(Turn { kept, linger: agent.linger })
}

fn hold_for_session(gate: &Gate, session: &Arc<Session>, grant: &Arc<Grant>) {
    if !gate.in_force.now().grants.iter().any(|own| Arc::ptr_eq(own, grant)) {
        let (hold, session, linger) =
            (gate.in_force.hold(grant), session.clone(), gate.policy.agent.linger);
        tokio::spawn(async move {
            session.over().await;
            sleep(linger).await;
            drop(hold);
        });
    }
}

/// Gives the agent to one session at a time, in the order in which they asked.
pub struct Queue {
    agent: Arc<Semaphore>,
    holder: Mutex<(String, Weak<OwnedSemaphorePermit>)>,
    waiting: AtomicUsize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { agent: Arc::new(Semaphore::new(1)), holder: Mutex::default(), waiting: 0.into() }
    }
}

impl Queue {
    async fn enter(
        &self,
        session_id: &str,
        follows_task: bool,
    ) -> Result<Arc<OwnedSemaphorePermit>, Refusal> {
        // A session cannot stretch its turn while others wait, but it must be able to see its
        // task finish, or that turn would never end.
        if follows_task || self.waiting.load(SeqCst) == 0 {
            let holder = self.holder.lock();
            if let Some(permit) = holder.1.upgrade().filter(|_| holder.0 == session_id) {
                return Ok(permit);
            }
        }
        let permit = match self.waiting.fetch_add(1, SeqCst) {
            QUEUE_LENGTH.. => None,
            _ => timeout(QUEUE_WAIT, self.agent.clone().acquire_owned())
                .await
                .ok()
                .and_then(Result::ok),
        };
        self.waiting.fetch_sub(1, SeqCst);
        let permit = Arc::new(permit.ok_or_else(|| {
            let detail = "the agent serves one session at a time (agent.attribution: exclusive), and is busy";
            Code::RateLimited.because(detail).retry_after(Duration::from_secs(5))
        })?);
        *self.holder.lock() = (session_id.to_owned(), Arc::downgrade(&permit));
        Ok(permit)
    }
}

/// The capabilities of the requests in flight, by trace id. A peer chooses its ids, so two
/// requests may share one; both then bind.
#[derive(Default)]
pub struct Traces(Mutex<HashMap<u128, Vec<Arc<Grant>>>>);

impl Traces {
    /// What binds an outbound call with these headers, if they lead to a request in flight.
    pub fn of(&self, headers: &HeaderMap) -> Option<Snapshot> {
        let id = trace_id(headers)?;
        self.0.lock().get(&id).map(|grants| Snapshot::picked(grants.clone()))
    }
}

fn trace_id(headers: &HeaderMap) -> Option<u128> {
    let id =
        headers.get(TRACEPARENT)?.to_str().ok()?.split('-').nth(1).filter(|id| id.len() == 32)?;
    u128::from_str_radix(id, 16).ok().filter(|&id| id != 0)
}

struct Traced(Arc<Gate>, u128, Vec<Arc<Grant>>);

impl Traced {
    /// A request that comes without a trace is given one.
    fn new(gate: &Arc<Gate>, request: &mut Outgoing, grants: &[Arc<Grant>]) -> Self {
        let id = trace_id(&request.head.headers).unwrap_or_else(|| {
            let id = uuid::Uuid::new_v4().as_u128();
            let header = format!("00-{id:032x}-{:016x}-00", id as u64);
            request.set(TRACEPARENT, header.try_into().expect("hex digits fit a header"));
            id
        });
        gate.traces.0.lock().entry(id).or_default().extend_from_slice(grants);
        Self(gate.clone(), id, grants.to_vec())
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        let Self(gate, id, own) = self;
        let mut traces = gate.traces.0.lock();
        let grants = traces.entry(*id).or_default();
        for grant in own {
            grants.iter().position(|other| Arc::ptr_eq(other, grant)).map(|at| grants.remove(at));
        }
        if grants.is_empty() {
            traces.remove(id);
        }
    }
}
