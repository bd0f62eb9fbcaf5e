//! Takes a permitted request to its server, and the end of the reply to its client.

use futures_util::FutureExt;
use pingora_core::protocols::ALPN;

use super::context::RequestContext;
use super::next::{Next, Passthrough};
use super::state::Gate;
use super::{reply, secrets, stops};
use crate::atn::Capability;
use crate::decide::{Call, Refusal, check_transport};
use crate::net::{Failure, Lapse, Route, Upstream};
use crate::relay::{Delivery, FilterChain, Relay, Relayed, Stops, UpstreamRequest};
use crate::store::Permit;

/// A request, and all that is to bind it on its way.
pub struct Forward<'a> {
    pub request: UpstreamRequest,
    pub filters: FilterChain<'a>,
    pub stops: Stops,
    /// For a request to a peer: the capabilities whose transport the connection must have.
    pub under: &'a [&'a Capability],
    /// Has the last word before the call leaves, and again before it is resent.
    pub last_check: &'a (dyn Fn(&Call) -> Result<(), Refusal> + Sync),
}

impl<'a> Forward<'a> {
    pub fn new(request: UpstreamRequest, filters: FilterChain<'a>, stops: Stops) -> Self {
        Self { request, filters, stops, under: &[], last_check: &|_| Ok(()) }
    }

    /// Dials and relays. The permit is committed just before the first byte leaves.
    pub async fn send(mut self, ctx: &mut RequestContext<'_>, permit: &mut Permit<'_>) -> Relayed {
        if ctx.gate.policy.egress.has_placeholders
            && !ctx.info.is_inbound()
            && let Some(notice) =
                secrets::stray_placeholder(&self.request, &permit.clearance().call)
        {
            permit.note(notice);
        }
        let upstream = match self.connect(ctx, permit).await {
            Ok(upstream) => upstream,
            Err(failure) => return failure.into(),
        };
        permit.commit();
        ctx.has_forwarded = true;
        let policy_changed = || stops::policy_changed(ctx.gate, &ctx.info);
        let (gate, under, judged) = (&**ctx.gate, self.under, &*permit);
        let (call, request) = (&judged.clearance().call, &mut self.request);
        request.target = ctx.target.clone();
        request.passes_half_close = !ctx.info.is_inbound();
        // A client whose own connection is an old one is ready to try again by itself.
        request.is_repeatable = call.methods().all(http::Method::is_safe)
            && judged.clearance().budgets.is_empty()
            && !(ctx.info.is_inbound() || request.is_to_gate || ctx.client.is_reused);
        let (versions, upgrades) = (request.versions(call.url.origin.scheme), request.is_websocket);
        let (info, last_check) = (&ctx.info, self.last_check);
        let redial = || {
            let versions = versions.clone();
            async move {
                let fresh =
                    dial(gate, gate.dialer.route(judged).await?, versions, upgrades, under).await?;
                stops::check_latest_policy(gate, info)?;
                last_check(call)?;
                Ok(fresh)
            }
            .boxed()
        };
        let relay = Relay {
            redial: &redial,
            client: &mut ctx.client,
            upstream,
            filters: &mut self.filters,
            stops: self.stops,
            long_lived_stop: &policy_changed,
        };
        let relayed = relay.run(self.request, &call.url_as_sent()).await;
        // A provider's word on what it bills is taken anyway. Nobody else's undoes a charge.
        if relayed.lapse == Some(Lapse::Unprocessed) && permit.clearance().is_to_model() {
            permit.uncommit();
        }
        relayed
    }

    async fn connect(
        &mut self,
        ctx: &mut RequestContext<'_>,
        permit: &Permit<'_>,
    ) -> Result<Upstream, Failure> {
        let (clearance, request) = (permit.clearance(), &self.request);
        self.check_still_allowed(ctx, &clearance.call)?;
        let route = ctx.gate.dialer.route(permit).await?;
        ctx.info.log_allowed(clearance);
        fall_in_with_other_writes().await;
        let versions = request.versions(clearance.call.url.origin.scheme);
        let upstream = dial(ctx.gate, route, versions, request.is_websocket, self.under).await?;

        ctx.client.invite_body().await?;
        // The client may have left while the call waited its turn.
        if (request.body.is_some() || ctx.client.body.is_some()) && ctx.client.has_left() {
            return Err(Failure::ClientGone);
        }
        self.check_still_allowed(ctx, &clearance.call)?;
        Ok(upstream)
    }

    /// The scope or the policy may have changed during any wait: for a body, a session or a dial.
    fn check_still_allowed(&self, ctx: &RequestContext, call: &Call) -> Result<(), Refusal> {
        stops::check_latest_policy(ctx.gate, &ctx.info)?;
        (self.last_check)(call)
    }
}

/// Lets every other request that is ready come as far. Their writes then leave in a burst, which
/// wakes the reader once, and under load that saves a fifth of the CPU time. With nothing else to
/// do, it costs one look at the sockets.
async fn fall_in_with_other_writes() {
    tokio::task::yield_now().await;
}

async fn dial(
    gate: &Gate,
    route: Route<'_>,
    versions: ALPN,
    upgrades: bool,
    under: &[&Capability],
) -> Result<Upstream, Failure> {
    let upstream = gate.dialer.http(route, versions, upgrades).await?;
    under.iter().try_for_each(|capability| check_transport(capability, upstream.transport()))?;
    Ok(upstream)
}

/// Gives the client the end of its reply. A failure comes back if none of it has been sent.
pub async fn deliver(ctx: &mut RequestContext<'_>, relayed: Relayed) -> Result<Next, Failure> {
    fall_in_with_other_writes().await;
    let lapse = relayed.lapse;
    Ok(match relayed.deliver(&mut ctx.client).await {
        Delivery::Whole => Next::KeepAlive,
        Delivery::Upgraded(splice) => {
            Next::Passthrough(Box::new(Passthrough { splice: *splice, info: ctx.info.clone() }))
        }
        Delivery::Failed(failure) => return pass_on(ctx, failure, lapse),
        Delivery::Cut(failure, progress) => reply::cut(ctx, &failure, progress).await,
        Delivery::ClientGone => Next::Close,
    })
}

/// Shows the client what it would have seen without the gate, where it knows what to do about that.
fn pass_on(
    ctx: &mut RequestContext,
    failure: Failure,
    lapse: Option<Lapse>,
) -> Result<Next, Failure> {
    match lapse {
        _ if ctx.info.is_inbound() => return Err(failure),
        Some(Lapse::Unprocessed) if ctx.client.is_http2() => {
            ctx.client.session.shutdown_with_reason(h2::Reason::REFUSED_STREAM)
        }
        Some(Lapse::Stale) if ctx.client.is_reused => {}
        _ => return Err(failure),
    }
    ctx.info.log_failure("refuse", &failure);
    ctx.telemetry.note_failure(&failure);
    Ok(Next::Close)
}
