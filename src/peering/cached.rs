//! How long what was fetched, or a failure to fetch it, is reused.

use std::ops::Range;
use std::time::Duration;

use crate::atn::Time;

/// How long a failure stands before the next attempt.
pub(super) const FAILURE_REUSE: Duration = Duration::from_secs(2);

/// The outcome of some work, and until when it stands.
#[derive(Clone)]
pub(super) struct Cached<T, E> {
    pub outcome: Result<T, E>,
    stands: Range<Time>,
}

impl<T, E> Cached<T, E> {
    pub fn new(outcome: Result<T, E>, until: impl FnOnce(&T) -> Time) -> Self {
        let until = outcome.as_ref().map_or(Time::now() + FAILURE_REUSE, until);
        Self { outcome, stands: Time::now() - Duration::from_secs(1)..until }
    }

    pub fn time_left(&self) -> Duration {
        self.stands.end.since(Time::now())
    }

    /// Also if the clock has been set back.
    pub fn is_stale(&self) -> bool {
        !self.stands.contains(&Time::now())
    }
}
