//! Rates such as `500/min`.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

/// Keeps the spelling that it was given, and compares by meaning.
#[derive(Clone, Debug)]
pub struct Rate {
    text: String,
    count: NonZeroU32,
    unit_seconds: u64,
}

impl Rate {
    pub fn count(&self) -> NonZeroU32 {
        self.count
    }

    pub fn unit(&self) -> Duration {
        Duration::from_secs(self.unit_seconds)
    }

    /// The slower rate; of two equal ones, the one with the shorter unit and so the smaller burst.
    pub fn meet(&self, other: &Self) -> Self {
        let rank = |a: &Self, b: &Self| (u64::from(a.count.get()) * b.unit_seconds, a.unit_seconds);
        if rank(other, self) < rank(self, other) { other.clone() } else { self.clone() }
    }
}

impl PartialEq for Rate {
    fn eq(&self, other: &Self) -> bool {
        (self.count, self.unit_seconds) == (other.count, other.unit_seconds)
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not a rate such as 5/s, 500/min, 100/h or 1000/day");
        let (count, unit) = text.split_once('/').ok_or_else(invalid)?;
        let unit_seconds = match unit {
            "s" | "sec" | "second" => 1,
            "min" | "minute" => 60,
            "h" | "hour" => 3600,
            "d" | "day" => 86_400,
            _ => return Err(invalid()),
        };
        Ok(Self {
            text: text.to_owned(),
            count: count.parse().map_err(|_| invalid())?,
            unit_seconds,
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

serde_as_text!(Rate);
