//! All that binds the agent's answer to one request in a session, and how long it binds.

use std::sync::Arc;

use super::rewrite::{CardRewriter, OriginRewriter};
use super::session::{self, RevocationCheck};
use super::tasks::{McpSessionClaim, TaskTracker};
use super::turns;
use crate::decide::{self, Call, Grant};
use crate::gate::mcp::OldStreamWatcher;
use crate::gate::state::{Gate, InForceGuard};
use crate::gate::tool_filter::ToolFilter;
use crate::relay::{self, FilterChain, JsonFilter, Relayed, SizeLimit, Stops};
use crate::store::Session;
use crate::wire::rpc::Intent;

/// The filters of a reply to a peer, in their order.
pub struct ReplyFilters {
    size_limit: Option<SizeLimit>,
    mcp_session: Option<McpSessionClaim>,
    old_stream: Option<JsonFilter<OldStreamWatcher>>,
    tasks: Option<JsonFilter<TaskTracker>>,
    tools: Option<JsonFilter<ToolFilter<'static>>>,
    revocation: RevocationCheck,
    redirects: OriginRewriter,
    card: Option<JsonFilter<CardRewriter>>,
}

impl ReplyFilters {
    pub fn new(
        gate: &Arc<Gate>,
        session: &Arc<Session>,
        grants: &[Arc<Grant>],
        call: &Call,
        guard: &Arc<InForceGuard>,
        rewriter: OriginRewriter,
    ) -> Self {
        let (rpc, peer) = (call.rpc.as_deref(), &session.agreement.peer);
        let tools = rpc.filter(|rpc| rpc.may_list_tools).map(|_| {
            let (gate, session, call) = (gate.clone(), session.clone(), call.clone());
            ToolFilter::allowing(move |tool| {
                decide::allows_tool(
                    &session.agreement.capabilities,
                    &gate.policy.routes,
                    &call,
                    tool,
                )
            })
        });
        Self {
            size_limit: SizeLimit::of(grants.iter().map(|grant| &grant.capability), &call.method),
            tasks: rpc.and_then(|rpc| TaskTracker::of(gate, peer, rpc, guard)).map(JsonFilter::new),
            tools,
            mcp_session: rpc.and_then(|rpc| McpSessionClaim::of(gate, peer, rpc)),
            old_stream: OldStreamWatcher::of(gate, call, Some(peer)),
            revocation: RevocationCheck(session.clone()),
            card: rpc.filter(|rpc| rpc.has(&Intent::GetCard)).map(|_| rewriter.for_card()),
            redirects: rewriter,
        }
    }

    pub fn chain(&mut self) -> FilterChain<'_> {
        FilterChain::default()
            .with_optional(&mut self.size_limit)
            .with_optional(&mut self.mcp_session)
            .with_optional(&mut self.old_stream)
            .with_optional(&mut self.tasks)
            .with_optional(&mut self.tools)
            .with(&mut self.revocation)
            .with(&mut self.redirects)
            .with_optional(&mut self.card)
    }
}

pub fn stops(gate: &Arc<Gate>, session: &Arc<Session>, grants: &[Arc<Grant>]) -> Stops {
    // Housekeeping puts nothing in force, so only its session's end limits it.
    let carried = if grants.is_empty() { &session.grants } else { grants };
    Stops {
        always: (!grants.is_empty()).then(|| turns::held_too_long(gate, session, grants)),
        streaming: Some(session::ended(gate, session, carried)),
        ..Stops::default()
    }
}

/// Lifts the request's capabilities once the agent has stopped working on it, which may be later.
pub fn settle(
    relayed: &mut Relayed,
    mut filters: ReplyFilters,
    guard: Arc<InForceGuard>,
    was_sent: bool,
) {
    if let Some(tasks) = &mut filters.tasks {
        tasks.editor.is_accounted_for |= !was_sent;
    }
    let size_limit = filters.size_limit.take();
    if let Some(splice) = relayed.splice() {
        splice.limit = size_limit;
        splice.guard = Some(Box::new(guard));
    } else if let Some(held_too_long) = relayed.stops.always.take()
        && let Some(mut agent) = relayed.unfinished.take()
    {
        // The peer has gone, but the agent works on for it, and so stays bound by its scope.
        tokio::spawn(async move {
            tokio::select! {
                () = relay::drain(&mut agent, filters.chain()) => {}
                _ = held_too_long => {}
            }
            agent.abandon();
            drop(guard);
        });
    }
}
