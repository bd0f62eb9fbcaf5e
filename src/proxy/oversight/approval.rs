//! Holds a request until a person has answered for it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::time::{Instant, sleep};

use crate::atn::{Time, clip};
use crate::decide::{self, Call, Clearance, Code, Refusal};
use crate::jose::Digest;
use crate::peering::Fetch;
use crate::proxy::body::MAX_BODY;
use crate::proxy::pump::Outgoing;
use crate::proxy::visit::{Failure, Visit};
use crate::proxy::{Fetcher, Gate, secrets};
use crate::store::Approval;
use crate::wire::commerce::concordia::{Decision, Question, Receipt};
use crate::wire::target::is_websocket;

/// The answer may reach another replica, so a held request looks for it.
const POLL: Duration = Duration::from_millis(100);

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
    NAMES.contains(&name) || ["x-b3-", "x-stainless-"].iter().any(|own| name.starts_with(own))
}

/// These are shown, and bound, by name alone.
const CREDENTIALS: [&str; 5] = ["auth", "cookie", "key", "secret", "token"];

impl Gate {
    pub(super) fn approval(
        &self,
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
            expires_at: now + self.policy.approvals.expire.0,
            receipt: None,
        }
    }

    pub(super) fn record_approval(
        &self,
        state: &str,
        approval: &Approval,
        receipt: Option<&Value>,
    ) {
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
        self.journal.record("approval", entry);
    }

    fn announce(self: &Arc<Self>, approval: &Approval) {
        self.record_approval("asked", approval, None);
        let (policy, id) = (&self.policy, approval.id());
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
        let fetcher = Fetcher::new(policy.clone(), self.dialer.clone(), |policy, call| {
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
}

impl Visit<'_> {
    /// ATN's `human_approval`, for the acts in this request's subject. The wait ends early, and
    /// uses no approval up, when `interrupted` completes.
    pub async fn seek_approval(
        &mut self,
        call: &Call,
        interrupted: impl Future<Output = ()>,
    ) -> Result<(), Failure> {
        let policy = if self.gate.is_latest() {
            &self.gate.policy
        } else {
            &self.gate.latest().policy.clone()
        };
        let needs = decide::needs_person(policy, &self.subject.acts);
        let Some((_, issuer)) = needs.first() else { return Ok(()) };
        // One receipt answers for a whole batch, so an issuer counts only if it is everyone's.
        let issuer = issuer.clone().filter(|_| needs.iter().all(|(_, own)| own == issuer));
        let capabilities = needs.iter().map(|(id, _)| *id).collect::<Vec<_>>().join(", ");
        Box::pin(async {
            let approval = Approval { issuer, ..self.describe(call, &capabilities).await? };
            self.await_approval(&approval, interrupted).await.map(drop)
        })
        .await
    }

    async fn describe(&mut self, call: &Call, capabilities: &str) -> Result<Approval, Failure> {
        if is_websocket(self.head()) {
            let detail = format!(
                "{capabilities} needs human_approval, which cannot cover a WebSocket's messages"
            );
            return Err(Code::OutOfScope.because(detail).into());
        }
        let body = self.read_body(MAX_BODY).await?;
        let (headers, mut shown) = (&Outgoing::new(self.head()).head.headers, Map::new());
        for name in headers.keys().filter(|name| !is_incidental(name.as_str())) {
            let values =
                headers.get_all(name).iter().map(|own| own.as_bytes().escape_ascii().to_string());
            let is_secret = CREDENTIALS.iter().any(|own| name.as_str().contains(own));
            let value =
                if is_secret { "[withheld]".into() } else { values.collect::<Vec<_>>().join(", ") };
            shown.insert(name.to_string(), value.into());
        }
        let (own, peer) = (json!(self.gate.policy.agent.id), json!(self.subject.peer));
        let (from, to) = if self.subject.is_inbound { (peer, own) } else { (own, peer) };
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
            session: format!(
                "urn:atn:session:{}",
                self.subject.session_id.as_deref().unwrap_or_default()
            ),
        };
        let summary = format!("{} {} under {capabilities}", call.method, call.url.path);
        Ok(self.gate.approval(question, summary, self.subject.peer.clone().unwrap_or_default()))
    }

    /// Returns the receipt that it has used up.
    pub(super) async fn await_approval(
        &mut self,
        asked: &Approval,
        interrupted: impl Future<Output = ()>,
    ) -> Result<Receipt, Failure> {
        let (gate, id, mut interrupted) = (self.gate.latest(), asked.id(), pin!(interrupted));
        let deadline = Instant::now() + gate.policy.approvals.hold.0;
        let refusal = |detail: String| Refusal {
            approval: Some(id.as_str().into()),
            ..Code::ApprovalRequired.because(detail)
        };
        loop {
            match gate.store.approval(&id).await?.map(|own| (own.answer(), own)) {
                None if gate.store.ask(asked).await? => gate.announce(asked),
                Some((Some(receipt), _)) if receipt.decision == Decision::Deny => {
                    return Err(refusal(format!(
                        "a person has denied this, until {}",
                        receipt.expires_at
                    ))
                    .into());
                }
                Some((Some(receipt), stored)) => {
                    // The policy may have changed since, and an id is too short to be proof.
                    let is_valid = gate.latest().check_receipt(asked, &receipt).is_ok();
                    if gate.store.spend(&id, &receipt).await? && is_valid {
                        gate.record_approval("used", asked, stored.receipt.as_ref());
                        return Ok(receipt);
                    }
                    continue;
                }
                _ => {}
            }
            tokio::select! {
                biased;
                () = &mut interrupted => break,
                                _ = self.down.read_body_or_idle(true) => return Err(Failure::ClientGone),
                () = std::future::ready(()), if Instant::now() >= deadline => break,
                () = sleep(POLL) => {}
            }
        }
        let detail = format!(
            "a person must approve this, with `atn-gate approve {id}`; then send the same request again"
        );
        Err(refusal(detail).into())
    }
}
