//! Under `shared` attribution, keeps one peer's narrow scope from stalling the rest.
//!
//! Every outbound call answers to all the capabilities in force. One that leaves no model within
//! reach or no budget to speak of would fail the calls made for other peers, so it runs alone.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::decide::{Amount, Code, Grant, Refusal, Scope};
use crate::gate::state::Gate;
use crate::relay::Stop;
use crate::store::Hold;

/// How long such a request may keep others waiting.
const SHORT_TURN: Duration = Duration::from_secs(5);
const LONGEST_WAIT: Duration = Duration::from_secs(15);

/// Less than this will not pay for a model call: 256 tokens, or a hundredth of a cent.
const USABLE: Amount = Amount { tokens: 256, cost: crate::atn::Usd(100_000) };

pub async fn take(gate: &Gate, grant: &Arc<Grant>) -> Result<Hold, Refusal> {
    let deadline = Instant::now() + LONGEST_WAIT;
    let mut changes = None;
    let mut waiting = None;
    loop {
        let seen = gate.in_force.now();
        let others: Vec<_> =
            seen.grants.iter().filter(|other| other.peer != grant.peer).cloned().collect();
        let is_stalled = !others.is_empty() && starves(gate, &others).await;
        let would_stall = match others.is_empty() {
            // A peer on its short turn cannot stretch it with further requests.
            true => {
                waiting.is_none()
                    && gate.in_force.is_anyone_waiting()
                    && starves(gate, std::slice::from_ref(grant)).await
            }
            false => starves(gate, &[&others[..], std::slice::from_ref(grant)].concat()).await,
        };
        if !is_stalled && !would_stall {
            match gate.in_force.hold_after(&seen, grant) {
                Some(hold) => return Ok(hold),
                None => continue,
            }
        }
        if is_stalled {
            waiting.get_or_insert_with(|| gate.in_force.wait());
        }
        // Subscribing only now keeps it off the warm path, at the price of judging once more.
        let Some(changes) = &mut changes else {
            changes = Some(gate.in_force.changes());
            continue;
        };
        if timeout_at(deadline, changes.changed()).await.is_err() {
            let detail =
                "this scope cannot share the agent with the other peers' requests in flight";
            return Err(Code::RateLimited.because(detail).retry_after(SHORT_TURN));
        }
    }
}

/// Whether the agent could make no model call under these capabilities.
async fn starves(gate: &Gate, in_force: &[Arc<Grant>]) -> bool {
    let policy = &gate.policy;
    let scope = Scope { policy, in_force };
    if !policy.egress.may_call_models() {
        return false;
    }
    // With the store down, every model call fails anyway.
    scope.bars_every_model()
        || (gate.store.room(&scope.session_budgets()).await)
            .is_ok_and(|(_, at_best)| !at_best.holds(USABLE))
}

/// Fires when a request has held its capabilities in force for too long.
pub fn held_too_long(gate: &Arc<Gate>, grants: &[Arc<Grant>]) -> Stop {
    Box::pin(overstay(gate.clone(), grants.to_vec()))
}

async fn overstay(gate: Arc<Gate>, grants: Vec<Arc<Grant>>) -> Refusal {
    // Nearly all are over by then, and so need just this one timer.
    let max_hold = gate.policy.max_hold;
    sleep(SHORT_TURN.min(max_hold)).await;
    let keeps_others_waiting = async {
        while !(gate.in_force.is_anyone_waiting() && starves(&gate, &grants).await) {
            sleep(Duration::from_millis(500)).await;
        }
    };
    Code::OutOfScope.because(
        match timeout(max_hold.saturating_sub(SHORT_TURN), keeps_others_waiting).await {
            Ok(()) => "this scope leaves the agent no model, and its turn is over".to_owned(),
            Err(_) => format!(
                "the request outlasted sessions.max_hold, {}",
                humantime::format_duration(max_hold)
            ),
        },
    )
}
