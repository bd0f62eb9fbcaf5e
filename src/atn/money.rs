//! US dollars as integers.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const NANOS_PER_DOLLAR: u64 = 1_000_000_000;

/// An amount in billionths of a dollar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Usd(pub u64);

impl Usd {
    /// Larger amounts are read as this one, so that sums fit a signed 64-bit integer.
    const MAX: Self = Self(1_000_000_000 * NANOS_PER_DOLLAR);

    /// Converts by way of the shortest decimal spelling, so that 0.29 is exactly 29 cents.
    /// Digits past the ninth are dropped.
    pub fn from_dollars(dollars: f64) -> Result<Self, String> {
        if !dollars.is_finite() || dollars < 0.0 {
            return Err(format!("{dollars} is not an amount of dollars"));
        }
        let text = dollars.abs().to_string();
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let nanos = format!("{whole}{fraction:0<9.9}").parse();
        Ok(nanos.map_or(Self::MAX, Self).min(Self::MAX))
    }

    pub fn dollars(self) -> f64 {
        let (whole, fraction) = (self.0 / NANOS_PER_DOLLAR, self.0 % NANOS_PER_DOLLAR);
        format!("{whole}.{fraction:09}").parse().expect("digits and a point are a number")
    }
}

impl fmt::Display for Usd {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "${}", self.dollars())
    }
}

impl Serialize for Usd {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.dollars())
    }
}

impl<'de> Deserialize<'de> for Usd {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_dollars(number(deserializer, "dollars as a plain number such as 0.50")?)
            .map_err(de::Error::custom)
    }
}

json_schema!(Usd, {"type": "number", "minimum": 0});

/// Reads a number. For `$0.50` or `50,000`, the error says what was `expected`.
pub(super) fn number<'de, D: Deserializer<'de>>(
    deserializer: D,
    expected: &'static str,
) -> Result<f64, D::Error> {
    struct Number(&'static str);

    impl de::Visitor<'_> for Number {
        type Value = f64;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str(self.0)
        }

        fn visit_f64<E>(self, number: f64) -> Result<f64, E> {
            Ok(number)
        }

        fn visit_i64<E>(self, number: i64) -> Result<f64, E> {
            Ok(number as f64)
        }

        fn visit_u64<E>(self, number: u64) -> Result<f64, E> {
            Ok(number as f64)
        }
    }

    deserializer.deserialize_any(Number(expected))
}
