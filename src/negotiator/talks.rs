//! Keeps up with a negotiation that the tools have opened, whichever protocol carries it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::courier::Courier;
use super::report::Outcome;
use crate::atn::Time;
use crate::store::Engagement;
use crate::wire::Protocol;
use crate::wire::commerce::{Deal, Stage};

/// The longest round that A2CN allows.
pub const HOUR: Duration = Duration::from_secs(3600);

const LONGEST_WAIT: Duration = Duration::from_secs(45);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// One protocol's kind of [`Deal`].
pub trait Followed: Sized {
    const PROTOCOL: Protocol;

    fn of(deal: Deal) -> Outcome<Box<Self>>;

    fn stage_at(&self, now: Time) -> Stage;

    /// Asks what the host has done. The request's path takes the replies into the stored deal.
    async fn ask_host(talks: &Talks<'_, Self>) -> Outcome<()>;
}

/// One negotiation, as the gate last saw it.
pub struct Talks<'a, D> {
    pub courier: &'a Courier<'a>,
    pub engagement: Engagement,
    pub deal: Box<D>,
}

impl<'a, D: Followed> Talks<'a, D> {
    pub async fn as_stored(courier: &'a Courier<'a>, engagement: Engagement) -> Outcome<Self> {
        let deal = D::of(courier.deal(&engagement).await?)?;
        Ok(Self { courier, engagement, deal })
    }

    async fn find(courier: &'a Courier<'a>, id: &str) -> Outcome<Self> {
        Self::as_stored(courier, courier.find(D::PROTOCOL, id).await?).await
    }

    /// With all that the host has done since.
    pub async fn current(courier: &'a Courier<'a>, id: &str) -> Outcome<Self> {
        let talks = Self::find(courier, id).await?;
        match talks.stage() {
            Stage::Agreed | Stage::Ended => Ok(talks),
            _ => talks.refreshed().await,
        }
    }

    /// Current if the host can be asked just now, and otherwise as stored.
    pub async fn best_known(courier: &'a Courier<'a>, id: &str) -> Outcome<Self> {
        match Self::current(courier, id).await {
            Ok(talks) => Ok(talks),
            Err(_) => Self::find(courier, id).await,
        }
    }

    /// Current as of when the host has answered, or `wait_seconds` have passed.
    pub async fn once_answered(
        courier: &'a Courier<'a>,
        id: &str,
        wait_seconds: Option<u64>,
    ) -> Outcome<Self> {
        let patience = Duration::from_secs(wait_seconds.unwrap_or(0)).min(LONGEST_WAIT);
        let since = Instant::now();
        loop {
            let (talks, waited) = (Self::current(courier, id).await?, since.elapsed());
            if !matches!(talks.stage(), Stage::HostsTurn | Stage::Paused) || waited >= patience {
                return Ok(talks);
            }
            sleep((waited / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    /// Asks the host, whatever the stage.
    pub async fn refreshed(self) -> Outcome<Self> {
        D::ask_host(&self).await?;
        self.reloaded().await
    }

    pub async fn reloaded(self) -> Outcome<Self> {
        Self::as_stored(self.courier, self.engagement).await
    }

    pub fn stage(&self) -> Stage {
        self.deal.stage_at(Time::now())
    }
}
