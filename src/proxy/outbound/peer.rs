//! A call to an ATN peer: the gate finds a session and holds the call to it.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use pingora_http::ResponseHeader;

use super::judge_again;
use crate::atn::Time;
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::decide::{Clearance, Code, Refusal, find_capability};
use crate::peering::{PeerSession, Peering};
use crate::policy::Peer;
use crate::proxy::inbound::GRACE;
use crate::proxy::pump::{
    DENIED_HEADER, Ending, Filter, Outgoing, Passed, SizeLimit, Stops, forward,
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
    visit.subject.peer = Some(peer.id.to_string());
    // The standing rate comes first, so that a refused call costs the peer no handshake.
    for throttle in std::mem::take(&mut clearance.throttles) {
        gate.store.throttle(&throttle).await?;
    }
    let body = match content_length(&visit.head().headers) {
        _ if visit.down.is_body_empty() => Some(Bytes::new()),
        Some(length) if length <= RESENDABLE as u64 => Some(visit.read_body(RESENDABLE).await?),
        _ => None,
    };

    // The body may have been slow to come, and a capability may be in force that was not before.
    let snapshot = &gate.in_force.now();
    gate.scope(snapshot).outbound(clearance.call.clone())?;

    let mut attempt = Attempt { peering, peer, snapshot, body, is_first: true };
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
    body: Option<Bytes>,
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
        let capabilities = session.agreement.capabilities.iter();
        let (at, capability) =
            find_capability(capabilities, session.routes.as_deref(), call, Time::now())?;
        visit.subject.capability = Some(capability.id.clone());

        let mut request = Outgoing::new(visit.head());
        request.body = self.body.clone();
        request.under = Some(capability);
        request.set(HeaderName::from_static(TOKEN_HEADER), session.token.clone());
        if let Some(signature) = session.countersignature() {
            request.set(HeaderName::from_static(COUNTERSIGNATURE_HEADER), signature.clone());
        }
        // A new session for a sub-invocation's stream would take from the parents' budgets again.
        let renewable = self.snapshot.grants.is_empty().then(|| self.peer.clone());
        let outlast = self.peering.clone().outlast(renewable, session.clone(), at);
        let mut stops = Stops {
            always: None,
            streaming: Some(Box::pin(async {
                outlast.await;
                tokio::time::sleep(GRACE).await;
                Code::OutOfScope.because("the session has ended and could not be renewed")
            })),
            uploading: Some(judge_again(gate, self.snapshot, call)),
        };
        let mut filter = Verdict {
            session: &session,
            may_resend: self.is_first && self.body.is_some(),
            limit: SizeLimit::of(capability, &call.method),
        };
        if self.is_first {
            clearance.throttles.extend(session.throttles[at].clone());
        }

        let mut permit = gate.store.permit(clearance).await?;
        let mut ending = forward(visit, &mut permit, request, &mut stops, &mut filter).await;
        if let Some(splice) = ending.splice() {
            splice.limit = filter.limit;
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
            && head.status.as_u16() >= 400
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
