//! The reverse proxy: peers' requests, admitted only inside a session's scope.

mod published;
mod turns;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderName, HeaderValue};
use pingora_http::ResponseHeader;
use tokio::time::sleep;

use super::Gate;
use super::pump::{Filter, Outgoing, SizeLimit, Stops, forward};
use super::visit::{After, Failure, Visit};
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::atn::url::{Origin, Scheme, Url};
use crate::atn::{Time, Transport};
use crate::decide::{self, Call, Clearance, Code, Grant, Refusal};
use crate::policy::Agent;
use crate::store::Session;
use crate::wire::target;

/// How long a stream may go on after its session's end. A reply that was all but written gets
/// through, and a renewal that is on its way gets in.
pub const GRACE: Duration = Duration::from_secs(1);

pub async fn handle(
    visit: &mut Visit<'_>,
    transport: Transport,
    client: IpAddr,
) -> Result<After, Failure> {
    let (gate, head) = (visit.gate, visit.head());
    let agent = &gate.policy.agent;
    let (Some(peering), Some(id), Some(upstream)) = (&gate.peering, &agent.id, &agent.upstream)
    else {
        return Err(Code::OutOfScope.because("this agent serves nobody").into());
    };
    let url = addressed_url(visit).map_err(|why| Code::Malformed.because(why))?;
    let method = head.method.clone();
    visit.subject.call = Some(Call { method: method.clone(), url: url.clone() });
    if let Some(response) = published::answer(visit, peering, &url.path, transport).await? {
        return Ok(visit.respond(response).await);
    }

    let mut request = Outgoing::new(visit.head());
    describe_client(&mut request, id.origin(), client);
    let call = Call { method, url: Url { origin: upstream.clone(), ..url } };
    // On a public route too: the peer's gate takes any reply as proof that it has countersigned.
    let header = |name| visit.head().headers.get(name).map(HeaderValue::as_bytes);
    let session = peering.admit(header(TOKEN_HEADER), header(COUNTERSIGNATURE_HEADER)).await;
    if let Some(clearance) = Clearance::public(&gate.policy, &call) {
        request.may_ignore_body = true;
        let mut permit = gate.store.permit(clearance).await?;
        let ending = forward(
            visit,
            &mut permit,
            request,
            &mut Stops::default(),
            &mut Redirects(&gate.policy.agent),
        )
        .await;
        return ending.deliver(visit).await;
    }

    let session = session?;
    visit.subject.peer = Some(session.agreement.peer.to_string());
    visit.subject.session_id = Some(session.agreement.session_id.clone());
    in_session(visit, &session, call, request, transport).await
}

async fn in_session(
    visit: &mut Visit<'_>,
    session: &Arc<Session>,
    call: Call,
    mut request: Outgoing<'_>,
    transport: Transport,
) -> Result<After, Failure> {
    let gate = visit.gate;
    let (clearance, grant) =
        decide::inbound(&gate.policy, &session.grants, call, transport, Time::now())?;
    visit.subject.capability = Some(grant.capability.id.clone());
    let limit = SizeLimit::of(&grant.capability, &clearance.call.method);
    let mut filters = (limit, Redirects(&gate.policy.agent));
    let mut permit = gate.store.permit(clearance).await?;
    for (name, value) in [
        ("atn-peer", grant.peer.as_str()),
        ("atn-session-id", &grant.session_id),
        ("atn-capability", &grant.capability.id),
    ] {
        let value = value
            .try_into()
            .map_err(|_| Code::Malformed.because(format!("{name} is no header")))?;
        request.set(HeaderName::from_static(name), value);
    }

    let turn = turns::take(gate, grant).await?;
    let mut stops = Stops {
        always: Some(Box::pin(turns::overstay(gate.clone(), grant.clone()))),
        streaming: Some(Box::pin(outlast(gate.clone(), session.clone(), grant.clone()))),
        uploading: None,
    };
    let mut ending = forward(visit, &mut permit, request, &mut stops, &mut filters).await;

    if let Some(splice) = ending.splice() {
        splice.limit = filters.0;
        splice.keep = Some(Box::new(turn));
    } else if let Some(overstay) = stops.always.take()
        && let Some(mut agent) = ending.unfinished.take()
    {
        // The peer has gone, but the agent works on for it, and so stays bound by its scope.
        tokio::spawn(async move {
            let mut unseen = None::<SizeLimit>;
            tokio::select! {
                () = agent.discard(&mut unseen) => {}
                _ = overstay => {}
            }
            agent.abandon();
            drop(turn);
        });
    } else {
        drop(turn);
    }
    ending.deliver(visit).await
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

/// Agents believe these headers from a proxy beside them, so a peer's own are dropped.
fn describe_client(request: &mut Outgoing, origin: &Origin, client: IpAddr) {
    let is_claim = |name: &&HeaderName| {
        let name = name.as_str().replace('_', "-");
        name.starts_with("x-forwarded-") || ["forwarded", "x-real-ip"].contains(&&*name)
    };
    let claims: Vec<_> = request.head.headers.keys().filter(is_claim).cloned().collect();
    for name in claims {
        request.head.remove_header(&name);
    }
    for (name, value) in [
        ("x-forwarded-proto", "https".to_owned()),
        ("x-forwarded-host", origin.authority()),
        ("x-forwarded-for", client.to_string()),
    ] {
        if let Ok(value) = value.try_into() {
            request.set(HeaderName::from_static(name), value);
        }
    }
}

/// The agent sees its own address as `Host`, so its redirects must be turned to the public one.
struct Redirects<'a>(&'a Agent);

impl Filter for Redirects<'_> {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        let location =
            head.headers.get(LOCATION).and_then(|own| own.to_str().ok()?.parse::<Url>().ok());
        if let (Some(url), Some(id), Some(upstream)) = (location, &self.0.id, &self.0.upstream)
            && (&url.origin.host, url.origin.port) == (&upstream.host, upstream.port)
        {
            let _ = head.insert_header(LOCATION, format!("{}{}", id.origin(), url.target()));
        }
        Ok(())
    }
}

/// Completes when a stream's session has ended and none of equal scope has taken its place.
async fn outlast(gate: Arc<Gate>, mut session: Arc<Session>, grant: Arc<Grant>) -> Refusal {
    loop {
        session.over().await;
        sleep(GRACE).await;
        match gate.store.successor(&gate.policy, &grant, Time::now()).await {
            Ok(Some(next)) => session = next,
            // Not `session_required`, on which the peer's gate would send the request again.
            _ => return Code::OutOfScope.because("the session has ended and was not renewed"),
        }
    }
}
