//! The forward proxy: the agent's own calls.

mod model;
mod peer;
mod plain;

use http::StatusCode;

use super::context::RequestContext;
use super::forward::deliver;
use super::next::Next;
use super::{approval, mcp};
use crate::atn::url::{Origin, Url, has_dot_segment};
use crate::decide::{Call, Clearance, Code, Lane, Refusal, Scope};
use crate::net::Failure;
use crate::policy::Attribution;
use crate::wire::target;

/// `tunnel` is the origin of the CONNECT that the request came through, if any.
pub async fn handle(
    ctx: &mut RequestContext<'_>,
    tunnel: Option<&Origin>,
) -> Result<Next, Failure> {
    let gate = ctx.gate;

    // Parse.
    let mut call = parse(ctx, tunnel).await?;

    // Classify: a rule may name a protocol, such as MCP, whose body says what is asked for.
    let standing = Scope { policy: &gate.policy, in_force: &[] };
    mcp::recognise_login(ctx, &mut call).await?;
    if let Some(stream) = mcp::redirect_to_stream(ctx, &mut call, None)? {
        standing.check_denied(&Call::new(call.method.clone(), stream.endpoint.clone()))?;
    }
    let rpc_rule = standing.rpc_rule(&call);
    ctx.read_rpc(rpc_rule.and_then(|rule| rule.protocol), &mut call).await?;

    // Decide, under the policy and every capability in force.
    let snapshot = ctx.in_force();
    let mut clearance = decide(ctx, gate.scope(&snapshot), call)?;
    // An open stream to anything but a model or a peer does not show that the agent is at work.
    let is_exclusive = gate.policy.agent.attribution == Attribution::Exclusive;
    let is_work = matches!(clearance.lane, Lane::Model(_) | Lane::Peer(_));
    let _at_work = (is_exclusive && is_work).then(|| gate.queue.at_work());
    // What goes to a model is judged by its body too.
    let model_request = match clearance.lane {
        Lane::Model(_) | Lane::Unknown => boxed!(model::read(ctx, &mut clearance)).await?,
        _ => None,
    };

    if !ctx.is_approved {
        approval::require_by_rule(ctx, &clearance.call).await?;
        ctx.is_approved = true;
    }

    // Reserve, relay, settle and record, each kind of call in its own way.
    let relayed = match (clearance.lane.clone(), model_request) {
        (Lane::Peer(peer), _) => boxed!(peer::call(ctx, clearance, peer)).await?,
        (Lane::Model(call), Some(request)) => {
            ctx.target = None;
            boxed!(model::call(ctx, &snapshot, clearance, call, request)).await?
        }
        _ => plain::call(ctx, &snapshot, clearance, rpc_rule).await?,
    };

    // Only now does the agent see that the reply is whole.
    deliver(ctx, relayed).await
}

async fn parse(ctx: &mut RequestContext<'_>, tunnel: Option<&Origin>) -> Result<Call, Refusal> {
    let (gate, head) = (ctx.gate, ctx.client.head());
    let malformed = |why| Code::Malformed.because(why);
    let text = String::from_utf8_lossy(head.raw_path());
    let spelled = target::spelled_path(&text);
    let may_keep_spelling = |url: &Url| {
        let snapshot = gate.in_force.now();
        let scope = gate.scope(&snapshot);
        // A model's endpoint is known by its path, at any host.
        let may_hide_spending =
            !head.method.is_safe() && has_dot_segment(spelled) && !scope.budgets().is_empty();
        !may_hide_spending && !scope.reads_paths_at(&url.origin)
    };
    let url = target::url(head, head.raw_path(), tunnel);
    let has_odd_path = url.is_err();
    let (url, oddity) = match url {
        Ok(url) => (url, None),
        Err(why) => match target::url_with_odd_path(head, &text, tunnel) {
            Some(url) => (url, Some(why)),
            None => return Err(malformed(why)),
        },
    };
    let full_name = gate.dialer.names.full_name(&url.origin.host).await;
    let call = Call::new(head.method.clone(), url).known_as(full_name);
    let url = &call.url;
    if let Some(why) = oddity.filter(|_| !may_keep_spelling(url)) {
        return Err(malformed(why));
    }
    if head.method == "CONNECT" {
        return Err(Code::Malformed.because("a tunnel cannot hold another"));
    }
    ctx.target =
        (spelled != url.path.as_str() && may_keep_spelling(url)).then(|| match &url.query {
            Some(query) => format!("{spelled}?{query}"),
            None => spelled.to_owned(),
        });
    let call = Call { is_websocket: target::is_websocket(head), has_odd_path, ..call };
    let call = ctx.info.call.insert(call);
    call.overrides = target::overrides(head).map_err(malformed)?;
    Ok(call.clone())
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
