//! Reads the body of a call that is, or may be, to a model.

use bytes::Bytes;
use serde_json::Value;

use crate::decide::{Clearance, Code, Lane, Notice};
use crate::gate::body::{self, Body};
use crate::gate::context::RequestContext;
use crate::net::Failure;
use crate::wire::coding::MAX_BODY;
use crate::wire::model::ModelRequest;
use crate::wire::object::member;
use crate::wire::target::{content_length, has_content_type, is_grpc};

/// `None` if the call turns out to be like any other.
pub async fn read(
    ctx: &mut RequestContext<'_>,
    clearance: &mut Clearance<'_>,
) -> Result<Option<Box<ModelRequest>>, Failure> {
    let Lane::Model(call) = &clearance.lane else {
        if may_name_model(ctx).await? {
            clearance.notices.push(Notice::unpriced("a call to an endpoint that it does not know"));
        }
        return Ok(None);
    };
    let (target, is_guess, is_free) = (call.target.clone(), call.is_guess, call.is_free);
    let is_bounded = !clearance.budgets.is_empty();
    // Without a budget, nothing is lost if an upload was a model call after all.
    let is_upload = is_grpc(ctx.head())
        || has_content_type(&ctx.head().headers, "multipart/")
        || content_length(&ctx.head().headers).is_some_and(|length| length > MAX_BODY as u64);
    let parsed = match is_guess && is_upload && !is_bounded {
        true => Ok(None),
        false => {
            let body = ctx.client.read_body_to_parse(MAX_BODY).await?;
            let parse = move |text: Bytes| {
                let parsed = match (is_guess, is_free && text.is_empty()) {
                    (true, _) => ModelRequest::recognise(&target, text),
                    (false, true) => Ok(None),
                    (false, false) => ModelRequest::parse(&target, text).map(Some),
                };
                parsed.map_err(|why| format!("the model request cannot be read: {why}"))
            };
            body::parse(
                &mut ctx.client,
                Body { bytes: body, limit: MAX_BODY, stays_parsed: false },
                parse,
            )
            .await
        }
    };
    let parsed = match parsed {
        Err(refusal) if is_guess && !is_bounded && refusal.code == Code::Malformed => None,
        parsed => parsed?,
    };
    if parsed.is_none() {
        clearance.lane = Lane::Plain;
    }
    Ok(parsed.map(Box::new))
}

/// Whatever spends has to say which model it is for. A body that we do not read may say so.
async fn may_name_model(ctx: &mut RequestContext<'_>) -> Result<bool, Failure> {
    const MOST_READ: usize = 1 << 20;
    if !ctx.client.has_body() {
        return Ok(false);
    }
    if content_length(&ctx.head().headers).is_none_or(|length| length > MOST_READ as u64) {
        return Ok(true);
    }
    let body = ctx.client.read_body_to_parse(MOST_READ).await?;
    let names_model = |text: Bytes| {
        Ok(match serde_json::from_slice::<Value>(&text) {
            Ok(value) => !member(&value, "model").is_null(),
            Err(_) => memchr::memmem::find(&text, b"model").is_some(),
        })
    };
    Ok(body::parse(
        &mut ctx.client,
        Body { bytes: body, limit: MOST_READ, stays_parsed: false },
        names_model,
    )
    .await
    .unwrap_or(true))
}
