//! Holds A2CN and OAP negotiations to the owner's mandate.

mod deliveries;
mod evidence;
mod exchange;
mod invitations;
mod negotiation;
mod opening;
mod pricing;
mod proofs;

pub use self::deliveries::watch_deliveries;
use self::negotiation::Negotiation;
use super::context::RequestContext;
use super::forward::Forward;
use crate::atn::Capability;
use crate::relay::Relayed;
use crate::store::Permit;

/// [`Forward::send`], but a negotiation's request and reply are each judged before they pass.
/// `session` holds the capabilities of the ATN session that carries them, if one does.
pub async fn send(
    forward: Forward<'_>,
    ctx: &mut RequestContext<'_>,
    permit: &mut Permit<'_>,
    session: Option<&[Capability]>,
) -> Relayed {
    let Some(rpc) = permit.clearance().call.rpc.clone().filter(|rpc| rpc.protocol.is_commerce())
    else {
        return forward.send(ctx, permit).await;
    };
    let follow = async {
        let origin = permit.clearance().call.url.origin.clone();
        Negotiation::new(ctx, &rpc, origin, session)?.send(forward, ctx, permit).await
    };
    Box::pin(follow).await.unwrap_or_else(Relayed::from)
}
