//! Takes a permitted request to its server, and the end of the reply to its client.

use super::context::RequestContext;
use super::next::{Next, Passthrough};
use super::{reply, secrets, stops};
use crate::atn::Capability;
use crate::decide::check_transport;
use crate::net::{Failure, Upstream};
use crate::relay::{Delivery, FilterChain, Relay, Relayed, Stops, UpstreamRequest};
use crate::store::Permit;

/// A request, and all that is to bind it on its way.
pub struct Forward<'a> {
    pub request: UpstreamRequest,
    pub filters: FilterChain<'a>,
    pub stops: Stops,
    /// For a request to a peer: the capabilities whose transport the connection must have.
    pub under: &'a [&'a Capability],
}

impl<'a> Forward<'a> {
    pub fn new(request: UpstreamRequest, filters: FilterChain<'a>, stops: Stops) -> Self {
        Self { request, filters, stops, under: &[] }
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
        let relay = Relay {
            client: &mut ctx.client,
            upstream,
            filters: &mut self.filters,
            stops: self.stops,
            long_lived_stop: &policy_changed,
        };
        relay.run(self.request, &permit.clearance().call.url).await
    }

    async fn connect(
        &mut self,
        ctx: &mut RequestContext<'_>,
        permit: &Permit<'_>,
    ) -> Result<Upstream, Failure> {
        let (dialer, clearance, request) = (&ctx.gate.dialer, permit.clearance(), &self.request);
        // The scope or the policy may have changed while the body was read or a session was made.
        self.stops.check_uploading()?;
        stops::check_latest_policy(ctx.gate, &ctx.info)?;

        let route = dialer.route(permit).await?;
        ctx.info.log_allowed(clearance);
        let versions = request.versions(clearance.call.url.origin.scheme);
        let upstream = dialer.http(route, versions, request.is_websocket).await?;
        for capability in self.under {
            check_transport(capability, upstream.transport())?;
        }

        ctx.client.invite_body().await?;
        // The client may have left while the call waited its turn.
        if (request.body.is_some() || ctx.client.body.is_some()) && ctx.client.has_closed() {
            return Err(Failure::ClientGone);
        }
        Ok(upstream)
    }
}

/// Gives the client the end of its reply. A failure comes back if none of it has been sent.
pub async fn deliver(ctx: &mut RequestContext<'_>, relayed: Relayed) -> Result<Next, Failure> {
    Ok(match relayed.deliver(&mut ctx.client).await {
        Delivery::Whole => Next::KeepAlive,
        Delivery::Upgraded(splice) => {
            Next::Passthrough(Box::new(Passthrough { splice: *splice, info: ctx.info.clone() }))
        }
        Delivery::Failed(failure) => return Err(failure),
        Delivery::Cut(failure, progress) => reply::cut(ctx, &failure, progress).await,
        Delivery::ClientGone => Next::Close,
    })
}
