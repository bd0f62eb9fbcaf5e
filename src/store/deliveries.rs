//! The deals whose delivery is awaited, by the time that it is due.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Store;
use crate::atn::Time;
use crate::decide::Refusal;
use crate::jose::Digest;
use crate::policy::Span;

const ALL: &str = "deliveries";
/// When the first is due, so that the list need not be read to find out.
const NEXT: &str = "next delivery";
/// Past so many, the one that is due last is not watched.
const MOST: usize = 20_000;

#[derive(Serialize, Deserialize)]
pub struct Delivery {
    pub deal: Digest,
    pub counterpart: String,
    pub due: Time,
}

impl Store {
    pub async fn deliveries_due(&self, now: Time) -> Result<Vec<Delivery>, Refusal> {
        if self.load::<Option<Time>>(NEXT).await?.flatten().is_none_or(|next| now < next) {
            return Ok(Vec::new());
        }
        let all: Vec<Delivery> = self.load(ALL).await?.unwrap_or_default();
        Ok(all.into_iter().filter(|delivery| delivery.due <= now).collect())
    }

    pub async fn change_deliveries(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Vec<Delivery>),
    ) -> Result<(), Refusal> {
        let _lock = self.lock(ALL).await?;
        let mut all: Vec<Delivery> = self.load(ALL).await?.unwrap_or_default();
        change(&mut all);
        all.sort_by_key(|delivery| delivery.due);
        all.truncate(MOST);
        let until = Time::now() + Span::LONGEST;
        self.save(ALL, &all, until).await?;
        Ok(self.save(NEXT, &all.first().map(|first| first.due), until).await?)
    }
}
