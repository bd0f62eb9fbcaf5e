//! Tunnels that the gate judges by their destination alone.

use std::sync::Arc;

use super::context::RequestContext;
use super::info::RequestInfo;
use super::next::{Next, Passthrough};
use super::state::Gate;
use super::stops;
use crate::atn::url::Origin;
use crate::decide::{Call, Code, Tunnel};
use crate::net::Failure;
use crate::relay::{Splice, Stops};
use crate::wire::target;

pub const ESTABLISHED: &[u8] = b"HTTP/1.1 200 Connection established\r\n\r\n";

pub(super) async fn connect(ctx: &mut RequestContext<'_>) -> Result<Next, Failure> {
    let origin =
        target::tunnel(ctx.head().raw_path()).map_err(|why| Code::Malformed.because(why))?;
    ctx.info.call = Some(Call::tunnel(&origin));
    if ctx.client.has_body() {
        return Err(Code::Malformed.because("a CONNECT has no body").into());
    }
    // An internal server may speak first, so it is dialled without waiting for the client.
    if kind(ctx.gate, &origin).await == Tunnel::Internal {
        return Ok(Next::Passthrough(Box::new(open(ctx.gate, &ctx.info, &origin).await?)));
    }
    Ok(Next::Tunnel(origin))
}

async fn call_to(gate: &Gate, origin: &Origin) -> Call {
    Call::tunnel(origin).known_as(gate.dialer.names.full_name(&origin.host).await)
}

pub async fn kind(gate: &Gate, origin: &Origin) -> Tunnel {
    if gate.is_own(&origin.host) {
        return Tunnel::Inspect;
    }
    Tunnel::to(&gate.policy, &call_to(gate, origin).await.url.origin)
}

/// Judges a tunnel, and dials it.
pub async fn open(
    gate: &Arc<Gate>,
    info: &RequestInfo,
    origin: &Origin,
) -> Result<Passthrough, Failure> {
    let call = call_to(gate, origin).await;
    let snapshot = gate.in_force.now().under(&gate.policy);
    let mut info = info.clone();
    info.call = Some(call.clone());
    info.in_force.clone_from(&snapshot.grants);
    gate.journal.check()?;
    let stops = Stops {
        uploading: Some(stops::scope_narrowed(gate, &snapshot, &call)),
        long_lived: Some(stops::policy_changed(gate, &info)),
        ..Stops::default()
    };
    let permit = gate.store.permit(gate.scope(&snapshot).outbound(call)?).await?;
    let route = gate.dialer.route(&permit).await?;
    info.log_allowed(permit.clearance());
    let server = gate.dialer.tcp(route).await?;
    Ok(Passthrough { splice: Splice::new(ESTABLISHED.into(), server, stops), info })
}
