//! Holds an open exchange to what has changed since it was judged: the policy, or the scope.

use std::sync::Arc;
use std::time::Duration;

use super::info::RequestInfo;
use super::state::Gate;
use crate::atn::Time;
use crate::decide::{self, Call, Clearance, Code, Grant, Lane, Refusal, Scope, Tunnel};
use crate::policy::{Mode, Policy};
use crate::relay::Stop;
use crate::store::Snapshot;

/// How long a stream may go on after its session's end. A reply that was all but written gets
/// through, and a renewal that is on its way gets in.
pub const SESSION_GRACE: Duration = Duration::from_secs(1);

/// For a request that may have waited since it was judged.
pub fn check_latest_policy(gate: &Gate, info: &RequestInfo) -> Result<(), Refusal> {
    if gate.is_latest() { Ok(()) } else { recheck(&gate.latest().policy, info) }
}

/// Fires if a policy is loaded that would have refused this request.
pub fn policy_changed(gate: &Arc<Gate>, info: &RequestInfo) -> Stop {
    let (mut gate, info) = (gate.clone(), info.clone());
    Box::pin(async move {
        loop {
            gate.replaced.cancelled().await;
            gate = gate.latest();
            if let Err(refusal) = recheck(&gate.policy, &info) {
                return refusal;
            }
        }
    })
}

/// Sessions, and the capabilities in force, are looked after where they are kept.
fn recheck(policy: &Policy, info: &RequestInfo) -> Result<(), Refusal> {
    let Some(call) = &info.call else { return Ok(()) };
    if info.is_inbound() {
        let served = policy.declared.served.iter();
        return match (Clearance::public(policy, call), &info.session_id) {
            (Some(_), _) => Ok(()),
            (None, None) => Err(Code::OutOfScope.because("this route is no longer public")),
            (None, Some(_)) => {
                decide::fit(served, Some(&policy.routes), call, Time::now()).map(drop)
            }
        };
    }
    Scope { policy, in_force: &[] }.outbound(call.clone())?;
    let is_unseen = call.method == http::Method::CONNECT && policy.mode == Mode::Enforce;
    if is_unseen && Tunnel::to(policy, &call.url.origin) == Tunnel::Inspect {
        return Err(
            Code::DestinationNotListed.because("the policy no longer lets this tunnel go unseen")
        );
    }
    Ok(())
}

/// Refuses a call that a capability forbids which has come into force since `judged`.
pub fn check_latest_scope(gate: &Gate, judged: &Snapshot, call: &Call) -> Result<(), Refusal> {
    check_under_newcomers(gate, judged, |scope| match scope.outbound(call.clone())?.lane {
        // Its session was not made under the newcomer, nor paid for by it.
        Lane::Peer(_) => Err(Code::SubInvocationForbidden
            .because("a capability came into force while this call to a peer was open")),
        _ => Ok(()),
    })
}

/// Runs `check` under the capabilities that have come into force since `judged`, if any have.
pub fn check_under_newcomers(
    gate: &Gate,
    judged: &Snapshot,
    check: impl FnOnce(Scope) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let unnarrowed = gate.in_force.now();
    if judged.is_picked || unnarrowed.grants.is_empty() {
        return Ok(());
    }
    let policy = &gate.latest().policy;
    let is_new = |grant: &Arc<Grant>| {
        let is_same = |old: &Arc<Grant>| {
            Arc::ptr_eq(old, grant)
                || (old.session_id == grant.session_id && old.capability == grant.capability)
        };
        !judged.grants.iter().any(is_same)
    };
    let now = unnarrowed.under(policy);
    let newcomers: Vec<_> = now.grants.iter().filter(|grant| is_new(grant)).cloned().collect();
    if newcomers.is_empty() { Ok(()) } else { check(Scope { policy, in_force: &newcomers }) }
}

/// Fires if a capability comes into force that would have refused this call. A tunnel or an open
/// upload could otherwise carry out what the capability forbids.
pub fn scope_narrowed(gate: &Arc<Gate>, judged: &Arc<Snapshot>, call: &Call) -> Stop {
    let (gate, judged, call) = (gate.clone(), judged.clone(), call.clone());
    Box::pin(async move {
        let mut changes = gate.in_force.changes();
        loop {
            if let Err(refusal) = check_latest_scope(&gate, &judged, &call) {
                return refusal;
            }
            // The sender lives in the gate, which this future keeps alive.
            let _ = changes.changed().await;
        }
    })
}
