//! The table of `agent.attribution: trace`.

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;

use crate::decide::Grant;
use crate::relay::UpstreamRequest;
use crate::store::Snapshot;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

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

    /// Enters a request until the guard is dropped. One that comes without a trace is given one.
    pub fn enter(
        self: &Arc<Self>,
        request: &mut UpstreamRequest,
        grants: &[Arc<Grant>],
    ) -> TraceGuard {
        let id = trace_id(&request.head.headers).unwrap_or_else(|| {
            let id = uuid::Uuid::new_v4().as_u128();
            let header = format!("00-{id:032x}-{:016x}-00", id as u64);
            request.set(TRACEPARENT, header.try_into().expect("hex digits fit a header"));
            id
        });
        self.0.lock().entry(id).or_default().extend_from_slice(grants);
        TraceGuard { traces: self.clone(), id, grants: grants.to_vec() }
    }
}

fn trace_id(headers: &HeaderMap) -> Option<u128> {
    let id =
        headers.get(TRACEPARENT)?.to_str().ok()?.split('-').nth(1).filter(|id| id.len() == 32)?;
    u128::from_str_radix(id, 16).ok().filter(|&id| id != 0)
}

pub struct TraceGuard {
    traces: Arc<Traces>,
    id: u128,
    grants: Vec<Arc<Grant>>,
}

impl Drop for TraceGuard {
    fn drop(&mut self) {
        let mut traces = self.traces.0.lock();
        let entered = traces.entry(self.id).or_default();
        for grant in &self.grants {
            entered.iter().position(|other| Arc::ptr_eq(other, grant)).map(|at| entered.remove(at));
        }
        if entered.is_empty() {
            traces.remove(&self.id);
        }
    }
}
