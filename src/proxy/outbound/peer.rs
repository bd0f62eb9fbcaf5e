//! A call to an ATN peer: the gate finds a session and holds the call to it.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use pingora_http::ResponseHeader;

use super::judge_again;
use crate::atn::Time;
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::decide::{self, Clearance, Code, Refusal};
use crate::peering::{PeerSession, Peering};
use crate::policy::Peer;
use crate::proxy::inbound::GRACE;
use crate::proxy::oversight::forward;
use crate::proxy::pump::{
    DENIED_HEADER, Ending, Filter, Messages, Outgoing, Passed, SizeLimit, Stops, ToolFilter,
};
use crate::proxy::visit::{After, Failure, Visit};
use crate::store::Snapshot;
use crate::wire::target::content_length;

/// The largest body that is kept, so that it can be sent again under a new session.
const RESENDABLE: usize = 1 << 20;

pub async fn call(
    visit: &mut Visit<'_>,
    mut clearance: Clearance<'_>,
    peer: &Arc<Peer>,
) -> Result<After, Failure> {
    let gate = visit.gate;
    let peering = (gate.peering.as_ref())
        .ok_or_else(|| Code::HandshakeFailed.because("the policy has no agent.id"))?;
    visit.subject.call = Some(clearance.call.clone());
    visit.subject.peer = Some(peer.name.clone());
    // The standing rate comes first, so that a refused call costs the peer no handshake.
    for throttle in std::mem::take(&mut clearance.throttles) {
        gate.store.throttle(&throttle).await?;
    }
    let is_small =
        content_length(&visit.head().headers).is_some_and(|length| length <= RESENDABLE as u64);
    if is_small || visit.down.is_body_empty() {
        visit.read_body(RESENDABLE).await?;
    }
    // The body may have been slow to come, and a capability may be in force that was not before.
    let snapshot = &visit.in_force();
    gate.scope(snapshot).outbound(clearance.call.clone())?;
    let (routes, call) =
        (peering.routes_for(peer, gate.scope(snapshot)).await?, &mut clearance.call);
    visit
        .read_rpc(routes.and_then(|routes| routes.protocol(&call.method, &call.url.path)), call)
        .await?;

    let mut attempt = Attempt { peering, peer, snapshot, is_first: true };
    let mut ending = attempt.send(visit, clearance.clone()).await?;
    // The peer's gate turned the request away before its agent saw it. Nothing else is resent.
    if matches!(ending.failure(), Some(Failure::Refused(own)) if own.code == Code::SessionRequired)
    {
        ending.abandon();
        attempt.is_first = false;
        ending = attempt.send(visit, clearance).await?;
    }
    ending.deliver(visit).await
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
        visit: &mut Visit<'_>,
        mut clearance: Clearance<'_>,
    ) -> Result<Ending, Failure> {
        let (gate, call) = (visit.gate, &clearance.call);
        let session = self.peering.session_for(self.peer, gate.scope(self.snapshot), call).await?;
        visit.subject.session_id = Some(session.agreement.session_id.clone());
        let (all, routes) = (&session.agreement.capabilities, session.routes.as_deref());
        let fit = decide::fit(all.iter(), routes, call, Time::now())?;
        let capabilities: Vec<_> = fit.capabilities().into_iter().map(|at| &all[at]).collect();
        visit.subject.acts.clone_from(&fit.acts);

        if self.is_first {
            visit.seek_approval(call, std::future::pending()).await?;
        }

        let mut request = Outgoing::new(visit.head());
        visit.propagate_trace(&mut request);
        request.under = Some(&capabilities);
        request.set(HeaderName::from_static(TOKEN_HEADER), session.token.clone());
        if let Some(signature) = session.countersignature() {
            request.set(HeaderName::from_static(COUNTERSIGNATURE_HEADER), signature.clone());
        }
        // A new session for a sub-invocation's stream would take from the parents' budgets again.
        let renewable = self.snapshot.grants.is_empty().then(|| self.peer.clone());
        let outlast = self.peering.clone().outlast(renewable, session.clone(), fit.capabilities());
        let mut stops = Stops {
            always: None,
            reloaded: None,
            streaming: Some(Box::pin(async {
                outlast.await;
                tokio::time::sleep(GRACE).await;
                Code::OutOfScope.because("the session has ended and could not be renewed")
            })),
            uploading: Some(judge_again(gate, self.snapshot, call)),
        };
        let verdict = Verdict {
            session: &session,
            may_resend: self.is_first && visit.body.is_some(),
            limit: SizeLimit::of(capabilities.iter().copied(), &call.method),
        };
        let lists_tools = call.rpc.as_ref().is_some_and(|rpc| rpc.may_list_tools);
        let hides = routes.filter(|_| lists_tools).map(|routes| {
            let call = call.clone();
            Messages::new(ToolFilter(move |tool: &str| {
                decide::allows_tool(all, routes, &call, tool)
            }))
        });
        let mut filters = (verdict, hides);
        if self.is_first {
            clearance
                .throttles
                .extend(fit.positions.iter().flat_map(|&at| &session.throttles[at]).cloned());
        }

        if self.peer.id.is_none() {
            clearance.move_to(session.agreement.peer.origin())?;
        }

        let mut permit = gate.store.permit(clearance).await?;
        let mut ending =
            forward(visit, &mut permit, request, &mut stops, &mut filters, Some(all)).await;
        if let Some(splice) = ending.splice() {
            splice.limit = filters.0.limit;
        }
        Ok(ending)
    }
}

/// Reads what the peer's gate made of the session, and holds the reply to its size.
struct Verdict<'a> {
    session: &'a PeerSession,
    may_resend: bool,
    limit: Option<SizeLimit>,
}

impl Filter for Verdict<'_> {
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
        self.limit.head(head)
    }

    async fn pass(&mut self, piece: Bytes) -> Passed {
        self.limit.pass(piece).await
    }
}
