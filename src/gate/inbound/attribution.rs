//! Puts a request's capabilities in force, in the way that `agent.attribution` chooses.

use std::sync::Arc;

use super::turns;
use crate::decide::{Grant, Refusal};
use crate::gate::state::{Gate, InForceGuard};
use crate::policy::Attribution;
use crate::relay::UpstreamRequest;
use crate::store::Session;

/// `follows_task` says that the request is about a task that the session has already started.
pub async fn put_in_force(
    gate: &Gate,
    session: &Arc<Session>,
    grants: &[Arc<Grant>],
    request: &mut UpstreamRequest,
    follows_task: bool,
) -> Result<InForceGuard, Refusal> {
    let (agent, mut held) = (&gate.policy.agent, Vec::<Box<dyn Send + Sync>>::new());
    match agent.attribution {
        _ if grants.is_empty() => {}
        Attribution::Shared => {}
        Attribution::Exclusive => {
            held.push(Box::new(gate.queue.enter(session, follows_task).await?))
        }
        Attribution::Session => {
            grants.iter().for_each(|grant| hold_for_session(gate, session, grant))
        }
        Attribution::Trace => held.push(Box::new(gate.traces.enter(request, grants))),
    }
    for grant in grants {
        let hold = match agent.attribution {
            Attribution::Shared | Attribution::Exclusive => turns::take(gate, grant).await?,
            _ => gate.in_force.hold(grant),
        };
        // In front, so that each is lifted before the next session's turn comes.
        held.insert(0, Box::new(hold));
    }
    let is_held = |agreed: &Arc<Grant>| grants.iter().any(|grant| Arc::ptr_eq(grant, agreed));
    let grants = session
        .grants
        .iter()
        .fold(0u128, |bits, agreed| bits.rotate_left(1) | u128::from(is_held(agreed)));
    Ok(InForceGuard { held, linger: agent.linger, session: session.clone(), grants })
}

fn hold_for_session(gate: &Gate, session: &Arc<Session>, grant: &Arc<Grant>) {
    if !gate.in_force.now().grants.iter().any(|held| Arc::ptr_eq(held, grant)) {
        let (hold, session, linger) =
            (gate.in_force.hold(grant), session.clone(), gate.policy.agent.linger);
        tokio::spawn(async move {
            session.over().await;
            tokio::time::sleep(linger).await;
            drop(hold);
        });
    }
}
