//! A call to an ATN peer: the gate finds a session and holds the call to it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use pingora_http::ResponseHeader;

use crate::atn::Time;
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::decide::{self, Clearance, Code, Fit, Refusal};
use crate::gate::context::RequestContext;
use crate::gate::forward::Forward;
use crate::gate::mcp::{self, OldStreamWatcher};
use crate::gate::stops::{self, SESSION_GRACE};
use crate::gate::tool_filter::ToolFilter;
use crate::gate::{approval, deal};
use crate::net::Failure;
use crate::peering::{PeerSession, Peering};
use crate::policy::Peer;
use crate::relay::{
    DENIED_HEADER, Filter, FilterChain, Passed, Relayed, SizeLimit, Stop, Stops, UpstreamRequest,
};
use crate::store::Snapshot;
use crate::wire::target::content_length;

/// The largest body that is kept, so that it can be sent again under a new session.
const RESENDABLE: usize = 1 << 20;

pub async fn call(
    ctx: &mut RequestContext<'_>,
    mut clearance: Clearance<'_>,
    peer: &Arc<Peer>,
) -> Result<Relayed, Failure> {
    let gate = ctx.gate;
    let peering = (gate.peering.as_ref())
        .ok_or_else(|| Code::HandshakeFailed.because("the policy has no agent.id"))?;
    ctx.info.call = Some(clearance.call.clone());
    ctx.info.peer = Some(peer.name.as_str().into());
    // The standing rate comes first, so that a refused call costs the peer no handshake.
    for throttle in std::mem::take(&mut clearance.throttles) {
        gate.store.throttle(&throttle).await?;
    }
    let is_small =
        content_length(&ctx.head().headers).is_some_and(|length| length <= RESENDABLE as u64);
    if is_small || !ctx.client.has_body() {
        ctx.client.read_body(RESENDABLE).await?;
    }
    // The body may have been slow to come, and a capability may be in force that was not before.
    let snapshot = &ctx.in_force();
    gate.scope(snapshot).outbound(clearance.call.clone())?;
    let (routes, call) =
        (peering.routes_for(peer, gate.scope(snapshot)).await?, &mut clearance.call);
    ctx.read_rpc(routes.and_then(|routes| routes.protocol(&call.method, &call.url.path)), call)
        .await?;

    let mut attempt = Attempt { peering, peer, snapshot, is_first: true };
    let mut relayed = attempt.send(ctx, clearance.clone()).await?;
    // The peer's gate turned the request away before its agent saw it. Nothing else is resent.
    if matches!(relayed.failure(), Some(Failure::Refused(refusal)) if refusal.code == Code::SessionRequired)
    {
        relayed.abandon();
        attempt.is_first = false;
        relayed = attempt.send(ctx, clearance).await?;
    }
    Ok(relayed)
}

struct Attempt<'a> {
    peering: &'a Arc<Peering>,
    peer: &'a Arc<Peer>,
    snapshot: &'a Arc<Snapshot>,
    is_first: bool,
}

