//! The forward proxy: the agent's own calls.

mod model;
mod peer;
mod plain;

use http::StatusCode;

use super::approval;
use super::context::RequestContext;
use super::forward::deliver;
use super::next::Next;
use crate::atn::url::Origin;
use crate::decide::{Call, Clearance, Code, Lane, Refusal, Scope};
use crate::net::Failure;
use crate::wire::target;

/// `tunnel` is the origin of the CONNECT that the request came through, if any.
pub async fn handle(
    ctx: &mut RequestContext<'_>,
    tunnel: Option<&Origin>,
) -> Result<Next, Failure> {
    let gate = ctx.gate;

    // Parse.
    let mut call = parse(ctx, tunnel)?;

    // Classify: a rule may name a protocol, such as MCP, whose body says what is asked for.
    let rpc_rule = Scope { policy: &gate.policy, in_force: &[] }.rpc_rule(&call);
    ctx.read_rpc(rpc_rule.and_then(|rule| rule.protocol), &mut call).await?;

    // Decide, under the policy and every capability in force.
    let snapshot = ctx.in_force();
    let mut clearance = decide(ctx, gate.scope(&snapshot), call)?;
    // What goes to a model is judged by its body too.
    let model_request = match clearance.lane {
        Lane::Model(_) | Lane::Unknown => Box::pin(model::read(ctx, &mut clearance)).await?,
        _ => None,
    };

    approval::require_by_rule(ctx, &clearance.call).await?;

    // Reserve, relay, settle and record, each kind of call in its own way.
    let relayed = match (clearance.lane.clone(), model_request) {
        (Lane::Peer(peer), _) => Box::pin(peer::call(ctx, clearance, peer)).await?,
        (Lane::Model(call), Some(request)) => {
            Box::pin(model::call(ctx, &snapshot, clearance, call, request)).await?
        }
        _ => plain::call(ctx, &snapshot, clearance, rpc_rule).await?,
    };

    // Only now does the agent see that the reply is whole.
    deliver(ctx, relayed).await
}

fn parse(ctx: &mut RequestContext, tunnel: Option<&Origin>) -> Result<Call, Refusal> {
    let head = ctx.client.head();
    let url =
        target::url(head, head.raw_path(), tunnel).map_err(|why| Code::Malformed.because(why))?;
    if head.method == "CONNECT" {
        return Err(Code::Malformed.because("a tunnel cannot hold another"));
    }
    let call =
        Call { is_websocket: target::is_websocket(head), ..Call::new(head.method.clone(), url) };
    Ok(ctx.info.call.insert(call).clone())
}

fn decide<'a>(
    ctx: &mut RequestContext,
    scope: Scope<'a>,
    call: Call,
) -> Result<Clearance<'a>, Refusal> {
    let is_websocket = call.is_websocket;
    ctx.info.api = scope.error_shape(&call);
    scope.outbound(call).map_err(|mut refusal| {
        // Clients that try a model's WebSocket first fall back to HTTP on a 426, not on a 403.
        if refusal.code == Code::Unmeterable && is_websocket {
            refusal.status = StatusCode::UPGRADE_REQUIRED;
        }
        refusal
    })
}
