//! The reverse proxy: peers' requests, admitted only inside a session's scope.

pub mod attribution;
mod desk;
mod facade;
mod published;
pub mod tasks;
mod turns;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use facade::Facade;
use http::{HeaderName, HeaderValue, Method};
use tokio::time::sleep;

use super::Gate;
use super::oversight::forward;
use super::pump::{Filter, Messages, Outgoing, SizeLimit, Stops, ToolFilter};
use super::visit::{After, Failure, Visit};
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::atn::url::{Origin, Scheme, Url};
use crate::atn::{Time, Transport};
use crate::decide::{self, Call, Clearance, Code, Grant, Refusal};
use crate::peering::Channel;
use crate::store::Session;
use crate::wire::rpc::{Intent, a2a};
use crate::wire::target;

/// How long a stream may go on after its session's end. A reply that was all but written gets
/// through, and a renewal that is on its way gets in.
pub const GRACE: Duration = Duration::from_secs(1);

pub async fn handle(
    visit: &mut Visit<'_>,
    channel: &Channel,
    client: IpAddr,
) -> Result<After, Failure> {
    let (gate, agent) = (visit.gate, &visit.gate.policy.agent);
    let (Some(peering), Some(id), Some(upstream)) = (&gate.peering, &agent.id, &agent.upstream)
    else {
        return Err(Code::OutOfScope.because("this agent serves nobody").into());
    };
    let url = addressed_url(visit).map_err(|why| Code::Malformed.because(why))?;
    let mut call = Call::new(visit.head().method.clone(), url);
    visit.subject.call = Some(call.clone());
    if let Some(response) = published::answer(visit, peering, &call.url.path, channel).await? {
        return Ok(visit.respond(response).await);
    }

    let facade = Facade { inner: upstream.clone(), public: id.origin().clone() };
    let mut request = Outgoing::new(visit.head());
    visit.propagate_trace(&mut request);
    facade.describe_client(&mut request, client);
    call.url.origin = upstream.clone();
    // On a public route too: the peer's gate takes any reply as proof that it has countersigned.
    let header = |name| visit.head().headers.get(name).map(HeaderValue::as_bytes);
    let session =
        peering.admit(header(TOKEN_HEADER), header(COUNTERSIGNATURE_HEADER), channel).await;
    let (routes, has_token) = (&gate.policy.routes, header(TOKEN_HEADER).is_some());
    // The mandate binds the agent towards strangers too, and a session binds both of its sides.
    let negotiation = routes.negotiation(&call.method, &call.url.path);
    if let Some(mut clearance) = Clearance::public(&gate.policy, &call)
        && !(has_token && negotiation.is_some())
    {
        visit.read_rpc(negotiation, &mut clearance.call).await?;
        request.may_ignore_body = true;
        let is_card = call.method == Method::GET
            && call.url.path.segments().is_some_and(|own| a2a::is_card(&own));
        let mut permit = gate.store.permit(clearance).await?;
        let mut filter = facade.filter(is_card);
        return forward(visit, &mut permit, request, &mut Stops::default(), &mut filter, None)
            .await
            .deliver(visit)
            .await;
    }

    let session = session?;
    visit.subject.peer = Some(session.agreement.peer.to_string());
    visit.subject.session_id = Some(session.agreement.session_id.clone());
    visit.read_rpc(routes.protocol(&call.method, &call.url.path), &mut call).await?;
    in_session(visit, &session, call, request, channel.transport, &facade).await
}

