//! Keeps one peer's narrow scope from stalling the rest.
//!
//! Every outbound call answers to all the capabilities in force. One that puts a model out of
//! reach, or leaves no budget to speak of, would fail the calls made for other peers, so it runs alone.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::decide::{Amount, Code, Grant, Refusal, Scope};
use crate::gate::context::GivingWay;
use crate::gate::state::Gate;
use crate::policy::Attribution;
use crate::relay::Stop;
use crate::store::{Hold, Session};

/// How long such a request may keep others waiting.
const SHORT_TURN: Duration = Duration::from_secs(5);
/// By then a request that has overstayed is cut, and what is left are tasks, which cannot be.
const OVERDUE: Duration = Duration::from_secs(6);
const LONGEST_WAIT: Duration = Duration::from_secs(15);

/// Less than this will not pay for a model call: 256 tokens, or a hundredth of a cent.
const USABLE: Amount = Amount { tokens: 256, cost: crate::atn::Usd(100_000) };

pub async fn take(gate: &Gate, grant: &Arc<Grant>) -> Result<Hold, Refusal> {
    let (arrived, policy) = (Instant::now(), &gate.policy);
    let mut changes = None;
    let mut waiting = None;
    loop {
        let seen = gate.in_force.now();
        let mut others = Vec::new();
        for (other, since) in seen.with_start().filter(|(other, _)| other.peer != grant.peer) {
            let is_overdue = since.min(arrived).elapsed() >= OVERDUE;
            if !is_overdue || !starves(gate, std::slice::from_ref(other)).await {
                others.push(other.clone());
            }
        }
        let all = || seen.grants.iter();
        let is_stalled = all().any(|other| other.takes_models_from(Some(grant), policy))
            || (!others.is_empty() && starves(gate, &others).await);
        // Nor can two that are alike keep a turn going between them.
        let jumps_queue = waiting.is_none()
            && gate.in_force.is_anyone_waiting()
            && grant.takes_models_from(None, policy);
        let would_stall = jumps_queue
            || all().any(|other| grant.takes_models_from(Some(other), policy))
            || match others.is_empty() {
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
        let _ = timeout(Duration::from_millis(250), changes.changed()).await;
        if arrived.elapsed() >= LONGEST_WAIT {
            let detail =
                "this scope cannot share the agent with the other peers' requests in flight";
            return Err(Code::RateLimited.because(detail).retry_after(SHORT_TURN));
        }
    }
}

/// A request can be cut when its turn is over, but not a task, nor a hold for a whole session. And
/// a signed `data_residency` cannot give way. So the two do not go together where others may call.
pub fn check_can_be_cut(
    gate: &Gate,
    grants: &[Arc<Grant>],
    may_start_task: bool,
) -> Result<(), Refusal> {
    let policy = &gate.policy;
    let what = match policy.agent.attribution {
        Attribution::Session => "a whole session",
        Attribution::Shared | Attribution::Exclusive if may_start_task => "a task",
        _ => return Ok(()),
    };
    match grants.iter().find(|grant| grant.takes_models_from(None, policy) && policy.serves_several()) {
        Some(grant) => Err(Code::DataResidency.because(format!(
            "this peer's data_residency would keep the agent from one of its models for {what}, also in \
             its work for others; the agent's owner can declare the same in {}, or set agent.attribution: trace",
            grant.capability.id
        ))),
        None => Ok(()),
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

/// For one of the agent's calls that a peer's bounds have refused, while another peer is being
/// served whose call it may be. Waits for the first to leave or to become overdue, and then has it
/// give way. Says whether to judge the call again. `judged` were in force when it was last judged.
pub async fn make_way(
    gate: &Gate,
    refusal: &Refusal,
    judged: &[Arc<Grant>],
    way: &mut GivingWay,
) -> bool {
    let is_shared = gate.policy.agent.attribution != Attribution::Trace;
    let Some(cause) = refusal.imposed_by.as_deref().filter(|_| is_shared) else { return false };
    let (refused, mut changes) =
        (*way.since.get_or_insert_with(Instant::now), gate.in_force.changes());
    // The first may have left already, while the store was being asked.
    let binding = || judged.iter().filter(|grant| !way.peers.contains(&grant.peer));
    let at_fault: Vec<_> =
        binding().filter(|grant| grant.imposes(cause)).map(|grant| grant.peer.clone()).collect();
    let is_company = |grant: &Arc<Grant>| !at_fault.contains(&grant.peer);
    let mut had_company = !at_fault.is_empty() && binding().any(is_company);
    loop {
        let now = gate.in_force.now().under(&gate.policy);
        let others = || now.with_start().filter(|(grant, _)| !way.peers.contains(&grant.peer));
        let imposing: Vec<_> = others().filter(|(grant, _)| grant.imposes(cause)).collect();
        let Some(since) = imposing.iter().map(|&(_, since)| since).max() else {
            // If the others have left too, the call would pass under no peer's bounds.
            let has_company = others().any(|(grant, _)| is_company(grant));
            // A peer cannot hold the call up by coming and going.
            if refused.elapsed() >= OVERDUE {
                way.peers.extend(at_fault);
            }
            return had_company && has_company;
        };
        let peers: Vec<_> = imposing.iter().map(|(grant, _)| grant.peer.clone()).collect();
        if others().all(|(grant, _)| peers.contains(&grant.peer)) {
            return false;
        }
        let due = since.min(refused) + OVERDUE;
        if Instant::now() >= due {
            way.peers.extend(peers);
            return true;
        }
        let _ = timeout(due - Instant::now(), changes.changed()).await;
        had_company = true;
    }
}

/// Fires when a request has held its capabilities in force for too long, or an operator says so.
pub fn held_too_long(gate: &Arc<Gate>, session: &Arc<Session>, grants: &[Arc<Grant>]) -> Stop {
    let (overstay, session) = (overstay(gate.clone(), grants.to_vec()), session.clone());
    Box::pin(async move {
        tokio::select! {
            refusal = overstay => refusal,
            () = session.dismissed() => Code::OutOfScope.because("an operator has ended the session"),
        }
    })
}

async fn overstay(gate: Arc<Gate>, grants: Vec<Arc<Grant>>) -> Refusal {
    // Nearly all are over by then, and so need just this one timer.
    let max_hold = gate.policy.max_hold;
    sleep(SHORT_TURN.min(max_hold)).await;
    let keeps_others_waiting = async {
        let has_company = || {
            let is_other = |other: &Arc<Grant>| grants.iter().all(|held| held.peer != other.peer);
            gate.in_force.is_anyone_waiting()
                || (gate.policy.agent.attribution != Attribution::Trace
                    && gate.in_force.now().grants.iter().any(is_other))
        };
        let takes_models =
            || grants.iter().any(|grant| grant.takes_models_from(None, &gate.policy));
        while !((gate.in_force.is_anyone_waiting() && takes_models())
            || (has_company() && starves(&gate, &grants).await))
        {
            sleep(Duration::from_millis(500)).await;
        }
    };
    Code::OutOfScope.because(
        match timeout(max_hold.saturating_sub(SHORT_TURN), keeps_others_waiting).await {
            Ok(()) => "this scope keeps the agent from its models, and its turn is over".to_owned(),
            Err(_) => format!(
                "the request outlasted sessions.max_hold, {}",
                humantime::format_duration(max_hold)
            ),
        },
    )
}
