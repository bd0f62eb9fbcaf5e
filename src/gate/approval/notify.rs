//! Tells the logs, and the owner's webhook, of approvals.

use serde_json::{Value, json};

use crate::decide::Clearance;
use crate::gate::secrets;
use crate::gate::state::Gate;
use crate::net::Fetcher;
use crate::store::Approval;

pub fn record(gate: &Gate, state: &str, approval: &Approval, receipt: Option<&Value>) {
    let (id, Approval { summary, counterpart, question, .. }) = (approval.id(), approval);
    tracing::warn!(event = "approval", state, id, summary, with = counterpart);
    let entry = json!({
        "state": state,
        "id": id,
        "summary": summary,
        "with": counterpart,
        "offer_hash": question.digest(),
        "receipt": receipt,
    });
    gate.journal.record("approval", entry);
}

pub fn announce(gate: &Gate, approval: &Approval) {
    record(gate, "asked", approval, None);
    let (policy, id) = (&gate.policy, approval.id());
    let url = match (&policy.approvals.webhook, &policy.approvals.webhook_from) {
        (Some(url), _) => Ok(url.clone()),
        (None, Some(source)) => secrets::read(source, &policy.folder)
            .and_then(|url| url.parse().map_err(|_| "webhook_from holds no URL".into())),
        (None, None) => return,
    };
    // Chat services show `text`, and read markup in it. So it holds nothing that others wrote.
    let body = json!({
        "event": "approval_required",
        "id": id,
        "agent_id": policy.agent.id,
        "summary": approval.summary,
        "with": approval.counterpart,
        "amount": approval.question.amount,
        "expires_at": approval.expires_at,
        "text": format!("An agent waits for approval. See what for: atn-gate approve {id}"),
    });
    let fetcher = Fetcher::new(policy.clone(), gate.dialer.clone(), |policy, call| {
        Clearance::by_operator(policy, call)
    });
    tokio::spawn(async move {
        let post = async {
            fetcher.fetch(&url?, Some(("application/json", body.to_string().into()))).await
        };
        match post.await.map(|reply| reply.status) {
            Ok(status) if status.is_success() => {}
            Ok(status) => tracing::warn!(
                event = "webhook_failed",
                id,
                detail = format!("it answered {status}")
            ),
            Err(detail) => tracing::warn!(event = "webhook_failed", id, detail),
        }
    });
}