async fn in_session(
    visit: &mut Visit<'_>,
    session: &Arc<Session>,
    call: Call,
    mut request: Outgoing<'_>,
    transport: Transport,
    facade: &Facade,
) -> Result<After, Failure> {
    let (gate, peer, rpc) = (visit.gate, &session.agreement.peer, call.rpc.clone());
    let asks = |intent| rpc.as_ref().is_some_and(|rpc| rpc.has(&intent));
    let hides = rpc.as_ref().is_some_and(|rpc| rpc.may_list_tools).then(|| {
        let (gate, session, call) = (gate.clone(), session.clone(), call.clone());
        ToolFilter(move |tool: &str| {
            decide::allows_tool(&session.agreement.capabilities, &gate.policy.routes, &call, tool)
        })
    });
    let (clearance, fit) =
        decide::inbound(&gate.policy, &session.grants, call, transport, Time::now())?;
    let grants: Vec<_> =
        fit.capabilities().into_iter().map(|at| session.grants[at].clone()).collect();
    visit.subject.acts = fit.acts;
    let limit = SizeLimit::of(grants.iter().map(|grant| &grant.capability), &clearance.call.method);
    let mut permit = gate.store.permit(clearance).await?;
    if let Some(rpc) = &rpc {
        tasks::check_ownership(gate, peer, rpc).await?;
    }
    visit.seek_approval(&permit.clearance().call, session.over()).await?;
    introduce(&mut request, session, &grants)?;

    let follows_task = rpc.as_ref().is_some_and(|rpc| !rpc.tasks.is_empty());
    let turn =
        Arc::new(attribution::take_turn(gate, session, &grants, &mut request, follows_task).await?);
    // Its body or its turn may have been long in coming.
    let unrevoked = Unrevoked(session.clone());
    unrevoked.check()?;
    if !gate.is_latest() && !session.stands_under(&gate.latest().policy) {
        return Err(Code::SessionRequired
            .because("the policy has changed, and ended the session")
            .into());
    }
    let watch = rpc.as_ref().and_then(|rpc| tasks::Watch::of(gate, peer, rpc, &turn));
    let editors = (watch.map(Messages::new), hides.map(Messages::new));
    let mut filters = (limit, (editors, (unrevoked, facade.filter(asks(Intent::GetCard)))));
    // Housekeeping puts nothing in force, so only its session's end limits it.
    let carried = if grants.is_empty() { session.grants.clone() } else { grants.clone() };
    let mut stops = Stops {
        always: (!grants.is_empty()).then(|| Box::pin(turns::overstay(gate.clone(), grants)) as _),
        streaming: Some(Box::pin(outlast(gate.clone(), session.clone(), carried))),
        ..Stops::default()
    };
    let mut ending = forward(
        visit,
        &mut permit,
        request,
        &mut stops,
        &mut filters,
        Some(&session.agreement.capabilities),
    )
    .await;

    let (limit, mut filters) = filters;
    if let ((Some(watch), _), _) = &mut filters {
        watch.editor.is_accounted_for |= !permit.is_committed();
    }
    if let Some(splice) = ending.splice() {
        splice.limit = limit;
        splice.keep = Some(Box::new(turn));
    } else if let Some(overstay) = stops.always.take()
        && let Some(mut agent) = ending.unfinished.take()
    {
        // The peer has gone, but the agent works on for it, and so stays bound by its scope.
        tokio::spawn(async move {
            tokio::select! {
                () = agent.discard(&mut filters) => {}
                _ = overstay => {}
            }
            agent.abandon();
            drop(turn);
        });
    } else {
        drop((turn, filters));
    }
    ending.deliver(visit).await
}

/// Withholds the reply from a peer whose delegation was revoked while it waited.
struct Unrevoked(Arc<Session>);

impl Unrevoked {
    fn check(&self) -> Result<(), Refusal> {
        self.0.revoked.get().map_or(Ok(()), |why| Err(Code::OutOfScope.because(why)))
    }
}

impl Filter for Unrevoked {
    fn head(&mut self, _: &mut pingora_http::ResponseHeader) -> Result<(), Refusal> {
        self.check()
    }
}

/// The URL that the peer asked for.
fn addressed_url(visit: &Visit) -> Result<Url, String> {
    let head = visit.head();
    if head.method == "CONNECT" {
        return Err("this port serves an agent; it is no forward proxy".into());
    }
    let authority = target::authorities(head).next().ok_or("the request has no Host")??;
    target::url(head, head.raw_path(), Some(&Origin::from_authority(Scheme::Https, authority)?))
}

/// Tells the agent who is calling, and under what.
fn introduce(
    request: &mut Outgoing,
    session: &Session,
    grants: &[Arc<Grant>],
) -> Result<(), Refusal> {
    let ids: Vec<_> = grants.iter().map(|grant| grant.capability.id.as_str()).collect();
    let headers = [
        ("atn-peer", session.agreement.peer.as_str()),
        ("atn-session-id", &session.agreement.session_id),
        ("atn-capability", &ids.join(", ")),
    ];
    for (name, value) in headers.into_iter().filter(|(_, value)| !value.is_empty()) {
        let value = value
            .try_into()
            .map_err(|_| Code::Malformed.because(format!("{name} is no header")))?;
        request.set(HeaderName::from_static(name), value);
    }
    Ok(())
}

/// Completes when a stream's session has ended and none of equal scope has taken its place.
async fn outlast(gate: Arc<Gate>, mut session: Arc<Session>, grants: Vec<Arc<Grant>>) -> Refusal {
    let carries_all = |next: &Arc<Session>| {
        grants.iter().all(|own| next.agreement.capabilities.contains(&own.capability))
    };
    while let Some(first) = grants.first() {
        session.over().await;
        if let Err(refusal) = Unrevoked(session.clone()).check() {
            return refusal;
        }
        sleep(GRACE).await;
        let gate = gate.latest();
        match gate.store.successor(&gate.policy, &session, first, Time::now()).await {
            Ok(Some(next)) if carries_all(&next) => session = next,
            _ => break,
        }
        if let Some(peering) = &gate.peering
            && peering.vouch_for(&session).await.is_err()
        {
            break;
        }
    }
    // Not `session_required`, on which the peer's gate would send the request again.
    Code::OutOfScope.because("the session has ended and was not renewed")
}
