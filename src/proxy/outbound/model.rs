//! A call to a model: read it, reserve the most it can cost, send it, and settle.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use pingora_http::RequestHeader;

use super::metering::Metering;
use crate::decide::{Amount, Clearance, Code, ModelCall, Refusal};
use crate::proxy::pump::{Outgoing, Stops, forward};
use crate::proxy::secrets;
use crate::proxy::visit::{After, Failure, Visit};
use crate::store::Snapshot;
use crate::wire::coding::Coding;
use crate::wire::model::{ModelRequest, Reading};

/// The largest request, as it arrives and once it is decoded.
const MAX_BODY: usize = 64 << 20;

/// Parsing more than this would hold up the other requests on its thread.
const PARSE_INLINE: usize = 64 << 10;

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
    let latest = gate.in_force.now();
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
    let mut quote = call.quote(scope, &mut clearance, &model_request, stored_context, is_signed)?;
    let (counted, at_openai) = (model_request.clone(), call.is_at_openai());
    let recount = async {
        let count = tokio::task::spawn_blocking(move || counted.text_estimate(at_openai));
        count.await.unwrap_or(model_request.text_bound())
    };
    let (mut permit, cap) = gate.store.permit_metered(clearance, &mut quote, recount).await?;

    let rewritten = model_request
        .rewritten(quote.cap_to_write(cap))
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
    let malformed =
        |why: String| Code::Malformed.because(format!("the model request cannot be read: {why}"));
    let coding = Coding::of(&head.headers).map_err(malformed)?;
    let is_quick = coding == Coding::Identity && body.len() <= PARSE_INLINE;
    let (format, model, at_openai) = (call.format, call.model_in_path.clone(), call.is_at_openai());
    let parse = move || {
        let text = coding.decode(body, MAX_BODY).map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => Code::RequestTooLarge.because(error),
            _ => malformed(format!("it is not valid {coding}: {error}")),
        })?;
        ModelRequest::parse(format, model.as_deref(), text, at_openai).map_err(malformed)
    };
    if is_quick {
        return parse();
    }
    tokio::task::spawn_blocking(parse).await.map_err(|error| malformed(error.to_string()))?
}

/// Whether a signature or a digest covers the body, so that changing it would void the request.
fn is_signed(head: &RequestHeader) -> bool {
    let digests = ["content-digest", "repr-digest", "content-md5", "digest"];
    head.headers.get(AUTHORIZATION).is_some_and(|value| value.as_bytes().starts_with(b"AWS4-"))
        || digests.iter().any(|name| head.headers.contains_key(*name))
}
