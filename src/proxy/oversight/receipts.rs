//! Takes in an approver's signed answer.

use serde_json::Value;

use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::jose::did::{self, Purposes};
use crate::proxy::Gate;
use crate::store::Approval;
use crate::wire::commerce::concordia::{Decision, Receipt};

impl Gate {
    /// All but the signature.
    pub(super) fn check_receipt(
        &self,
        approval: &Approval,
        receipt: &Receipt,
    ) -> Result<(), String> {
        let approver = receipt.approver();
        let mut listed = self.policy.approvers.iter().chain(&approval.issuer);
        if !listed.any(|own| did::same(own, approver)) {
            return Err(format!("{approver} is not one of the policy's approvers"));
        }
        receipt.check(Some(approval.question.digest()), Time::now())
    }

    pub async fn settle_approval(
        &self,
        approval: &Approval,
        signed: &Value,
    ) -> Result<Decision, Refusal> {
        let verified = self.verify_receipt(approval, signed).await;
        let receipt = verified.map_err(|why| {
            tracing::warn!(event = "approval_rejected", id = approval.id(), detail = why);
            Code::ApprovalRequired.because(format!("the receipt is not accepted: {why}"))
        })?;
        self.store.answer(&approval.id(), &receipt, signed).await?;
        let state = if receipt.decision == Decision::Approve { "approved" } else { "denied" };
        self.record_approval(state, approval, Some(signed));
        Ok(receipt.decision)
    }

    async fn verify_receipt(&self, approval: &Approval, signed: &Value) -> Result<Receipt, String> {
        let receipt = Receipt::read(signed)?;
        self.check_receipt(approval, &receipt)?;
        let methods = self.documents.methods(receipt.approver(), Purposes::Signing).await?;
        let names_key = receipt.identity.contains('#');
        let signer = methods
            .iter()
            .filter(|own| !names_key || own.is_named(&receipt.identity))
            .find(|own| receipt.signed.verify(&own.key).is_ok())
            .ok_or_else(|| format!("it is not signed by {}", receipt.identity))?;

        let mut own_keys = vec![self.key.clone(), self.attestation_key.public()];
        if let Some(party) = &approval.party {
            let methods = self.documents.methods(party, Purposes::Signing).await?;
            own_keys.extend(methods.into_iter().map(|own| own.key));
        }
        if own_keys.contains(&signer.key) {
            return Err("it is signed with a key of the agent or of its gate, and nobody approves for itself".into());
        }
        Ok(receipt)
    }
}
