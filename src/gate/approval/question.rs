//! What an approver is shown, and so what an approval covers.

use indexmap::IndexMap;
use serde_json::value::RawValue;
use serde_json::{Map, json};

use crate::atn::{Time, clip};
use crate::decide::{Call, Code};
use crate::gate::context::RequestContext;
use crate::jose::Digest;
use crate::net::Failure;
use crate::policy::Policy;
use crate::relay::UpstreamRequest;
use crate::store::Approval;
use crate::wire::coding::MAX_BODY;
use crate::wire::commerce::concordia::Question;
use crate::wire::rpc::Intent;
use crate::wire::target::is_websocket;

/// A longer body is shown to the approver by its digest alone.
const SHOWN_BODY: usize = 64 << 10;

/// Whether a header differs between a request and its retry, or only concerns the way there. Every
/// other one is part of what is approved.
fn is_incidental(name: &str) -> bool {
    const NAMES: [&str; 9] = [
        "accept-encoding",
        "b3",
        "baggage",
        "content-length",
        "date",
        "host",
        "traceparent",
        "tracestate",
        "x-request-id",
    ];
    NAMES.contains(&name) || ["x-b3-", "x-stainless-"].iter().any(|prefix| name.starts_with(prefix))
}

/// These are shown, and bound, by name alone.
const CREDENTIALS: [&str; 5] = ["auth", "cookie", "key", "secret", "token"];

/// An approval that has yet to be asked for.
pub fn pending(
    policy: &Policy,
    question: Question,
    summary: String,
    counterpart: String,
) -> Approval {
    let now = Time::now();
    Approval {
        question,
        summary: clip(summary),
        counterpart,
        party: None,
        issuer: None,
        asked_at: now,
        expires_at: now + policy.approvals.expire.0,
        receipt: None,
    }
}

pub async fn about_request(
    ctx: &mut RequestContext<'_>,
    call: &Call,
    capabilities: &str,
) -> Result<Approval, Failure> {
    if is_websocket(ctx.head()) {
        let detail = format!(
            "{capabilities} needs human_approval, which cannot cover a WebSocket's messages"
        );
        return Err(Code::OutOfScope.because(detail).into());
    }
    let body = ctx.client.read_body(MAX_BODY).await?;
    let (headers, mut shown) = (&UpstreamRequest::new(ctx.head()).head.headers, Map::new());
    for name in headers.keys().filter(|name| !is_incidental(name.as_str())) {
        let values =
            headers.get_all(name).iter().map(|value| value.as_bytes().escape_ascii().to_string());
        let is_secret = CREDENTIALS.iter().any(|word| name.as_str().contains(word));
        let value =
            if is_secret { "[withheld]".into() } else { values.collect::<Vec<_>>().join(", ") };
        shown.insert(name.to_string(), value.into());
    }
    let (agent, peer) = (json!(ctx.gate.policy.agent.id), json!(ctx.info.peer));
    let (from, to) = if ctx.info.is_inbound() { (peer, agent) } else { (agent, peer) };
    let question = Question {
        subject: json!({
            "from": from,
            "to": to,
            "capability": capabilities,
            "method": call.method.as_str(),
            "target": call.url.target(),
            "headers": shown,
            "body": std::str::from_utf8(&body).ok().filter(|_| body.len() <= SHOWN_BODY),
            "body_bytes": body.len(),
            "body_digest": Digest::of(&body),
        }),
        amount: "none".into(),
        threshold_crossed: "human_approval".into(),
        mandate: None,
        session: format!("urn:atn:session:{}", ctx.info.session_id.as_deref().unwrap_or_default()),
    };
    let summary = format!("{} {} under {capabilities}", call.method, call.url.path);
    Ok(pending(
        &ctx.gate.policy,
        question,
        summary,
        ctx.info.peer.as_deref().unwrap_or_default().into(),
    ))
}

/// For a call that a rule of `egress` holds.
pub async fn about_call(
    ctx: &mut RequestContext<'_>,
    call: &Call,
    rule: &str,
) -> Result<Approval, Failure> {
    let mut approval = about_request(ctx, call, rule).await?;
    let subject = &mut approval.question.subject;
    approval.counterpart = call.url.origin.to_string();
    subject["to"] = json!(call.url.origin);
    let intents = call.rpc.iter().flat_map(|rpc| &rpc.intents);
    let tools: Vec<_> = intents
        .filter_map(|intent| if let Intent::CallTool(name) = intent { Some(&**name) } else { None })
        .collect();
    let what = if tools.is_empty() {
        call.method.to_string()
    } else {
        format!("the tool {} at", tools.join(", "))
    };
    approval.summary = clip(format!("{what} {} under {rule}", call.url));
    let message = subject["body"].as_str().filter(|_| !tools.is_empty()).and_then(without_ids);
    if let (Some(message), Some(subject)) = (message, subject.as_object_mut()) {
        subject.retain(|name, _| !name.starts_with("body"));
        subject.insert("body".into(), message.into());
    }
    Ok(approval)
}

/// An MCP message as it was written, less the numbers that a client gives anew to each try.
fn without_ids(body: &str) -> Option<String> {
    type Members = IndexMap<String, Box<RawValue>>;
    fn remove(object: &str, path: &[&str]) -> Option<Box<RawValue>> {
        let (mut members, (name, rest)) =
            (serde_json::from_str::<Members>(object).ok()?, path.split_first()?);
        match members.get_mut(*name) {
            Some(inner) if !rest.is_empty() => *inner = remove(inner.get(), rest)?,
            _ => drop(members.shift_remove(*name)),
        }
        serde_json::value::to_raw_value(&members).ok()
    }
    let rest = remove(body, &["id"])?;
    Some(remove(rest.get(), &["params", "_meta", "progressToken"])?.get().into())
}
