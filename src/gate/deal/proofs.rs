//! Checks a message's signatures against the DID documents of their signers.

use super::negotiation::Negotiation;
use crate::atn::url::Origin;
use crate::decide::{Call, Refusal};
use crate::gate::context::RequestContext;
use crate::jose::did::Purposes;
use crate::wire::commerce::{Findings, Proof, Violation};

impl Negotiation<'_> {
    /// To resolve a DID that the agent came up with is to make a call on its behalf. For its
    /// messages, `vouched` is the one DID that is not its own word.
    pub(super) async fn verify(
        &self,
        ctx: &mut RequestContext<'_>,
        proofs: &[Proof],
        vouched: Option<&str>,
    ) -> Result<(), Refusal> {
        let documents = &self.gate.documents;
        let is_ours =
            |proof: &&Proof| self.gate.signer.as_ref().is_some_and(|signer| signer.has_made(proof));
        for proof in proofs.iter().filter(|proof| !is_ours(proof)).collect::<Vec<_>>() {
            let did = &proof.did;
            let unresolved = |why: String| {
                Violation::new(proof.code, format!("{did} cannot be resolved: {why}"))
            };
            if let Some(url) =
                documents.url_of(did).filter(|_| vouched.is_some_and(|known| known != did))
                && !self.is_at_hand(&url.origin)
                && let Err(refusal) =
                    self.gate.scope(&ctx.in_force()).outbound(Call::new(http::Method::GET, url))
            {
                return Err(unresolved(format!(
                    "{}, or its document to did_documents",
                    refusal.detail
                ))
                .into());
            }
            proof.check(&documents.methods(did, Purposes::Signing).await.map_err(unresolved)?)?;
        }
        Ok(())
    }

    fn is_at_hand(&self, place: &Origin) -> bool {
        let ours = self.gate.policy.agent.id.as_ref().map(|id| id.origin());
        ours == Some(place) || (!self.is_host && *place == self.origin)
    }

    /// Replay is the receiver's concern. A token of our agent's may well pass twice, since a
    /// request that the other side's gate held is sent again.
    pub(super) async fn use_token(&self, found: &Findings) -> Result<(), Refusal> {
        match found.token.as_ref().filter(|_| self.is_host) {
            Some((name, until)) if !self.gate.store.use_once(name, *until).await? => {
                Err(Violation::new("INVALID_JWT", "the bearer token has been used before").into())
            }
            _ => Ok(()),
        }
    }
}
