//! Small records: nonces, open offers, the signing time, and who started which task.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backend::{Overwrite, Result};
use super::{Store, Unavailable};
use crate::atn::handshake::OfferSent;
use crate::atn::url::AgentId;
use crate::atn::{Edition, SKEW, Time};
use crate::decide::Terms;
use crate::jose::Digest;

#[derive(Serialize, Deserialize)]
pub struct PendingOffer {
    pub offer: OfferSent,
    /// One for each capability, in the offer's order.
    pub terms: Vec<Terms>,
}

vocabulary! {
    /// Things that the agent knows by an id, and that belong to one peer.
    Owned {
        Task = "task",
        Context = "context",
    }
}

impl Owned {
    fn key(self, id: &str) -> String {
        format!("{self} {}", Digest::of(id).hex())
    }
}

/// How long it is remembered whose a task or a context is.
const OWNERSHIP: Duration = Duration::from_secs(30 * 86_400);

impl Store {
    /// Makes something a peer's unless it is already another's, and says whether it is now.
    pub async fn claim_for(&self, peer: &AgentId, kind: Owned, id: &str) -> Result<bool> {
        let until = Time::now() + OWNERSHIP;
        Ok(self.backend.put(&kind.key(id), peer.as_str(), until, Overwrite::No).await?
            || self.owns(peer, kind, id).await?)
    }

    pub async fn owns(&self, peer: &AgentId, kind: Owned, id: &str) -> Result<bool> {
        Ok(self.owner(kind, id).await?.as_deref() == Some(peer.as_str()))
    }

    pub async fn owner(&self, kind: Owned, id: &str) -> Result<Option<String>> {
        self.backend.get(&kind.key(id)).await
    }

    pub(super) async fn save(&self, key: &str, value: &impl Serialize, until: Time) -> Result<()> {
        let value = serde_json::to_string(value).map_err(|error| Unavailable(error.to_string()))?;
        self.backend.put(key, &value, until, Overwrite::Yes).await?;
        Ok(())
    }

    pub(super) async fn load<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.backend.get(key).await?;
        (value.as_deref().map(serde_json::from_str).transpose())
            .map_err(|error| Unavailable(format!("a stored record cannot be read: {error}")))
    }

    /// Remembers a nonce for as long as its message could pass for fresh. `false` on a replay.
    pub async fn first_use(&self, sender: &AgentId, nonce: &str, now: Time) -> Result<bool> {
        self.use_once(&format!("{sender} {nonce}"), now + SKEW * 2 + Duration::from_secs(1)).await
    }

    /// Until `until`, only the first caller with this name is told `true`.
    pub async fn use_once(&self, name: &str, until: Time) -> Result<bool> {
        let key = format!("nonce {}", Digest::of(name).hex());
        self.backend.put(&key, "", until, Overwrite::No).await
    }

    /// `policy` is the digest of the terms that the offer was made under.
    pub async fn save_offer(&self, policy: Digest, pending: &PendingOffer) -> Result<()> {
        // Kept past its deadline, so that a late answer is told why it fails.
        self.save(
            &offer_key(policy, &pending.offer.nonce),
            pending,
            pending.offer.deadline + SKEW / 4,
        )
        .await
    }

    pub async fn offer(&self, policy: Digest, nonce: &str) -> Result<Option<PendingOffer>> {
        self.load(&offer_key(policy, nonce)).await
    }

    /// Uses an offer up. Only the first caller is told `true`.
    pub async fn take_offer(&self, policy: Digest, nonce: &str) -> Result<bool> {
        self.backend.remove(&offer_key(policy, nonce)).await
    }

    /// The time at which all replicas sign their artifacts, which stands for `keep`. Signing is
    /// deterministic, so one time gives them the same bytes and the same digests.
    pub async fn common_edition(
        &self,
        content: Digest,
        proposal: Edition,
        keep: Duration,
    ) -> Result<Edition> {
        let key = format!("edition {} {}", content.hex(), keep.as_millis());
        let text = serde_json::json!(proposal).to_string();
        if self.backend.put(&key, &text, proposal.signed_at + keep, Overwrite::No).await? {
            return Ok(proposal);
        }
        Ok(self.load(&key).await?.unwrap_or(proposal))
    }
}

fn offer_key(policy: Digest, nonce: &str) -> String {
    format!("offer {} {}", policy.hex(), Digest::of(nonce).hex())
}
