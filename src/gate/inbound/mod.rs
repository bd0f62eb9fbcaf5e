//! The reverse proxy: peers' requests, admitted only inside a session's scope.

mod attribution;
mod binding;
mod caller;
mod handshake;
mod rewrite;
mod session;
mod tasks;
pub(super) mod turns;
mod well_known;

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;

use self::binding::ReplyFilters;
pub use self::caller::Caller;
use self::rewrite::{Hop, OriginRewriter};
use super::context::RequestContext;
use super::forward::{Forward, deliver};
use super::next::Next;
use super::state::{Gate, InForceGuard};
use super::{approval, deal, mcp, reply};
use crate::atn::Time;
use crate::atn::handshake::TOKEN_HEADER;
use crate::atn::url::{Origin, Scheme};
use crate::decide::{self, Call, Clearance, Code, Grant, Refusal};
use crate::evidence::STRANGERS;
use crate::net::Failure;
use crate::peering::Peering;
use crate::relay::{FilterChain, Stops, UpstreamRequest};
use crate::store::Session;
use crate::wire::rpc::a2a;
use crate::wire::target;

pub async fn handle(ctx: &mut RequestContext<'_>, caller: &Caller) -> Result<Next, Failure> {
    let gate = ctx.gate;
    let (peering, rewriter) = served_agent(gate)?;

    // Parse. Some paths are the gate's own.
    let mut call = parse(ctx, Scheme::Https)?;
    if let Some(response) = well_known::answer(ctx, peering, &call.url.path, &caller.tls).await? {
        return Ok(reply::respond(&mut ctx.client, response).await);
    }
    let mut request = address_to_agent(ctx, &mut call, &caller.hop, &rewriter);

    // Classify: whose request is it, and what does it ask for? The session is sought on a public
    // route too, since the peer's gate takes any reply as proof that its countersignature arrived.
    let session = caller.session(peering, &ctx.head().headers).await;
    if let Some(clearance) = as_public(ctx, &call) {
        return boxed!(forward_public(ctx, clearance, request, rewriter)).await;
    }
    let (session, names) = session?;
    (ctx.info.peer, ctx.info.session_id) = (Some(names.peer.clone()), Some(names.id.clone()));
    ctx.info.entry = Some(session.entry.clone());
    ctx.client.join(&gate.shares, &session.entry)?;
    let stream = mcp::redirect_to_stream(ctx, &mut call, Some(&session.agreement.peer))?;
    ctx.read_rpc(gate.policy.routes.protocol(&call.method, &call.url.path), &mut call).await?;

    // Decide.
    let (mut clearance, grants) = decide(ctx, &session, call, caller)?;
    clearance.limit_records(&session.entry);
    if let Some(stream) = &stream {
        mcp::admit_to_stream(
            stream,
            &clearance.call,
            grants.iter().map(|grant| &grant.capability),
        )?;
    }

    // Reserve: its rates, a person's approval if it needs one, and its turn with the agent.
    let mut permit = gate.store.permit(clearance).await?;
    let call = &permit.clearance().call;
    names.set_headers(&mut request, &grants)?;
    let guard = reserve_agent(ctx, &session, &grants, call, &mut request).await?;

    // Relay.
    let mut filters = ReplyFilters::new(gate, &session, &grants, call, &guard, rewriter);
    let unanswered = stream.map(|stream| mcp::Unanswered::new(gate, stream, call, &guard));
    let forward = Forward {
        last_check: &|_| session::check_still_valid(gate, &session),
        ..Forward::new(request, filters.chain(), binding::stops(gate, &session, &grants))
    };
    let agreed = Some(&session.agreement.capabilities[..]);
    let mut relayed = deal::send(forward, ctx, &mut permit, agreed).await;

    // Settle, and only then let the peer see that the reply is whole.
    if let Some(unanswered) = unanswered
        && (!permit.is_committed()
            || relayed.status().is_some_and(|status| status.is_client_error()))
    {
        unanswered.withdraw(gate);
    }
    binding::settle(&mut relayed, filters, guard, permit.is_committed());
    deliver(ctx, relayed).await
}

/// A request at `listen.http`, where there are no sessions.
pub async fn handle_public(ctx: &mut RequestContext<'_>, client: IpAddr) -> Result<Next, Failure> {
    let (gate, mut call) = (ctx.gate, parse(ctx, Scheme::Http)?);
    let local = gate.policy.agent.upstream.clone().ok_or_else(serves_nobody)?;
    let forwarded = is_trusted_proxy(gate, client).then(|| rewrite::forwarded_origin(ctx.head()));
    let public = forwarded.flatten().unwrap_or_else(|| call.url.origin.clone());
    let rewriter = OriginRewriter { local, public };
    let request = address_to_agent(ctx, &mut call, &Hop::new(client), &rewriter);
    let clearance = Clearance::public(&gate.policy, &call).ok_or_else(|| {
        let detail = format!("agent.public does not list {} {}", call.method, call.url.path);
        Code::OutOfScope.because(detail)
    })?;
    forward_public(ctx, clearance, request, rewriter).await
}

