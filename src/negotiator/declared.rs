//! What the gate declares to an A2CN host: the agent's name, its mandate and a session's limits.

use serde_json::{Value, json};

use super::courier::Courier;
use super::talks::HOUR;
use crate::atn::Time;
use crate::wire::commerce::MAX_EXACT;

pub fn session_params(courier: &Courier, max_rounds: Option<u64>) -> Value {
    json!({
        "currency": courier.mandate.currency,
        "max_rounds": max_rounds.unwrap_or(10),
        "session_timeout_seconds": 86_400,
        "round_timeout_seconds": HOUR.as_secs(),
    })
}

/// The agent's id, which also stands for its endpoint.
pub fn own_name(courier: &Courier) -> String {
    courier.gate.policy.agent.id.as_ref().map_or(&*courier.signer.did, |id| id.as_str()).into()
}

/// The mandate that the host is told of. The real ceiling would give the owner's price away.
pub fn declared_mandate(courier: &Courier, deal_type: &str, now: Time) -> Value {
    let (mandate, did) = (courier.mandate, &courier.signer.did);
    let ceiling = mandate.in_minor_units(mandate.limits(deal_type).max_commitment);
    let mut declared = json!({
        "mandate_type": "declared",
        "agent_id": own_name(courier),
        "principal_organization": mandate.organization.as_ref().unwrap_or(did),
        "principal_did": did,
        "authorized_deal_types": [deal_type],
        "max_commitment_value": ceiling.filter(|_| mandate.disclose).unwrap_or(MAX_EXACT).min(MAX_EXACT),
        "max_commitment_currency": mandate.currency,
        "valid_from": (now - HOUR).whole_seconds(),
        "valid_until": (now + HOUR * 48).whole_seconds(),
    });
    if let Some(id) = &mandate.id {
        declared["mandate_id"] = id.as_str().into();
    }
    declared
}
