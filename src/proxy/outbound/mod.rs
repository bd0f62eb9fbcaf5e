//! The forward proxy: the agent's own calls.

mod metering;
mod model;
mod peer;
mod tunnel;

use std::sync::Arc;

pub use tunnel::{ESTABLISHED, Way, connect, enter, open};

use super::oversight::forward;
use super::pump::{Messages, Outgoing, Stop, Stops, ToolFilter};
use super::visit::{After, Failure, Visit};
use super::{Gate, secrets};
use crate::atn::url::Origin;
use crate::decide::{Call, Code, Grant, Kind, Lane, Scope};
use crate::policy::{Attribution, Mode};
use crate::store::Snapshot;
use crate::wire::target;

/// `tunnel` is the origin of the CONNECT that the request came through, if any.
pub async fn handle(visit: &mut Visit<'_>, tunnel: Option<&Origin>) -> Result<After, Failure> {
    let (gate, head) = (visit.gate, visit.head());
    let url =
        target::url(head, head.raw_path(), tunnel).map_err(|why| Code::Malformed.because(why))?;
    if head.method == "CONNECT" {
        return Err(Code::Malformed.because("a tunnel cannot hold another").into());
    }
    let mut call = Call::new(head.method.clone(), url);
    let is_websocket = target::is_websocket(head);
    visit.subject.call = Some(call.clone());

    let rpc_rule = Scope { policy: &gate.policy, in_force: &[] }.rpc_rule(&call);
    visit.read_rpc(rpc_rule.and_then(|rule| rule.protocol), &mut call).await?;
    let lists_tools = call.rpc.as_ref().is_some_and(|rpc| rpc.may_list_tools);

    let snapshot = visit.in_force();
    let scope = gate.scope(&snapshot);
    visit.subject.api = scope.error_shape(&call);
    let mut clearance = scope.outbound(call).map_err(|mut refusal| {
        // Clients that try a model's WebSocket first fall back to HTTP on a 426, not on a 403.
        if is_websocket && refusal.code == Code::Unmeterable {
            refusal.status = http::StatusCode::UPGRADE_REQUIRED;
        }
        refusal
    })?;
    match std::mem::replace(&mut clearance.lane, Lane::Plain) {
        Lane::Peer(peer) => return Box::pin(peer::call(visit, clearance, peer)).await,
        Lane::Model(call) => return Box::pin(model::call(visit, &snapshot, clearance, call)).await,
        Lane::Plain => {}
    }

    let mut request = Outgoing::new(visit.head());
    if clearance.kind == Kind::Internal {
        visit.propagate_trace(&mut request);
    }
    let redactor = secrets::attach(&mut clearance, &gate.policy.folder, &mut request)?;
    let hides = rpc_rule
        .filter(|rule| lists_tools && rule.tools.is_some() && gate.policy.mode == Mode::Enforce);
    let mut filters = (
        hides.map(|rule| Messages::new(ToolFilter(|tool: &str| rule.allows_tool(tool)))),
        redactor,
    );
    let mut stops = Stops::default();
    if is_websocket || !visit.down.is_body_empty() {
        stops.uploading = Some(judge_again(gate, &snapshot, &clearance.call));
    }
    let mut permit = gate.store.permit(clearance).await?;
    let ending = forward(visit, &mut permit, request, &mut stops, &mut filters, None).await;
    if let (Some(fee), true) = (permit.clearance().fee, permit.is_committed()) {
        visit.subject.record_settlement("flat", fee, None);
    }
    permit.settle_as_reserved().await;
    ending.deliver(visit).await
}

impl Visit<'_> {
    /// The capabilities that bind this call now.
    pub(super) fn in_force(&mut self) -> Arc<Snapshot> {
        let is_traced = self.gate.policy.agent.attribution == Attribution::Trace;
        let picked = is_traced.then(|| self.gate.traces.of(&self.head().headers)).flatten();
        let snapshot =
            picked.map_or_else(|| self.gate.in_force.now(), Arc::new).under(&self.gate.policy);
        self.subject.in_force.clone_from(&snapshot.grants);
        snapshot
    }
}

impl Gate {
    pub(super) fn scope<'a>(&'a self, snapshot: &'a Snapshot) -> Scope<'a> {
        Scope { policy: &self.policy, in_force: &snapshot.grants }
    }
}

/// Fires if a capability comes into force that would have refused this call. A tunnel or an open
/// upload could otherwise carry out what the capability forbids.
fn judge_again(gate: &Arc<Gate>, judged: &Arc<Snapshot>, call: &Call) -> Stop {
    let (gate, judged, call) = (gate.clone(), judged.clone(), call.clone());
    Box::pin(async move {
        let mut changes = gate.in_force.changes();
        loop {
            let (gate, unnarrowed) = (gate.latest(), gate.in_force.now());
            let now = unnarrowed.under(&gate.policy);
            let is_new = |grant: &Arc<Grant>| {
                let is_same = |old: &Arc<Grant>| {
                    Arc::ptr_eq(old, grant)
                        || (old.session_id == grant.session_id
                            && old.capability == grant.capability)
                };
                !judged.grants.iter().any(is_same)
            };
            let newcomers: Vec<_> =
                now.grants.iter().filter(|grant| is_new(grant)).cloned().collect();
            if !newcomers.is_empty() && !judged.is_picked {
                let scope = Scope { policy: &gate.policy, in_force: &newcomers };
                match scope.outbound(call.clone()).map(|clearance| clearance.lane) {
                    Err(refusal) => return refusal,
                    // Its session was not made under the newcomer, nor paid for by it.
                    Ok(Lane::Peer(_)) => {
                        let detail =
                            "a capability came into force while this call to a peer was open";
                        return Code::SubInvocationForbidden.because(detail);
                    }
                    Ok(_) => {}
                }
            }
            // The sender lives in the gate, which this future keeps alive.
            let _ = changes.changed().await;
        }
    })
}