fn is_trusted_proxy(gate: &Gate, client: IpAddr) -> bool {
    gate.policy.agent.trusted_proxies.iter().any(|network| network.contains(&client))
}

fn serves_nobody() -> Refusal {
    Code::OutOfScope.because("this agent serves nobody")
}

fn served_agent(gate: &Gate) -> Result<(&Arc<Peering>, OriginRewriter), Refusal> {
    let agent = &gate.policy.agent;
    let (Some(peering), Some(id), Some(upstream)) = (&gate.peering, &agent.id, &agent.upstream)
    else {
        return Err(serves_nobody());
    };
    Ok((peering, OriginRewriter { local: upstream.clone(), public: id.origin().clone() }))
}

/// The call as the peer addressed it.
fn parse(ctx: &mut RequestContext, scheme: Scheme) -> Result<Call, Refusal> {
    let head = ctx.client.head();
    let read_url = || {
        if head.method == "CONNECT" {
            return Err("this port serves an agent; it is no forward proxy".into());
        }
        let authority = target::authorities(head).next().ok_or("the request has no Host")??;
        target::url(head, head.raw_path(), Some(&Origin::from_authority(scheme, authority)?))
    };
    let url = read_url().map_err(|why: String| Code::Malformed.because(why))?;
    let call = ctx.info.call.insert(Call::new(head.method.clone(), url));
    call.overrides = target::overrides(head).map_err(|why| Code::Malformed.because(why))?;
    Ok(call.clone())
}

fn address_to_agent(
    ctx: &RequestContext,
    call: &mut Call,
    client: &Hop,
    rewriter: &OriginRewriter,
) -> UpstreamRequest {
    call.url.origin = rewriter.local.clone();
    let mut request = UpstreamRequest::new(ctx.head());
    ctx.telemetry.propagate(&mut request);
    rewriter.set_forwarded(&mut request, client, is_trusted_proxy(ctx.gate, client.address));
    request
}

/// A negotiation that comes with a token is not public, since a session binds both of its sides.
fn as_public<'a>(ctx: &RequestContext<'a>, call: &Call) -> Option<Clearance<'a>> {
    let policy = &ctx.gate.policy;
    Clearance::public(policy, call).filter(|_| {
        !ctx.head().headers.contains_key(TOKEN_HEADER)
            || policy.routes.negotiation(&call.method, &call.url.path).is_none()
    })
}

async fn forward_public(
    ctx: &mut RequestContext<'_>,
    mut clearance: Clearance<'_>,
    mut request: UpstreamRequest,
    mut rewriter: OriginRewriter,
) -> Result<Next, Failure> {
    let (gate, call) = (ctx.gate, &mut clearance.call);
    // The mandate binds the agent towards strangers too.
    ctx.read_rpc(gate.policy.routes.negotiation(&call.method, &call.url.path), call).await?;
    request.may_ignore_body = true;
    let is_card = call.method == Method::GET
        && call.url.path.segments().is_some_and(|path| a2a::is_card(&path));
    let mut card = is_card.then(|| rewriter.for_card());

    clearance.limit_records(STRANGERS);
    let mut permit = gate.store.permit(clearance).await?;
    let filters = FilterChain::default().with(&mut rewriter).with_optional(&mut card);
    let forward = Forward::new(request, filters, Stops::default());
    let relayed = deal::send(forward, ctx, &mut permit, None).await;
    deliver(ctx, relayed).await
}

/// Also gives the capabilities of the session that the request falls under.
fn decide<'a>(
    ctx: &mut RequestContext<'a>,
    session: &Session,
    call: Call,
    caller: &Caller,
) -> Result<(Clearance<'a>, Vec<Arc<Grant>>), Refusal> {
    let (policy, transport) = (&ctx.gate.policy, caller.tls.transport);
    let (clearance, fit) = decide::inbound(policy, &session.grants, call, transport, Time::now())?;
    let grants = fit.capabilities().into_iter().map(|at| session.grants[at].clone()).collect();
    ctx.info.acts = fit.acts;
    Ok((clearance, grants))
}

/// Waits until the agent may work on the request, and puts its capabilities in force.
async fn reserve_agent(
    ctx: &mut RequestContext<'_>,
    session: &Arc<Session>,
    grants: &[Arc<Grant>],
    call: &Call,
    request: &mut UpstreamRequest,
) -> Result<Arc<InForceGuard>, Failure> {
    let gate = ctx.gate;
    let sets_one_going = call.rpc.as_deref().is_some_and(tasks::may_set_one_going);
    // Under MCP's old transport, the work on any request goes on after its reply.
    turns::check_can_be_cut(gate, grants, sets_one_going || ctx.old_stream.is_some())?;
    if let Some(rpc) = &call.rpc {
        tasks::check_ownership(gate, &session.agreement.peer, rpc).await?;
    }
    approval::require(ctx, call, session.over()).await?;
    let follows_task =
        !sets_one_going && call.rpc.as_ref().is_some_and(|rpc| !rpc.tasks.is_empty());
    let guard = attribution::put_in_force(gate, session, grants, request, follows_task).await?;
    session::check_still_valid(gate, session)?;
    Ok(Arc::new(guard))
}
