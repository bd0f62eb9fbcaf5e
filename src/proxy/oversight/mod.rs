//! The owner's say: a mandate for commitments, and a person's approval.

mod approval;
mod deal;
mod evidence;
mod pricing;
mod proofs;
mod receipts;

use super::pump::{self, Ending, Filter, Outgoing, Stops};
use super::visit::Visit;
use crate::atn::Capability;
use crate::store::Permit;

/// [`pump::forward`], but a negotiation's request and reply are each judged before they pass.
/// `session` holds the capabilities of the ATN session that carries them, if one does.
pub async fn forward(
    visit: &mut Visit<'_>,
    permit: &mut Permit<'_>,
    request: Outgoing<'_>,
    stops: &mut Stops,
    filter: &mut impl Filter,
    session: Option<&[Capability]>,
) -> Ending {
    let Some(rpc) = permit.clearance().call.rpc.clone().filter(|rpc| rpc.protocol.is_commerce())
    else {
        return pump::forward(visit, permit, request, stops, filter).await;
    };
    let follow = async {
        let dealing =
            deal::Dealing::new(visit, &rpc, permit.clearance().call.url.origin.clone(), session)?;
        dealing.forward(visit, permit, request, stops, filter).await
    };
    Box::pin(follow).await.unwrap_or_else(Ending::from)
}
