//! A call to a model: read it, reserve the most it can cost, send it, and settle.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use pingora_http::RequestHeader;

use super::metering::Metering;
use crate::decide::{Amount, Clearance, Code, ModelCall, Quote, Refusal, RequestTraits};
use crate::gate::context::RequestContext;
use crate::gate::forward::Forward;
use crate::gate::{body, secrets};
use crate::net::Failure;
use crate::relay::{self, FilterChain, Relayed, Stops, UpstreamRequest};
use crate::store::{Permit, Snapshot};
use crate::wire::coding::MAX_BODY;
use crate::wire::model::{Format, ModelRequest, Reading};

/// How long we go on reading for a client that has left.
const BACKLOG: Duration = Duration::from_millis(300);

/// A call for which the most that it can cost is set aside.
struct Reserved<'a> {
    permit: Permit<'a>,
    quote: Quote,
    /// The most output that the reservation pays for.
    cap: u64,
    model: String,
    format: Format,
}

pub async fn call(
    ctx: &mut RequestContext<'_>,
    snapshot: &Arc<Snapshot>,
    clearance: Clearance<'_>,
    call: ModelCall<'_>,
) -> Result<Relayed, Failure> {
    let gate = ctx.gate;
    let body = ctx.client.read_body(MAX_BODY).await?;
    let mut parsed = parse(ctx.head(), &call, body).await?;

    // The body may have been slow to come, and a capability may be in force that was not before.
    let latest = ctx.in_force();
    let mut clearance = match Arc::ptr_eq(snapshot, &latest) {
        true => clearance,
        false => gate.scope(&latest).outbound(clearance.call)?,
    };
    let mut request = UpstreamRequest::new(ctx.head());
    let mut redactor = secrets::attach(&mut clearance, &gate.policy.folder, &mut request)?;

    // Reserve, and write into the request the cap that the reservation pays for.
    let traits = traits_of(ctx, &request.head, &clearance, &parsed);
    parsed.lacks_usage &= !traits.is_signed;
    let parsed = Arc::new(parsed);
    let mut quote = call.quote(gate.scope(&latest), &mut clearance, &parsed, traits)?;
    let recount = count_closely(&call, parsed.clone());
    let (permit, cap) = gate.store.permit_metered(clearance, &mut quote, recount).await?;
    if !traits.is_signed {
        rewrite(&mut request, &parsed, quote.cap_to_write(cap))?;
    }
    let mut metering = Metering::new(call.format, parsed.lacks_usage, quote.output_limit(cap));
    let model = crate::atn::clip(parsed.model.clone());
    let mut reserved = Reserved { permit, quote, cap, model, format: call.format };
    drop(parsed);

    // Relay.
    let filters = FilterChain::default().with(&mut metering).with_optional(&mut redactor);
    let forward = Forward::new(request, filters, Stops::default());
    let mut relayed = forward.send(ctx, &mut reserved.permit).await;
    read_backlog(&mut relayed, &mut metering).await;

    // Settle and record.
    reserved.settle(ctx, &metering).await;
    Ok(relayed)
}

fn traits_of(
    ctx: &RequestContext,
    head: &RequestHeader,
    clearance: &Clearance,
    parsed: &ModelRequest,
) -> RequestTraits {
    let previous = parsed.inventory.previous_response.as_deref();
    let mut betas = head.headers.get_all("anthropic-beta").iter();
    RequestTraits {
        stored_context: previous
            .and_then(|id| ctx.gate.stored_contexts.get(&context_key(clearance, id))),
        is_signed: is_signed(head),
        widens_window: betas
            .any(|beta| beta.to_str().map_or(true, |beta| beta.contains("context-1"))),
    }
}

fn context_key(clearance: &Clearance, response_id: &str) -> String {
    format!("{} {response_id}", clearance.call.url.origin)
}

/// The text's tokens by a tokenizer, which is slow, and so run only if a budget is tight.
async fn count_closely(call: &ModelCall<'_>, parsed: Arc<ModelRequest>) -> u64 {
    let (server, bound) = (call.server(), parsed.text_bound());
    body::offload(move || parsed.text_estimate(server)).await.unwrap_or(bound)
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

impl Reserved<'_> {
    async fn settle(self, ctx: &mut RequestContext<'_>, metering: &Metering) {
        let Self { mut permit, quote, cap, model, format } = self;
        let reading = metering.meter.reading();
        let (basis, spent) = match &reading {
            _ if !permit.is_committed() => ("not_sent", Amount::default()),
            _ if metering.is_error => ("provider_error", Amount::default()),
            Reading::Reported(_) => ("reported", quote.charge(cap, &reading)),
            _ => ("estimated", quote.charge(cap, &reading)),
        };
        permit.settle(spent).await;
        let usage = match reading {
            Reading::Reported(usage) => Some(usage),
            _ => None,
        };
        if let (Some(id), Some(usage)) = (metering.meter.response_id(), usage) {
            ctx.gate.stored_contexts.insert(context_key(permit.clearance(), id), usage.total());
        }
        ctx.info.record_settlement(basis, spent.cost, Some((&model, spent.tokens)));
        ctx.telemetry.note_model_call(format, &model, usage, spent.cost);
        tracing::info!(
            event = "settled",
            origin = %permit.clearance().call.url.origin,
            model,
            basis,
            tokens = spent.tokens,
            input_tokens = usage.map(|usage| usage.all_input()),
            output_tokens = usage.map(|usage| usage.output),
            cost_usd = spent.cost.dollars(),
            reserved_tokens = quote.amount(cap).tokens,
            reserved_usd = quote.amount(cap).cost.dollars(),
        );
    }
}

async fn parse(
    head: &RequestHeader,
    call: &ModelCall<'_>,
    body: Bytes,
) -> Result<ModelRequest, Refusal> {
    let (format, model, server) = (call.format, call.model_in_path.clone(), call.server());
    body::parse(head, body, move |text| {
        ModelRequest::parse(format, model.as_deref(), text, server)
            .map_err(|why| format!("the model request cannot be read: {why}"))
    })
    .await
}

/// Whether a signature or a digest covers the body, so that changing it would void the request.
fn is_signed(head: &RequestHeader) -> bool {
    let digests = ["content-digest", "repr-digest", "content-md5", "digest"];
    head.headers.get(AUTHORIZATION).is_some_and(|value| value.as_bytes().starts_with(b"AWS4-"))
        || digests.iter().any(|name| head.headers.contains_key(*name))
}
