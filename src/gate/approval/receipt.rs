//! Takes in an approver's signed answer.

use serde_json::Value;

use super::notify;
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::gate::state::Gate;
use crate::jose::did::{self, Purposes};
use crate::store::Approval;
use crate::wire::commerce::concordia::{Decision, Receipt};

/// All but the signature.
pub fn check(gate: &Gate, approval: &Approval, receipt: &Receipt) -> Result<(), String> {
    let approver = receipt.approver();
    let mut listed = gate.policy.approvers.iter().chain(&approval.issuer);
    if !listed.any(|candidate| did::same(candidate, approver)) {
        return Err(format!("{approver} is not one of the policy's approvers"));
    }
    receipt.check(Some(approval.question.digest()), Time::now())
}

pub async fn settle(gate: &Gate, approval: &Approval, signed: &Value) -> Result<Decision, Refusal> {
    let verified = verify(gate, approval, signed).await;
    let receipt = verified.map_err(|why| {
        tracing::warn!(event = "approval_rejected", id = approval.id(), detail = why);
        Code::ApprovalRequired.because(format!("the receipt is not accepted: {why}"))
    })?;
    gate.store.answer(&approval.id(), &receipt, signed).await?;
    let state = if receipt.decision == Decision::Approve { "approved" } else { "denied" };
    notify::record(gate, state, approval, Some(signed));
    Ok(receipt.decision)
}

async fn verify(gate: &Gate, approval: &Approval, signed: &Value) -> Result<Receipt, String> {
    let receipt = Receipt::read(signed)?;
    check(gate, approval, &receipt)?;
    let methods = gate.documents.methods(receipt.approver(), Purposes::Signing).await?;
    let names_key = receipt.identity.contains('#');
    let signer = methods
        .iter()
        .filter(|method| !names_key || method.is_named(&receipt.identity))
        .find(|method| receipt.signed.verify(&method.key).is_ok())
        .ok_or_else(|| format!("it is not signed by {}", receipt.identity))?;

    let mut own_keys = vec![gate.key.clone(), gate.attestation_key.public()];
    own_keys.extend(gate.signer.iter().map(|signer| signer.key.public()));
    let is_held =
        |party: &&String| gate.signer.as_ref().is_some_and(|signer| signer.did == **party);
    if let Some(party) = approval.party.as_ref().filter(|party| !is_held(party)) {
        let methods = gate.documents.methods(party, Purposes::Signing).await?;
        own_keys.extend(methods.into_iter().map(|method| method.key));
    }
    if own_keys.contains(&signer.key) {
        return Err(
            "it is signed with a key of the agent or of its gate, and nobody approves for itself"
                .into(),
        );
    }
    Ok(receipt)
}
