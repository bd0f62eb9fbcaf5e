//! What every request goes through, before and after the handler of its direction.

use std::net::IpAddr;
use std::sync::Arc;

use super::context::{Outcome, RequestContext};
use super::inbound::{self, Caller};
use super::info::{Direction, RequestInfo};
use super::next::Next;
use super::state::Gate;
use super::telemetry::Telemetry;
use super::{ask, outbound, reply, tunnel};
use crate::atn::url::{Origin, Scheme};
use crate::decide::{Call, Code, Refusal};
use crate::net::{Downstream, Failure};
use crate::wire::target;

/// Who is at the other end of a connection, and how they came.
pub enum Source {
    /// A peer or a stranger, at the inbound listener.
    Inbound(Caller),
    /// A stranger, at `listen.http`.
    Public(IpAddr),
    /// The agent, at the forward proxy.
    Proxy,
    /// The agent, inside a CONNECT to this origin.
    Tunnel(Origin),
    /// The agent, in plain HTTP that was captured on its way to this port.
    Captured(u16),
    /// The gate, which makes a request to this origin for the agent.
    Negotiator(Origin, Arc<Outcome>),
    /// A tunnel, opened only so that it can be told why the tunnel was refused.
    RefusedTunnel(Origin, Refusal),
}

impl Source {
    fn direction(&self) -> Direction {
        match self {
            Self::Inbound(_) | Self::Public(_) => Direction::Inbound,
            _ => Direction::Outbound,
        }
    }
}

/// Answers one request, whatever becomes of it.
pub async fn handle(gate: &Arc<Gate>, client: Downstream<'_>, source: &Source) -> Next {
    let mut ctx = RequestContext::new(gate, client, source.direction());
    ctx.telemetry = Telemetry::start(ctx.head(), source.direction());
    if let Source::Negotiator(_, outcome) = source {
        ctx.outcome = Some(outcome.clone());
    }
    let next = loop {
        let failure = match dispatch(&mut ctx, source).await {
            Ok(next) => break next,
            Err(failure) => failure,
        };
        let (judged, way) = (&ctx.info.in_force, &mut ctx.giving_way);
        if let (Failure::Refused(refusal), false) = (&failure, ctx.has_forwarded)
            && Box::pin(inbound::turns::make_way(gate, refusal, judged, way)).await
        {
            continue;
        }
        match Box::pin(ask::about_request(&mut ctx, &failure)).await {
            Some(widened) => return Box::pin(handle(&widened, ctx.client, source)).await,
            None => break Box::pin(reply::fail(&mut ctx, failure)).await,
        }
    };
    let status = ctx.client.session.response_written().map(|head| head.status.as_u16());
    ctx.telemetry.finish(&ctx.info, status);
    next
}

/// Turns a request away unread.
pub async fn refuse(
    gate: &Arc<Gate>,
    client: Downstream<'_>,
    source: &Source,
    refusal: &Refusal,
) -> Next {
    let mut ctx = RequestContext::new(gate, client, source.direction());
    ctx.info.log_refusal("refuse", refusal);
    reply::refuse_at_once(&mut ctx.client, refusal).await
}

/// The answer to bytes that are not a request.
pub fn refuse_unreadable(gate: &Gate, source: &Source, refusal: &Refusal) -> Vec<u8> {
    RequestInfo::new(&gate.journal, source.direction()).log_refusal("refuse", refusal);
    reply::refusal_text(refusal)
}

async fn dispatch(ctx: &mut RequestContext<'_>, source: &Source) -> Result<Next, Failure> {
    admit(ctx)?;
    match source {
        Source::Inbound(caller) => inbound::handle(ctx, caller).await,
        Source::Public(client) => Box::pin(inbound::handle_public(ctx, *client)).await,
        Source::Proxy if ctx.head().method == "CONNECT" => tunnel::connect(ctx).await,
        Source::Proxy => outbound::handle(ctx, None).await,
        Source::Tunnel(origin) | Source::Negotiator(origin, _) => {
            outbound::handle(ctx, Some(origin)).await
        }
        Source::Captured(port) => {
            let host = target::authorities(ctx.head()).flatten().next().unwrap_or_default();
            let named = Origin::from_authority(Scheme::Http, host)
                .map_err(|why| Code::Malformed.because(why))?;
            outbound::handle(ctx, Some(&Origin { port: *port, ..named })).await
        }
        Source::RefusedTunnel(origin, refusal) => {
            ctx.info.call = Some(Call::tunnel(origin));
            Err(refusal.clone().into())
        }
    }
}

/// Nothing passes that could not be logged, or that a server might read otherwise than we do.
fn admit(ctx: &RequestContext) -> Result<(), Refusal> {
    ctx.gate.journal.check()?;
    target::check_head(ctx.head()).map_err(|why| Code::Malformed.because(why))?;
    if let Some(session) = ctx.client.session.as_http1() {
        target::check_framing(&session.get_headers_raw_bytes())
            .map_err(|why| Code::Malformed.because(why))?;
    }
    Ok(())
}
