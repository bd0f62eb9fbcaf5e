//! The policy's keys for what the gate itself may use: memory, connections and disk.

use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de};

use super::syntax::Span;

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub memory: Option<Size>,
    pub connections: Option<usize>,
}

impl Limits {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.memory.is_some_and(|size| size.0 < 8 << 20) {
            return Err("limits.memory: it must be at least 8MiB".into());
        }
        if self.connections.is_some_and(|count| count < 32) {
            return Err("limits.connections: it must be at least 32".into());
        }
        Ok(())
    }
}

/// `256MiB`, `256Mi`, `2GB`, or a number of bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = unit.strip_suffix('B').unwrap_or(unit);
        let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000), |prefix| (prefix, 1024));
        let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == prefix);
        let bytes = |(number, power): (usize, usize)| {
            number.checked_mul(usize::checked_pow(base, power as u32)?)
        };
        (number.trim().parse().ok().zip(power).and_then(bytes).map(Self))
            .ok_or_else(|| format!("{text:?} is not a size such as 256MiB or 2GB"))
    }
}

/// How much of the audit log to keep.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keep {
    /// Beside the one that is being written.
    Files(usize),
    Bytes(u64),
    Time(Duration),
}

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = || text.parse().ok().filter(|_| text.ends_with(['B', 'i']));
        let time = || text.parse().ok().filter(|_| !text.ends_with('M'));
        (text.parse().ok().map(Self::Files))
            .or_else(|| size().map(|Size(bytes)| Self::Bytes(bytes as u64)))
            .or_else(|| time().map(|Span(time)| Self::Time(time)))
            .ok_or_else(|| {
                format!("{text:?} is neither a size (10GiB), a time (90d) nor a number of files")
            })
    }
}

macro_rules! from_text {
    ($($name:ident),+) => {$(
        json_schema!($name, {"type": ["string", "integer"]});

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )+};
}

from_text!(Size, Keep);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_and_kubernetes_write_them() {
        for (text, bytes) in [
            ("256MiB", Some(256 << 20)),
            ("256 Mi", Some(256 << 20)),
            ("2GB", Some(2_000_000_000)),
            ("4096", Some(4096)),
            ("256m", None),
            ("1.5GiB", None),
            ("99999999999999TiB", None),
        ] {
            assert_eq!(text.parse().ok(), bytes.map(Size), "{text}");
        }
    }

    #[test]
    fn what_to_keep_is_never_guessed() {
        for (text, keep) in [
            ("7", Some(Keep::Files(7))),
            ("1GiB", Some(Keep::Bytes(1 << 30))),
            ("5m", Some(Keep::Time(Duration::from_secs(300)))),
            ("5M", None),
            ("5G", None),
        ] {
            assert_eq!(text.parse().ok(), keep, "{text}");
        }
    }
}
