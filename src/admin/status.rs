//! What `status` and the console show.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::atn::handshake::Agreement;
use crate::decide::{Amount, Budget, Scope, tightest_budgets};
use crate::gate::Gate;
use crate::store::{Approval, Unavailable};

/// More would make a page that nobody reads.
const MOST_SESSIONS: usize = 200;

/// With the store down, it still says all that it knows without.
pub async fn report(gate: &Gate) -> Value {
    let mut served: Vec<_> = gate
        .store
        .live_sessions()
        .filter(|served_session| served_session.is_countersigned())
        .collect();
    served.sort_by_key(|served_session| std::cmp::Reverse(served_session.agreement.expires_at));
    let opened: Vec<_> = gate.opened.live().collect();
    let session_count = served.len() + opened.len();
    served.truncate(MOST_SESSIONS);
    let sessions =
        (served.iter().map(|served_session| session("responder", &served_session.agreement)))
            .chain(opened.iter().map(|peer_session| session("initiator", &peer_session.agreement)));

    let standing = Scope { policy: &gate.policy, in_force: &[] }.budgets();
    let budgets = tightest_budgets(
        standing.iter().chain(served.iter().flat_map(|served_session| served_session.budgets())),
    );
    let mut report = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "agent_id": gate.policy.agent.id,
        "mode": gate.policy.mode,
        "policy": {"loaded_at": gate.loaded_at.whole_seconds(), "error": *gate.reload_error.load()},
        "session_count": session_count,
        "sessions": sessions.collect::<Vec<_>>(),
        "budgets": [],
        "approvals": [],
        "unmetered": crate::gate::metrics::unmetered(),
        "refusals": gate.journal.recent_refusals(),
    });
    if let Err(error) = add_stored(gate, &budgets, &mut report).await {
        report["store_error"] = error.0.into();
    }
    report
}

fn session(role: &str, agreement: &Agreement) -> Value {
    json!({
        "id": agreement.session_id,
        "role": role,
        "peer": agreement.peer,
        "expires_at": agreement.expires_at,
        "scope": agreement.capabilities,
    })
}

/// Each bound of each budget is one bar.
async fn add_stored(
    gate: &Gate,
    budgets: &[Arc<Budget>],
    report: &mut Value,
) -> Result<(), Unavailable> {
    let mut bars = Vec::new();
    for (budget, balance) in budgets.iter().zip(gate.store.balances(budgets).await?) {
        let (name, room) = (&budget.name, balance.room(budget.limit));
        let bar = |unit, limit, left, of: fn(Amount) -> Value| {
            bar(name, unit, [limit, of(balance.spent), of(balance.held), left])
        };
        bars.extend(budget.limit.tokens.map(|limit| {
            bar("tokens", json!(limit), json!(room.tokens), |amount| json!(amount.tokens))
        }));
        bars.extend(
            budget.limit.cost.map(|limit| {
                bar("USD", json!(limit), json!(room.cost), |amount| json!(amount.cost))
            }),
        );
    }
    if let Some((mandate, most)) =
        gate.policy.mandate.as_ref().and_then(|mandate| Some((mandate, mandate.max_total?)))
    {
        let (deals, offers) = gate.store.committed(mandate).await?;
        let left = most.0.saturating_sub(deals.0).saturating_sub(offers.0);
        let sums = [most.0, deals.0, offers.0, left].map(|sum| json!(sum.as_f64().max(0.0)));
        bars.push(bar("mandate.max_total", &mandate.currency, sums));
    }
    report["budgets"] = bars.into();
    report["approvals"] = gate.store.pending_approvals().await?.iter().map(approval).collect();
    Ok(())
}

fn bar(name: &str, unit: &str, [limit, spent, held, left]: [Value; 4]) -> Value {
    json!({"name": name, "unit": unit, "limit": limit, "spent": spent, "held": held, "left": left})
}

fn approval(approval: &Approval) -> Value {
    let id = approval.id();
    json!({
        "id": id,
        "summary": approval.summary,
        "with": approval.counterpart,
        "asked_at": approval.asked_at.whole_seconds(),
        "expires_at": approval.expires_at.whole_seconds(),
        "approve": format!("atn-gate approve {id} --key approver.jwk"),
        "deny": format!("atn-gate deny {id} --key approver.jwk"),
    })
}
