//! The negotiations that are followed, and the sum that they have committed.

use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::Store;
use super::backend::Result;
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::jose::Digest;
use crate::policy::{Mandate, Span, Sum};
use crate::wire::commerce::a2cn::invitation::Invitation;
use crate::wire::commerce::oap::Bounds;
use crate::wire::commerce::{Deal, Table};

/// How long a deal is remembered after its last message. Delivery can take months.
pub const MEMORY_OF_AGREED: Duration = Duration::from_secs(400 * 86_400);
const MEMORY_OF_OTHERS: Duration = Duration::from_secs(90 * 86_400);

const MOST_STAKES: usize = 20_000;

/// What one deal counts towards `max_total`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stake {
    pub deal: Digest,
    pub offer: Digest,
    pub amount: Sum,
    /// It has been accepted, so nothing that is said later takes it back.
    pub is_firm: bool,
    pub until: Time,
}

fn deal_key(deal: Digest) -> String {
    format!("deal {}", deal.hex())
}

/// The key for something whose name another has chosen.
pub(super) fn named(kind: &str, name: &str) -> String {
    format!("{kind} {}", Digest::of(name).hex())
}

fn cleared_key(commitment: Digest) -> String {
    format!("cleared {}", commitment.hex())
}

fn stakes_key(mandate: &Mandate) -> String {
    format!("stakes {}", mandate.currency)
}

fn sum<'a>(stakes: impl Iterator<Item = &'a Stake>) -> Sum {
    Sum(stakes.fold(Decimal::ZERO, |sum, held| sum.saturating_add(held.amount.0)))
}

impl Store {
    pub async fn deal(&self, key: Digest) -> Result<Option<Deal>> {
        self.load(&deal_key(key)).await
    }

    pub async fn save_deal(&self, key: Digest, deal: &Deal) -> Result<()> {
        let memory = if deal.table().is_agreed { MEMORY_OF_AGREED } else { MEMORY_OF_OTHERS };
        self.save(&deal_key(key), deal, Time::now() + memory).await
    }

    pub async fn invitation(&self, id: &str) -> Result<Option<Invitation>> {
        self.load(&named("invitation", id)).await
    }

    pub async fn save_invitation(&self, invitation: &Invitation) -> Result<()> {
        self.save(&named("invitation", &invitation.id), invitation, Time::now() + MEMORY_OF_OTHERS)
            .await
    }

    /// What the OAP manifest of `host` said when it last crossed the gate.
    pub async fn manifest(&self, host: &str) -> Result<Bounds> {
        Ok(self.load(&named("manifest", host)).await?.unwrap_or_default())
    }

    pub async fn save_manifest(&self, host: &str, bounds: &Bounds) -> Result<()> {
        // Anyone may read a manifest, and that must not be a way to have the store written.
        if self.manifest(host).await? != *bounds {
            self.save(&named("manifest", host), bounds, Time::now() + MEMORY_OF_OTHERS).await?;
        }
        Ok(())
    }

    /// Whether a person has approved this commitment. It may be shown or sent more than once.
    pub async fn is_cleared(&self, commitment: Digest) -> Result<bool> {
        Ok(self.backend.get(&cleared_key(commitment)).await?.is_some())
    }

    pub async fn clear(&self, commitment: Digest, until: Time) -> Result<()> {
        self.save(&cleared_key(commitment), &true, until).await
    }

    async fn stakes(&self, mandate: &Mandate) -> Result<Vec<Stake>> {
        let mut stakes: Vec<Stake> = self.load(&stakes_key(mandate)).await?.unwrap_or_default();
        stakes.retain(|held| Time::now() < held.until);
        Ok(stakes)
    }

    /// The sum of the deals in this period, and that of the open offers.
    pub async fn committed(&self, mandate: &Mandate) -> Result<(Sum, Sum)> {
        let stakes = self.stakes(mandate).await?;
        let part = |is_firm| sum(stakes.iter().filter(|held| held.is_firm == is_firm));
        Ok((part(true), part(false)))
    }

    /// Gives a deal's stake and the others' sum to `change`, and keeps what it returns. Returns
    /// the stake as it was.
    async fn restake(
        self: &Arc<Self>,
        mandate: &Mandate,
        deal: Digest,
        change: impl FnOnce(Option<&Stake>, &[Stake]) -> std::result::Result<Option<Stake>, Refusal>,
    ) -> std::result::Result<Option<Stake>, Refusal> {
        if mandate.max_total.is_none() {
            return Ok(None);
        }
        let _lock = self.lock(&stakes_key(mandate)).await?;
        let mut stakes = self.stakes(mandate).await?;
        let old = stakes.iter().position(|held| held.deal == deal).map(|at| stakes.remove(at));
        let new = change(old.as_ref(), &stakes)?;
        stakes.extend(new);
        self.save(&stakes_key(mandate), &stakes, Time::now() + Span::LONGEST).await?;
        Ok(old)
    }

    /// Counts a commitment before it leaves; with `is_trial`, only finds out whether it would fit.
    pub async fn raise_stake(
        self: &Arc<Self>,
        mandate: &Mandate,
        mut new: Stake,
        is_trial: bool,
    ) -> std::result::Result<Option<Stake>, Refusal> {
        self.restake(mandate, new.deal, |old, others| {
            // The other side may still hold the earlier one.
            if let Some(old) = old {
                new.amount = new.amount.max(old.amount);
                new.until = new.until.max(old.until);
                new.is_firm |= old.is_firm;
            }
            let (most, total) = (mandate.max_total.unwrap_or_default(), sum(others.iter().chain([&new])));
            if total > most || others.len() >= MOST_STAKES {
                return Err(Code::MandateExceeded.because(format!(
                    "{} deals and open offers come to {}, and mandate.max_total allows {} and {MOST_STAKES} deals",
                    others.len() + 1,
                    mandate.spell(total),
                    mandate.spell(most)
                )));
            }
            Ok(if is_trial { old.cloned() } else { Some(new) })
        })
        .await
    }

    /// For a commitment that never left.
    pub async fn restore_stake(
        self: &Arc<Self>,
        mandate: &Mandate,
        deal: Digest,
        old: Option<Stake>,
    ) -> std::result::Result<(), Refusal> {
        self.restake(mandate, deal, |_, _| Ok(old)).await.map(drop)
    }

    /// Makes an open offer firm, or lets go of it, by what has become of it.
    pub async fn settle_stake(
        self: &Arc<Self>,
        mandate: &Mandate,
        deal: Digest,
        table: &Table,
    ) -> std::result::Result<(), Refusal> {
        let settle = |stake: &Stake| match stake {
            Stake { is_firm: true, .. } => Some(stake.clone()),
            _ if table.is_agreed => Some(Stake {
                is_firm: true,
                until: Time::now() + mandate.period(),
                ..stake.clone()
            }),
            _ => (!table.is_closed && !table.lapsed.contains(&stake.offer)).then(|| stake.clone()),
        };
        self.restake(mandate, deal, |old, _| Ok(old.and_then(settle))).await.map(drop)
    }
}
