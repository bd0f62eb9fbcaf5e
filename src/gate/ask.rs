//! Holds a refused call for the owner of a run, who may widen the policy.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use super::context::RequestContext;
use super::info::RequestInfo;
use super::state::Gate;
use crate::decide::{Refusal, Scope};
use crate::net::Failure;
use crate::wire::target::{content_length, is_websocket};

const LONGEST_HOLD: Duration = Duration::from_secs(600);

/// A client's leaving shows only once its body has been read. A longer one is left unread.
const MOST_READ: usize = 1 << 20;

/// The gate under which to try the request again, if the owner has given one.
pub(super) async fn about_request(
    ctx: &mut RequestContext<'_>,
    failure: &Failure,
) -> Option<Arc<Gate>> {
    let Failure::Refused(refusal) = failure else { return None };
    if !should_ask(ctx.gate, &mut ctx.info, refusal) || ctx.has_forwarded {
        return None;
    }
    if content_length(&ctx.head().headers).is_some_and(|length| length <= MOST_READ as u64) {
        ctx.client.read_body(MOST_READ).await.ok()?;
    }
    let is_read =
        !is_websocket(ctx.head()) && (ctx.client.body.is_some() || !ctx.client.has_body());
    let gone = async { if is_read { ctx.client.closed().await } else { pending().await } };
    wait(ctx.gate, &ctx.info, refusal, gone).await
}

/// The same for a tunnel that speaks neither TLS nor HTTP.
pub async fn about_tunnel(
    gate: &Gate,
    info: &mut RequestInfo,
    refusal: &Refusal,
    gone: impl Future<Output = ()>,
) -> Option<Arc<Gate>> {
    if should_ask(gate, info, refusal) { wait(gate, info, refusal, gone).await } else { None }
}

/// Also notes whether the refusal is a quiet one.
fn should_ask(gate: &Gate, info: &mut RequestInfo, refusal: &Refusal) -> bool {
    let Some(call) = info.call.as_ref().filter(|_| !info.is_inbound()) else { return false };
    info.is_quiet = Scope { policy: &gate.policy, in_force: &[] }.is_quiet(call);
    !info.is_quiet && gate.held.would_hold(refusal)
}

async fn wait(
    gate: &Gate,
    info: &RequestInfo,
    refusal: &Refusal,
    gone: impl Future<Output = ()>,
) -> Option<Arc<Gate>> {
    let answer = gate.held.hold(info.call.as_ref()?, refusal, &gate.exceptions);
    // The owner may have widened the policy since this call was judged.
    if !gate.is_latest() {
        return Some(gate.latest());
    }
    tokio::select! {
        answer = tokio::time::timeout(LONGEST_HOLD, answer) => answer.ok()?.ok(),
        () = gone => None,
    }
}
