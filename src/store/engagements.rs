//! The negotiations that the gate conducts for its agent, and the messages that it has yet to deliver.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::backend::{Overwrite, Result};
use super::deals::named;
use super::{MEMORY_OF_AGREED, Store};
use crate::atn::Time;
use crate::decide::Refusal;
use crate::jose::Digest;
use crate::wire::Protocol;

const RECENT: &str = "engagements";
const MOST_RECENT: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub struct Engagement {
    pub protocol: Protocol,
    /// The host's name for it.
    pub id: String,
    /// The URL below which the host has the protocol's routes.
    pub base: String,
    pub deal: Digest,
}

fn key(protocol: Protocol, id: &str) -> String {
    named("engagement", &format!("{protocol} {id}"))
}

impl Store {
    pub async fn engagement(&self, protocol: Protocol, id: &str) -> Result<Option<Engagement>> {
        self.load(&key(protocol, id)).await
    }

    /// `false` if another host's negotiation has its id.
    pub async fn engage(self: &Arc<Self>, new: &Engagement) -> std::result::Result<bool, Refusal> {
        let _lock = self.lock(RECENT).await?;
        if let Some(known) = self.engagement(new.protocol, &new.id).await? {
            return Ok(known.deal == new.deal);
        }
        let until = Time::now() + MEMORY_OF_AGREED * 2;
        self.save(&key(new.protocol, &new.id), new, until).await?;
        let mut recent = self.recent_engagements().await?;
        recent.insert(0, new.clone());
        recent.truncate(MOST_RECENT);
        self.save(RECENT, &recent, until).await?;
        Ok(true)
    }

    /// Ties a DID to a host unless it is another's already, and says whether it is now this one's.
    pub async fn claim_did(&self, did: &str, host: &str) -> Result<bool> {
        let (key, until) = (named("host of", did), Time::now() + MEMORY_OF_AGREED);
        Ok(self.backend.put(&key, host, until, Overwrite::No).await?
            || self.backend.get(&key).await?.as_deref() == Some(host))
    }

    /// The newest first.
    pub async fn recent_engagements(&self) -> Result<Vec<Engagement>> {
        Ok(self.load(RECENT).await?.unwrap_or_default())
    }

    /// The message that was written for an intent. An approval is for those very bytes.
    pub async fn undelivered(&self, intent: &str) -> Result<Option<Value>> {
        self.load(&named("undelivered", intent)).await
    }

    pub async fn keep_undelivered(&self, intent: &str, message: &Value, until: Time) -> Result<()> {
        self.save(&named("undelivered", intent), message, until).await
    }

    pub async fn forget_undelivered(&self, intent: &str) -> Result<()> {
        self.backend.remove(&named("undelivered", intent)).await.map(drop)
    }
}
