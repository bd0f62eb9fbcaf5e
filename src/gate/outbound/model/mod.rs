//! A call to a model: read it, reserve the most it can cost, send it, and settle.

mod metering;
mod read;
mod refine;
mod settle;

use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use pingora_http::RequestHeader;

use self::metering::Metering;
pub use self::read::read;
use self::refine::Refiner;
use self::settle::Reserved;
use crate::atn::Time;
use crate::decide::{Amount, Clearance, Code, ModelCall, Notice, Quote, Refusal, RequestTraits};
use crate::gate::context::RequestContext;
use crate::gate::forward::Forward;
use crate::gate::{deal, secrets, stops};
use crate::net::Failure;
use crate::relay::{self, FilterChain, Relayed, Stops, UpstreamRequest};
use crate::store::Snapshot;
use crate::wire::model::ModelRequest;

/// How long we go on reading for a client that has left.
const BACKLOG: Duration = Duration::from_millis(300);

/// Where Bedrock and Vertex take what others take in the body.
const TIER_HEADERS: [&str; 3] = [
    "x-amzn-bedrock-service-tier",
    "x-amzn-bedrock-performanceconfig-latency",
    "x-vertex-ai-llm-shared-request-type",
];
const GUARDRAIL_HEADER: &str = "x-amzn-bedrock-guardrailidentifier";

pub async fn call(
    ctx: &mut RequestContext<'_>,
    snapshot: &Arc<Snapshot>,
    clearance: Clearance<'_>,
    call: ModelCall<'_>,
    parsed: Box<ModelRequest>,
) -> Result<Relayed, Failure> {
    // Decide. The body may have been slow to come, and more may be in force than was before.
    let (gate, latest) = (ctx.gate, ctx.in_force());
    let scope = gate.scope(&latest);
    let mut clearance =
        if Arc::ptr_eq(snapshot, &latest) { clearance } else { scope.outbound(clearance.call)? };
    let mut request = UpstreamRequest::new(ctx.head());
    let mut redactor = secrets::attach(&mut clearance, &gate.policy, &mut request)?;
    let (parsed, traits) = inspect(ctx, &request.head, &mut clearance, &call, *parsed);
    let mut quote = match call.is_free {
        true => call
            .check_reach(scope, &mut clearance, &parsed.inventory.content)
            .map(|()| Quote::flat(Amount::new(0, clearance.fee.unwrap_or_default())))?,
        false => call.quote(scope, &mut clearance, &parsed, &traits)?,
    };

    // Reserve, and write into the request the cap that the reservation pays for.
    let mut refiner =
        Refiner::new(gate, &ctx.info, &clearance, &call, &request, &parsed, traits.is_signed);
    let refine = async |quote: &mut Quote, room| Box::pin(refiner.refine(quote, room)).await;
    let (mut permit, cap) = gate.store.permit_metered(clearance, &mut quote, refine).await?;
    let print = refiner.into_print().await;
    // That may have taken minutes. The body is not kept for the checks that come after this one.
    stops::check_under_newcomers(gate, &latest, |scope| {
        let mut clearance = scope.outbound(permit.clearance().call.clone())?;
        call.check_reach(scope, &mut clearance, &parsed.inventory.content)
    })?;
    if quote.may_overrun(cap) {
        permit.note(Notice::uncapped());
    }
    if !traits.is_signed {
        rewrite(&mut request, &parsed, quote.cap_to_write(cap))?;
        if let Some(body) = request.body.take() {
            (ctx.client.body, request.body) = (None, Some(ctx.client.room.keep(body)));
        }
    }
    let mut metering = Metering::new(parsed.format, parsed.lacks_usage, quote.output_limit(cap));
    let mut reserved = Reserved::new(ctx, permit, quote, cap, &parsed, traits, print);
    drop(parsed);

    // Relay.
    let filters = FilterChain::default().with(&mut metering).with_optional(&mut redactor);
    let forward = Forward {
        last_check: &|call| stops::check_latest_scope(gate, &latest, call),
        ..Forward::new(request, filters, Stops::default())
    };
    let mut relayed = deal::send(forward, ctx, &mut reserved.permit, None).await;
    read_backlog(&mut relayed, &mut metering).await;

    // Settle and record.
    let status = relayed.status().filter(|status| status.as_u16() >= 400);
    let error = (relayed.failure().map(|failure| failure.code().into()))
        .or(status.map(|status| status.as_u16().min(599).to_string()));
    reserved.settle(ctx, &call, &metering, error).await;
    Ok(relayed)
}

/// Takes in what the request's headers, and earlier replies, say of it.
fn inspect(
    ctx: &RequestContext,
    head: &RequestHeader,
    clearance: &mut Clearance,
    call: &ModelCall,
    mut parsed: ModelRequest,
) -> (Arc<ModelRequest>, RequestTraits) {
    let (models, origin) = (&ctx.gate.models, &clearance.call.url.origin);
    let values = |name| {
        head.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()))
    };
    let tiers = TIER_HEADERS.into_iter().flat_map(values).map(|tier| tier.to_lowercase());
    let traits = RequestTraits {
        now: Time::now(),
        stored_tokens: models.stored_tokens(origin, &parsed.inventory.content.stored),
        is_signed: is_signed(head),
        widens_window: values("anthropic-beta").any(|beta| beta.contains("context-1")),
        tiers: tiers.collect(),
        surcharge: models.surcharge(origin, &parsed.model),
    };
    if head.headers.contains_key(GUARDRAIL_HEADER) {
        clearance.notices.push(Notice::unpriced("a guardrail"));
    }
    // A server that we only take for a model's is asked for nothing unless a budget needs it.
    parsed.lacks_usage &= !traits.is_signed && (!call.is_guess || !clearance.budgets.is_empty());
    (Arc::new(parsed), traits)
}

/// Whether a signature or a digest covers the body, so that changing it would void the request.
fn is_signed(head: &RequestHeader) -> bool {
    let digests = ["content-digest", "repr-digest", "content-md5", "digest"];
    head.headers.get(AUTHORIZATION).is_some_and(|value| value.as_bytes().starts_with(b"AWS4-"))
        || digests.iter().any(|name| head.headers.contains_key(*name))
}

fn rewrite(
    request: &mut UpstreamRequest,
    parsed: &ModelRequest,
    cap: Option<u64>,
) -> Result<(), Refusal> {
    request.body = parsed.rewritten(cap).map_err(|why| Code::Malformed.because(why))?;
    if request.body.is_some() {
        request.head.remove_header(&CONTENT_ENCODING);
    }
    request.accept_readable_codings();
    Ok(())
}

/// When a client leaves, the provider has billed for what is still on its way to us.
async fn read_backlog(relayed: &mut Relayed, metering: &mut Metering) {
    if let (Some(Failure::ClientGone), true) = (relayed.failure(), relayed.has_begun())
        && let Some(upstream) = &mut relayed.unfinished
    {
        let drain = relay::drain(upstream, FilterChain::default().with(metering));
        let _ = tokio::time::timeout(BACKLOG, drain).await;
    }
    relayed.abandon();
}
