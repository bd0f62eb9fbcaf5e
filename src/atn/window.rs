//! Daily time windows such as `22:00-06:00 UTC`.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use super::Time;

const DAY: u16 = 24 * 60;

/// Minutes of the UTC day. The end is exclusive and may lie past midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    start: u16,
    length: u16,
}

impl Window {
    pub fn contains(self, time: Time) -> bool {
        self.offset_of(time.minute_of_day()) < self.length
    }

    /// The overlap. Of two pieces it keeps the longer, and on a tie the one that starts earlier.
    pub fn meet(self, other: Self) -> Option<Self> {
        // Every piece of an overlap starts where one of the windows starts.
        [other.tail_in(self), self.tail_in(other)]
            .into_iter()
            .flatten()
            .min_by_key(|piece| (Reverse(piece.length), piece.start))
    }

    /// The run from this window's start for as long as it stays inside `other`.
    fn tail_in(self, other: Self) -> Option<Self> {
        let room = match other.length {
            DAY => DAY,
            length => length.saturating_sub(other.offset_of(self.start)),
        };
        (room > 0).then_some(Self { start: self.start, length: self.length.min(room) })
    }

    fn offset_of(self, minute: u16) -> u16 {
        (minute + DAY - self.start) % DAY
    }
}

fn parse_minute(text: &str) -> Option<u16> {
    let (hours, minutes) = text.split_once(':')?;
    let digits = |part: &str| {
        let well_formed = part.len() == 2 && part.bytes().all(|byte| byte.is_ascii_digit());
        part.parse::<u16>().ok().filter(|_| well_formed)
    };
    let minute = digits(hours)? * 60 + digits(minutes).filter(|&minutes| minutes < 60)?;
    (minute <= DAY).then_some(minute)
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (start, end) = text.strip_suffix(" UTC")?.split_once('-')?;
            let (start, end) = (parse_minute(start)?, parse_minute(end)?);
            // Equal ends could mean never or always, so they are not read at all.
            (start != end && start < DAY).then(|| Self {
                start,
                length: if end > start { end - start } else { end + DAY - start },
            })
        };
        parse().ok_or_else(|| format!("{text:?} is not a time window such as 09:00-17:00 UTC"))
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let start = self.start;
        let end = if self.length == DAY { DAY } else { (start + self.length) % DAY };
        let clock = |minute: u16| format!("{:02}:{:02}", minute / 60, minute % 60);
        write!(f, "{}-{} UTC", clock(start), clock(end))
    }
}

serde_as_text!(Window);
