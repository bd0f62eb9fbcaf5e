//! Wall-clock instants. The protocol code takes them as arguments and never reads a clock.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;

/// How far two parties' clocks may differ (ATN §14.7).
pub const SKEW: Duration = Duration::from_secs(60);

/// Milliseconds since 1970, written as RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(i64);

impl Time {
    pub fn now() -> Self {
        Self(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// The time from `earlier` to this, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    pub fn is_within_skew_of(self, now: Self) -> bool {
        self.since(now).max(now.since(self)) <= SKEW
    }

    pub fn whole_seconds(self) -> Self {
        Self(self.0 - self.0.rem_euclid(1000))
    }

    /// The day in UTC.
    pub fn date(self) -> Date {
        let instant = Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::MAX);
        Offset::UTC.to_datetime(instant).date()
    }

    pub fn minute_of_day(self) -> u16 {
        (self.0.rem_euclid(86_400_000) / 60_000) as u16
    }
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<Timestamp>() {
            Ok(timestamp) => Ok(Self(timestamp.as_millisecond())),
            // "Never" is often written as the last day of 9999, which jiff stops just short of.
            Err(_) if text.starts_with("9999-12-31T") => Ok(Self(Timestamp::MAX.as_millisecond())),
            Err(_) => Err(format!("{text:?} is not an RFC 3339 time")),
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::MAX).fmt(f)
    }
}

serde_as_text!(Time);
