//! A call to a model: read it, reserve the most it can cost, send it, and settle.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use pingora_http::RequestHeader;

use super::metering::Metering;
use crate::decide::{Amount, Circumstances, Clearance, Code, ModelCall, Refusal};
use crate::proxy::body::{self, MAX_BODY, aside};
use crate::proxy::pump::{Outgoing, Stops, forward};
use crate::proxy::secrets;
use crate::proxy::visit::{After, Failure, Visit};
use crate::store::Snapshot;
use crate::wire::model::{ModelRequest, Reading};

/// How long we go on reading for a client that has left.
const BACKLOG: Duration = Duration::from_millis(300);

pub async fn call(
    visit: &mut Visit<'_>,
    snapshot: &Arc<Snapshot>,
    clearance: Clearance<'_>,
    call: ModelCall<'_>,
) -> Result<After, Failure> {
    let gate = visit.gate;
    let body = visit.read_body(MAX_BODY).await?;
    let mut model_request = parse(visit.head(), &call, body.clone()).await?;

    // The body may have been slow to come, and a capability may be in force that was not before.
    let latest = visit.in_force();
    let scope = gate.scope(&latest);
    let mut clearance = match Arc::ptr_eq(snapshot, &latest) {
        true => clearance,
        false => scope.outbound(clearance.call)?,
    };
    let mut request = Outgoing::new(visit.head());
    let redactor = secrets::attach(&mut clearance, &gate.policy.folder, &mut request)?;
    let is_signed = is_signed(&request.head);
    model_request.lacks_usage &= !is_signed;
    let model_request = Arc::new(model_request);

    let origin = clearance.call.url.origin.clone();
    let context_key = |id: &str| format!("{origin} {id}");
    let previous = model_request.inventory.previous_response.as_deref();
    let stored_context = previous.and_then(|id| gate.stored_contexts.get(&context_key(id)));
    let mut betas = request.head.headers.get_all("anthropic-beta").iter();
    let widens_window =
        betas.any(|beta| beta.to_str().map_or(true, |beta| beta.contains("context-1")));
    let circumstances = Circumstances { stored_context, is_signed, widens_window };
    let mut quote = call.quote(scope, &mut clearance, &model_request, circumstances)?;
    let (counted, server) = (model_request.clone(), call.server());
    let recount = async {
        aside(move || counted.text_estimate(server)).await.unwrap_or(model_request.text_bound())
    };
    let (mut permit, cap) = gate.store.permit_metered(clearance, &mut quote, recount).await?;

    let rewritten = model_request
        .rewritten(quote.cap_to_write(cap).filter(|_| !is_signed))
        .map_err(|why| Code::Malformed.because(why))?;
    if rewritten.is_some() {
        request.head.remove_header(&CONTENT_ENCODING);
    }
    request.body = Some(rewritten.unwrap_or(body));
    if !is_signed {
        request.accept_readable_codings();
    }
    let metering = Metering::new(call.format, model_request.lacks_usage, quote.output_limit(cap));
    let model = crate::atn::clip(model_request.model.clone());
    drop(model_request);

    let mut filters = (metering, redactor);
    let mut ending =
        forward(visit, &mut permit, request, &mut Stops::default(), &mut filters).await;
    // The provider has billed for what is still on its way to us, so that is counted too.
    if let (Some(Failure::ClientGone), true) = (ending.failure(), ending.has_begun())
        && let Some(upstream) = &mut ending.unfinished
    {
        let _ = tokio::time::timeout(BACKLOG, upstream.discard(&mut filters)).await;
    }
    ending.abandon();

    let (metering, _) = filters;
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
        gate.stored_contexts.insert(context_key(id), usage.total());
    }
    visit.subject.record_settlement(basis, spent.cost, Some((&model, spent.tokens)));
    visit.note_model_call(call.format, &model, usage, spent.cost);
    tracing::info!(
        event = "settled",
        %origin,
        model,
        basis,
        tokens = spent.tokens,
        input_tokens = usage.map(|usage| usage.all_input()),
        output_tokens = usage.map(|usage| usage.output),
        cost_usd = spent.cost.dollars(),
        reserved_tokens = quote.amount(cap).tokens,
        reserved_usd = quote.amount(cap).cost.dollars(),
    );
    ending.deliver(visit).await
}

async fn parse(
    head: &RequestHeader,
    call: &ModelCall<'_>,
    body: Bytes,
) -> Result<ModelRequest, Refusal> {
    let (format, model, server) = (call.format, call.model_in_path.clone(), call.server());
    body::interpret(head, body, move |text| {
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
