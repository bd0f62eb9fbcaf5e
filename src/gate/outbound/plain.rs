//! A call that is neither metered nor to a peer. It may have a flat price.

use std::sync::Arc;

use crate::decide::{Clearance, Kind};
use crate::gate::context::RequestContext;
use crate::gate::forward::Forward;
use crate::gate::mcp::{LoginReader, OldStreamWatcher};
use crate::gate::tool_filter::ToolFilter;
use crate::gate::{deal, secrets, stops};
use crate::net::Failure;
use crate::policy::{Mode, Rule};
use crate::relay::{FilterChain, Relayed, Stops, UpstreamRequest};
use crate::store::Snapshot;

/// `rpc_rule` is the rule that names the call's protocol, if one does.
pub async fn call(
    ctx: &mut RequestContext<'_>,
    snapshot: &Arc<Snapshot>,
    mut clearance: Clearance<'_>,
    rpc_rule: Option<&Rule>,
) -> Result<Relayed, Failure> {
    let gate = ctx.gate;
    let mut request = UpstreamRequest::new(ctx.head());
    if clearance.kind == Kind::Internal {
        ctx.telemetry.propagate(&mut request);
    }
    let mut redactor = secrets::attach(&mut clearance, &gate.policy, &mut request)?;
    let lists_tools = clearance.call.rpc.as_ref().is_some_and(|rpc| rpc.may_list_tools);
    let mut tools = rpc_rule
        .filter(|rule| lists_tools && rule.tools.is_some() && gate.policy.mode == Mode::Enforce)
        .map(|rule| ToolFilter::allowing(|tool| rule.allows_tool(tool)));
    let (mut login, mut old_stream) = (
        LoginReader::of(gate, &clearance.call, &mut request),
        OldStreamWatcher::of(gate, &clearance.call, None),
    );
    if old_stream.is_some() {
        request.accept_readable_codings();
    }
    ctx.client.expects_half_close = true;
    let uploads = request.is_websocket || ctx.client.has_body();
    let stops = Stops {
        uploading: uploads.then(|| stops::scope_narrowed(gate, snapshot, &clearance.call)),
        ..Stops::default()
    };

    // Reserve.
    let mut permit = gate.store.permit(clearance).await?;

    // Relay.
    let filters = FilterChain::default()
        .with_optional(&mut login)
        .with_optional(&mut old_stream)
        .with_optional(&mut tools)
        .with_optional(&mut redactor);
    let forward = Forward {
        last_check: &|call| stops::check_latest_scope(gate, snapshot, call),
        ..Forward::new(request, filters, stops)
    };
    let relayed = deal::send(forward, ctx, &mut permit, None).await;

    // Settle and record.
    if let (Some(fee), true) = (permit.clearance().fee, permit.is_committed()) {
        ctx.info.record_settlement("flat", fee, None, None);
    }
    permit.settle_as_reserved().await;
    Ok(relayed)
}
