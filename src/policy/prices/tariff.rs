//! The arithmetic of one model's prices.

use crate::atn::Usd;
use crate::wire::model::Usage;

/// A multiplier, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Factor(pub u64);

impl Factor {
    pub const ONE: Self = Self(1000);

    pub fn percent(percent: u64) -> Self {
        Self(percent * 10)
    }

    /// How many times `base` goes into `price`, rounded up.
    pub fn between(base: Usd, price: Usd) -> Option<Self> {
        (base.0 > 0).then(|| Self(scale(price, 1000, base.0).0))
    }

    pub fn of(self, price: Usd) -> Usd {
        scale(price, self.0, 1000)
    }
}

impl std::fmt::Display for Factor {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        (self.0 as f64 / 1000.0).fmt(f)
    }
}

/// `price` times `by` over `per`, rounded up.
pub(super) fn scale(price: Usd, by: u64, per: u64) -> Usd {
    let scaled = (u128::from(price.0) * u128::from(by)).div_ceil(u128::from(per.max(1)));
    Usd(scaled.try_into().unwrap_or(u64::MAX))
}

/// USD per million tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates<T = Usd> {
    pub input: T,
    pub output: T,
    pub cache_read: T,
    pub cache_write: T,
    pub cache_write_long: T,
    pub audio: T,
}

impl<T: Copy> Rates<T> {
    pub(super) fn list(self) -> [T; 6] {
        [
            self.input,
            self.output,
            self.cache_read,
            self.cache_write,
            self.cache_write_long,
            self.audio,
        ]
    }

    pub(super) fn from_list(list: [T; 6]) -> Self {
        let [input, output, cache_read, cache_write, cache_write_long, audio] = list;
        Self { input, output, cache_read, cache_write, cache_write_long, audio }
    }

    /// Combines each rate with the same one of `other`.
    pub(super) fn zip(self, other: Self, combine: impl Fn(T, T) -> T) -> Self {
        let (ours, theirs) = (self.list(), other.list());
        Self::from_list(std::array::from_fn(|at| combine(ours[at], theirs[at])))
    }
}

/// Rates by the input size above which a whole call is billed at them. The first is from zero.
pub(super) type Steps<T> = Vec<(u64, Rates<T>)>;

pub(super) fn rates_at<T: Copy + Default>(steps: &Steps<T>, input: u64) -> Rates<T> {
    let reached = steps.iter().rfind(|(above, _)| input > *above).or(steps.first());
    reached.map(|(_, rates)| *rates).unwrap_or_default()
}

/// The dearer of each rate, at every size of input.
pub(super) fn dearer_steps<T: Copy + Default + Ord>(one: &Steps<T>, other: &Steps<T>) -> Steps<T> {
    let mut sizes: Vec<_> = one.iter().chain(other).map(|(above, _)| *above).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let dearer = |input| rates_at(one, input).zip(rates_at(other, input), T::max);
    sizes.into_iter().map(|above| (above, dearer(above.saturating_add(1)))).collect()
}

/// The default is free.
#[derive(Clone, Debug, Default)]
pub struct Tariff {
    pub steps: Steps<Usd>,
    /// For each search that the provider makes.
    pub search: Usd,
}

impl Tariff {
    pub fn is_free(&self) -> bool {
        self.steps.iter().all(|(_, rates)| *rates == Rates::default())
    }

    /// The cost of a call, rounded up. Where the reply does not say how long a cache write is
    /// kept, `keeps_cache_long` does.
    pub fn cost(&self, usage: &Usage, keeps_cache_long: bool) -> Usd {
        let rates = rates_at(&self.steps, usage.all_input());
        let assumed = if keeps_cache_long { usage.cache_write } else { 0 };
        let long = usage.cache_write_long.unwrap_or(assumed).min(usage.cache_write);
        let audio = usage.audio.min(usage.input);
        sum(&[
            (usage.input - audio, rates.input),
            (audio, rates.audio),
            (usage.cache_read, rates.cache_read),
            (usage.cache_write - long, rates.cache_write),
            (long, rates.cache_write_long),
            (usage.output, rates.output),
        ])
    }

    /// The most that a call can cost, however its input turns out to be cached.
    pub fn ceiling(&self, input: u64, output: u64, keeps_cache_long: bool, has_audio: bool) -> Usd {
        let rates = rates_at(&self.steps, input);
        let write = if keeps_cache_long { rates.cache_write_long } else { rates.cache_write };
        let fresh = if has_audio { rates.audio.max(rates.input) } else { rates.input };
        sum(&[(input, fresh.max(rates.cache_read).max(write)), (output, rates.output)])
    }

    pub fn dearer(&self, other: &Self) -> Self {
        Self {
            steps: dearer_steps(&self.steps, &other.steps),
            search: self.search.max(other.search),
        }
    }

    pub fn multiply(&mut self, factor: Factor) {
        for (_, rates) in &mut self.steps {
            *rates = Rates::from_list(rates.list().map(|rate| factor.of(rate)));
        }
    }
}

fn sum(items: &[(u64, Usd)]) -> Usd {
    let each = items.iter().map(|(tokens, price)| u128::from(*tokens) * u128::from(price.0));
    let total = each.fold(0, u128::saturating_add).div_ceil(1_000_000);
    Usd(total.try_into().unwrap_or(u64::MAX))
}
