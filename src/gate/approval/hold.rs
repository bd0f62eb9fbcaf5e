//! Keeps a request waiting for its approval.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{notify, question, receipt};
use crate::decide::{self, Call, Code, Refusal, Scope};
use crate::gate::context::RequestContext;
use crate::net::Failure;
use crate::store::Approval;
use crate::wire::commerce::concordia::{Decision, Receipt};

/// The answer may reach another replica, so a held request looks for it.
const POLL: Duration = Duration::from_millis(100);

/// ATN's `human_approval`, for the acts in this request's `info`. The wait ends early, and
/// uses no approval up, when `interrupted` completes.
pub async fn require(
    ctx: &mut RequestContext<'_>,
    call: &Call,
    interrupted: impl Future<Output = ()>,
) -> Result<(), Failure> {
    let policy =
        if ctx.gate.is_latest() { &ctx.gate.policy } else { &ctx.gate.latest().policy.clone() };
    let needs = decide::needs_person(policy, &ctx.info.acts);
    let Some((_, issuer)) = needs.first() else { return Ok(()) };
    // One receipt answers for a whole batch, so an issuer counts only if it is everyone's.
    let issuer = issuer.clone().filter(|_| needs.iter().all(|(_, other)| other == issuer));
    let capabilities = needs.iter().map(|(id, _)| *id).collect::<Vec<_>>().join(", ");
    Box::pin(async {
        let approval =
            Approval { issuer, ..question::about_request(ctx, call, &capabilities).await? };
        wait_for(ctx, &approval, interrupted).await.map(drop)
    })
    .await
}

/// A rule's `approval` or `approve`, for one of the agent's own calls.
pub async fn require_by_rule(ctx: &mut RequestContext<'_>, call: &Call) -> Result<(), Failure> {
    let scope = Scope { policy: &ctx.gate.policy, in_force: &[] };
    let Some(rule) = scope.approval_rule(call) else {
        return Ok(());
    };
    Box::pin(async {
        let approval = question::about_call(ctx, call, &rule.name).await?;
        wait_for(ctx, &approval, std::future::pending()).await.map(drop)
    })
    .await
}

/// Returns the receipt that it has used up.
pub async fn wait_for(
    ctx: &mut RequestContext<'_>,
    asked: &Approval,
    interrupted: impl Future<Output = ()>,
) -> Result<Receipt, Failure> {
    let (gate, id, mut interrupted) = (ctx.gate.latest(), asked.id(), pin!(interrupted));
    let deadline = Instant::now() + gate.policy.approvals.hold.0;
    let refusal = |detail: String| Refusal {
        approval: Some(id.as_str().into()),
        ..Code::ApprovalRequired.because(detail)
    };
    loop {
        match gate.store.approval(&id).await?.map(|stored| (stored.answer(), stored)) {
            None if gate.store.ask(asked, ctx.info.caller()).await? => {
                notify::announce(&gate, asked)
            }
            Some((Some(receipt), _)) if receipt.decision == Decision::Deny => {
                return Err(refusal(format!(
                    "a person has denied this, until {}",
                    receipt.expires_at
                ))
                .into());
            }
            Some((Some(receipt), stored)) => {
                // The policy may have changed since, and an id is too short to be proof.
                let is_valid = receipt::check(&gate.latest(), asked, &receipt).is_ok();
                if gate.store.spend(&id, &receipt).await? && is_valid {
                    notify::record(&gate, "used", asked, stored.receipt.as_ref());
                    return Ok(receipt);
                }
                continue;
            }
            _ => {}
        }
        tokio::select! {
            biased;
            () = &mut interrupted => break,
            () = ctx.client.closed() => return Err(Failure::ClientGone),
            () = std::future::ready(()), if Instant::now() >= deadline => break,
            () = sleep(POLL) => {}
        }
    }
    let detail = format!(
        "a person must approve this, with `atn-gate approve {id}`; then send the same request again"
    );
    Err(refusal(detail).into())
}