impl Attempt<'_> {
    async fn send(
        &self,
        ctx: &mut RequestContext<'_>,
        mut clearance: Clearance<'_>,
    ) -> Result<Relayed, Failure> {
        // Decide, under a session, which may take a handshake.
        let (gate, call) = (ctx.gate, &clearance.call);
        let session = self.peering.session_for(self.peer, gate.scope(self.snapshot), call).await?;
        ctx.info.session_id = Some(session.id.clone());
        let (agreed, routes) = (&session.agreement.capabilities, session.routes.as_deref());
        let fit = decide::fit(agreed.iter(), routes, call, Time::now())?;
        let under: Vec<_> = fit.capabilities().into_iter().map(|at| &agreed[at]).collect();
        ctx.info.acts.clone_from(&fit.acts);
        if let Some(stream) = &ctx.old_stream {
            mcp::admit_to_stream(stream, call, under.iter().copied())?;
        }
        if self.is_first {
            approval::require(ctx, call, std::future::pending()).await?;
        }

        let request = request_in(ctx, &session);
        let stops = Stops {
            streaming: Some(self.session_ended(&session, &fit)),
            uploading: Some(stops::scope_narrowed(gate, self.snapshot, call)),
            ..Stops::default()
        };
        let mut peer_reply = PeerReply {
            session: &session,
            may_resend: self.is_first && ctx.client.body.is_some(),
            limit: SizeLimit::of(under.iter().copied(), &call.method),
        };
        let lists_tools = call.rpc.as_ref().is_some_and(|rpc| rpc.may_list_tools);
        let mut tools = routes.filter(|_| lists_tools).map(|routes| {
            let call = call.clone();
            ToolFilter::allowing(move |tool| decide::allows_tool(agreed, routes, &call, tool))
        });

        let mut old_stream = OldStreamWatcher::of(gate, call, None);

        // Reserve.
        if self.is_first {
            let rates = fit.positions.iter().flat_map(|&at| &session.throttles[at]);
            clearance.throttles.extend(rates.cloned());
        }
        // A peer that was named by its domain is still judged by that name.
        let unmoved = self.peer.id.is_none().then(|| call.clone());
        if unmoved.is_some() {
            clearance.move_to(session.agreement.peer.origin())?;
        }
        let mut permit = gate.store.permit(clearance).await?;

        // Relay.
        let filters = FilterChain::default()
            .with(&mut peer_reply)
            .with_optional(&mut old_stream)
            .with_optional(&mut tools);
        let forward = Forward {
            under: &under,
            last_check: &|call| {
                stops::check_latest_scope(gate, self.snapshot, unmoved.as_ref().unwrap_or(call))
            },
            ..Forward::new(request, filters, stops)
        };
        let mut relayed = deal::send(forward, ctx, &mut permit, Some(agreed)).await;
        if let Some(splice) = relayed.splice() {
            splice.limit = peer_reply.limit;
        }
        Ok(relayed)
    }

    /// Fires when the session has ended and could not be renewed.
    fn session_ended(&self, session: &Arc<PeerSession>, fit: &Fit) -> Stop {
        // A new session for a sub-invocation's stream would take from the parents' budgets again.
        let renewable = self.snapshot.grants.is_empty().then(|| self.peer.clone());
        let outlast = self.peering.clone().outlast(renewable, session.clone(), fit.capabilities());
        Box::pin(async {
            outlast.await;
            tokio::time::sleep(SESSION_GRACE).await;
            Code::OutOfScope.because("the session has ended and could not be renewed")
        })
    }
}

fn request_in(ctx: &RequestContext, session: &PeerSession) -> UpstreamRequest {
    let mut request = UpstreamRequest::new(ctx.head());
    ctx.telemetry.propagate(&mut request);
    request.is_to_gate = true;
    request.set(TOKEN_HEADER, session.token.clone());
    if let Some(signature) = session.countersignature() {
        request.set(COUNTERSIGNATURE_HEADER, signature.clone());
    }
    request
}

/// Reads what the peer's gate made of the session, and holds the reply to its size.
struct PeerReply<'a> {
    session: &'a PeerSession,
    may_resend: bool,
    limit: Option<SizeLimit>,
}

#[async_trait]
impl Filter for PeerReply<'_> {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        /// Room for the peer's gate to say why it refused, however small the agreed size.
        const REFUSAL_SIZE: u64 = 8 << 10;

        match head.headers.get(DENIED_HEADER) {
            Some(code)
                if code == Code::SessionRequired.as_str()
                    && head.status == StatusCode::UNAUTHORIZED =>
            {
                self.session.note_refused();
                if self.may_resend {
                    return Err(
                        Code::SessionRequired.because("the peer no longer knows the session")
                    );
                }
            }
            Some(_) => {}
            // A 5xx may be a load balancer's, with the gate behind it none the wiser.
            None if head.status.is_server_error() => {}
            None => self.session.note_admitted(),
        }
        let is_refusal = head.headers.contains_key(DENIED_HEADER)
            && content_length(&head.headers).is_some_and(|length| length <= REFUSAL_SIZE);
        if is_refusal {
            self.limit = None;
        }
        self.limit.as_mut().map_or(Ok(()), |limit| limit.head(head))
    }

    async fn body(&mut self, piece: Bytes) -> Passed {
        match &mut self.limit {
            Some(limit) => limit.body(piece).await,
            None => piece.into(),
        }
    }
}
