//! Counts, rather than lists, the refusals of a caller that has had too many.

use std::collections::HashMap;
use std::num::NonZeroU32;

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;

/// Who all callers without a session count as. Any other is a trust entry's origin.
pub const STRANGERS: &str = "strangers";

#[derive(Default)]
pub struct Floods(Mutex<HashMap<String, (DefaultDirectRateLimiter, u64)>>);

impl Floods {
    pub fn lists(&self, caller: &str) -> bool {
        let mut all = self.0.lock();
        let (limiter, unlisted) = all.entry(caller.to_owned()).or_insert_with(|| {
            let count = |count| NonZeroU32::new(count).expect("it is not zero");
            let (each_second, at_once) = if caller == STRANGERS { (1, 200) } else { (10, 1000) };
            (
                RateLimiter::direct(
                    Quota::per_second(count(each_second)).allow_burst(count(at_once)),
                ),
                0,
            )
        });
        let is_listed = limiter.check().is_ok();
        *unlisted += u64::from(!is_listed);
        is_listed
    }

    /// How many of each caller's have gone unlisted since the last time.
    pub fn take_counts(&self) -> Vec<(String, u64)> {
        let mut all = self.0.lock();
        let counts = all.iter_mut().filter(|(_, (_, unlisted))| *unlisted > 0);
        counts.map(|(caller, (_, unlisted))| (caller.clone(), std::mem::take(unlisted))).collect()
    }
}
