//! Token buckets: in memory, or leased from the shared store.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use super::{Store, Unavailable};
use crate::atn::Rate;
use crate::cache::Cache;
use crate::decide::{Code, Refusal, Source, Throttle};

struct Bucket {
    local: DefaultDirectRateLimiter,
    leased: AtomicU32,
    refill: Duration,
}

impl Bucket {
    /// `500/min` allows 500 at once and refills evenly.
    fn new(rate: &Rate) -> Self {
        let interval = (rate.unit() / rate.count().get()).max(Duration::from_nanos(1));
        let quota = Quota::with_period(interval).expect("the interval is above zero");
        Self {
            local: RateLimiter::direct(quota.allow_burst(rate.count())),
            leased: AtomicU32::new(0),
            refill: rate.unit(),
        }
    }
}

pub(super) struct Buckets(Cache<String, Arc<Bucket>>);

impl Default for Buckets {
    /// A bucket is forgotten only once it would be full again: evicting one would refill it.
    fn default() -> Self {
        Self(Cache::unbounded().with_time_to_idle(|bucket: &Arc<Bucket>| bucket.refill))
    }
}

impl Store {
    pub async fn throttle(&self, throttle: &Throttle) -> Result<(), Refusal> {
        let Some(wait) = self.take_token(throttle).await? else {
            return Ok(());
        };
        let detail = format!("{} is {}; wait, or raise it", throttle.name, throttle.rate);
        if throttle.source == Source::Observed {
            tracing::warn!(event = "observed", code = Code::RateLimited.as_str(), detail);
            return Ok(());
        }
        Err(Code::RateLimited.because(detail).retry_after(wait))
    }

    /// Takes a token, or says how long until there is one.
    async fn take_token(&self, throttle: &Throttle) -> Result<Option<Duration>, Unavailable> {
        let bucket =
            (self.rates.0).get_or_insert_with(&throttle.key, || Bucket::new(&throttle.rate).into());
        if bucket.leased.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return Ok(None);
        }
        Ok(match self.backend.lease(throttle).await? {
            Some(Ok(granted)) => {
                bucket.leased.fetch_add(granted - 1, Relaxed);
                None
            }
            Some(Err(wait)) => Some(wait),
            None => (bucket.local.check().err())
                .map(|until| until.wait_time_from(bucket.local.clock().now())),
        })
    }
}
