//! A bounded cache whose entries may expire, and in which callers share the making of a value.

use std::hash::{Hash, RandomState};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::{DefaultLifecycle, EntryAction};
use quick_cache::{Equivalent, OptionsBuilder, Weighter};

const SWEEP_EVERY: Duration = Duration::from_secs(60);

pub struct Cache<K, V> {
    entries: quick_cache::sync::Cache<K, Entry<V>, Weights, RandomState>,
    weigh: fn(&V) -> usize,
    life: Life<V>,
    next_sweep: Mutex<Instant>,
}

enum Life<V> {
    Endless,
    SinceMade(fn(&V) -> Duration),
    SinceUsed(fn(&V) -> Duration),
}

#[derive(Clone)]
struct Entry<V> {
    value: V,
    weight: u64,
    until: Option<Instant>,
}

impl<V> Entry<V> {
    fn has_expired(&self) -> bool {
        self.until.is_some_and(|until| until <= Instant::now())
    }
}

#[derive(Clone)]
struct Weights;

impl<K, V> Weighter<K, Entry<V>> for Weights {
    fn weight(&self, _: &K, entry: &Entry<V>) -> u64 {
        entry.weight
    }
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(entries: usize) -> Self {
        Self::sharded(entries, 4)
    }

    /// Holds so much weight. It has one shard, since a shard takes nothing heavier than its part.
    pub fn weighing(capacity: usize, weigh: fn(&V) -> usize) -> Self {
        Self { weigh, ..Self::sharded(capacity, 1) }
    }

    fn sharded(capacity: usize, shards: usize) -> Self {
        let mut options = OptionsBuilder::new();
        options.weight_capacity(capacity as u64).estimated_items_capacity(capacity.min(4096));
        let options = options.shards(shards).build();
        Self {
            entries: quick_cache::sync::Cache::with_options(
                options.expect("the options are valid"),
                Weights,
                RandomState::new(),
                DefaultLifecycle::default(),
            ),
            weigh: |_| 1,
            life: Life::Endless,
            next_sweep: Mutex::new(Instant::now() + SWEEP_EVERY),
        }
    }

    pub fn unbounded() -> Self {
        Self::new(usize::MAX / 2)
    }

    pub fn with_time_to_live(self, life: fn(&V) -> Duration) -> Self {
        Self { life: Life::SinceMade(life), ..self }
    }

    /// An entry lasts at least this long after its last use, and at most twice as long.
    pub fn with_time_to_idle(self, life: fn(&V) -> Duration) -> Self {
        Self { life: Life::SinceUsed(life), ..self }
    }

    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Entry { value, until, .. } = self.entries.get(key)?;
        let Some(until) = until else { return Some(value) };
        let now = Instant::now();
        match self.life {
            _ if until <= now => return None,
            // Most uses leave it as it is, and so take no write lock.
            Life::SinceUsed(life) if until - now < life(&value) => {
                let _ = self.entries.entry(key, Some(Duration::ZERO), |_, entry| {
                    entry.until = self.end_of(&entry.value);
                    EntryAction::Retain(())
                });
            }
            _ => {}
        }
        Some(value)
    }

    pub fn insert(&self, key: K, value: V) {
        self.entries.insert(key, self.entry(value));
    }

    /// A value that is being made is not disturbed.
    pub fn remove(&self, key: &K) {
        self.entries.remove_if(key, |_| true);
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        let live = self.entries.iter().filter(|(_, entry)| !entry.has_expired());
        live.map(|(key, entry)| (key, entry.value))
    }

    /// Callers that come at once all get the same value. They block while it is made.
    pub fn get_or_insert_with<Q>(&self, key: &Q, make: impl FnOnce() -> V) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.get(key).unwrap_or_else(|| {
            self.entries.remove_if(key, Entry::has_expired);
            let made = || Ok::<_, std::convert::Infallible>(self.entry(make()));
            let Ok(entry) = self.entries.get_or_insert_with(key, made);
            entry.value
        })
    }

    /// The same for work that waits. If its caller gives up, the next one takes over.
    pub async fn get_or_make<Q>(
        &self,
        key: &Q,
        is_stale: fn(&V) -> bool,
        make: impl Future<Output = V>,
    ) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.get(key).filter(|value| !is_stale(value)) {
            return value;
        }
        self.entries.remove_if(key, |entry| entry.has_expired() || is_stale(&entry.value));
        match self.entries.get_value_or_guard_async(key).await {
            Ok(entry) => entry.value,
            Err(place) => {
                let value = make.await;
                let _ = place.insert(self.entry(value.clone()));
                value
            }
        }
    }

    /// The cache grows only here, so this is also where it lets go of what has expired.
    fn entry(&self, value: V) -> Entry<V> {
        let now = Instant::now();
        if let Some(mut due) = self.next_sweep.try_lock().filter(|due| **due <= now) {
            *due = now + SWEEP_EVERY;
            self.entries.retain(|_, entry| !entry.has_expired());
        }
        Entry { weight: (self.weigh)(&value).max(1) as u64, until: self.end_of(&value), value }
    }

    fn end_of(&self, value: &V) -> Option<Instant> {
        Instant::now().checked_add(match self.life {
            Life::Endless => return None,
            Life::SinceMade(life) => life(value),
            Life::SinceUsed(life) => life(value).saturating_mul(2),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn end_in(cache: &Cache<u8, u8>, key: u8, left: Duration) {
        let entry = cache.entries.get(&key).unwrap();
        cache.entries.insert(key, Entry { until: Some(Instant::now() + left), ..entry });
    }

    #[test]
    fn an_entry_that_has_expired_is_not_given_and_is_swept() {
        let cache = Cache::unbounded().with_time_to_live(|_| HOUR);
        (1..=3).for_each(|key| cache.insert(key, key));
        (1..=2).for_each(|key| end_in(&cache, key, Duration::ZERO));
        assert_eq!((cache.get(&1), cache.iter().collect()), (None, vec![(3, 3)]));
        *cache.next_sweep.lock() = Instant::now();
        assert_eq!([1, 3].map(|key| cache.get_or_insert_with(&key, || 9)), [9, 3]);
        assert_eq!(cache.entries.len(), 2);
    }

    #[test]
    fn use_prolongs_only_a_time_to_idle() {
        let (live, idle) = (Cache::new(8), Cache::new(8));
        for (cache, is_prolonged) in
            [(live.with_time_to_live(|_| HOUR), false), (idle.with_time_to_idle(|_| HOUR), true)]
        {
            cache.insert(1, 1);
            end_in(&cache, 1, HOUR / 2);
            assert_eq!(cache.get(&1), Some(1));
            let until = cache.entries.get(&1).unwrap().until.unwrap();
            assert_eq!(until > Instant::now() + HOUR, is_prolonged);
        }
    }

    #[test]
    fn one_entry_may_take_most_of_the_capacity_and_many_never_pass_it() {
        let cache = Cache::weighing(1000, |weight: &usize| *weight);
        cache.insert(0, 900);
        assert_eq!(cache.get(&0), Some(900));
        (0..500).for_each(|key| cache.insert(key, 100));
        assert!((400..=1000).contains(&cache.iter().map(|(_, weight)| weight).sum::<usize>()));
    }

    #[test]
    fn callers_that_wait_share_a_value_even_if_it_is_not_kept() {
        let cache = Cache::<u8, u8>::new(8).with_time_to_live(|_| Duration::ZERO);
        let (finish, work) = tokio::sync::oneshot::channel();
        let mut first = pin!(cache.get_or_make(&1, |_| true, work.map(Result::unwrap)));
        let mut second = pin!(cache.get_or_make(&1, |_| true, ready(2)));
        assert_eq!([first.as_mut().now_or_never(), second.as_mut().now_or_never()], [None; 2]);
        finish.send(1).unwrap();
        assert_eq!([first.now_or_never(), second.now_or_never()], [Some(1); 2]);
        assert_eq!(cache.get_or_make(&1, |_| false, ready(3)).now_or_never(), Some(3));
    }

    #[test]
    fn a_caller_takes_over_from_one_that_gives_up() {
        let cache = Cache::<u8, u8>::new(8);
        let mut first = Box::pin(cache.get_or_make(&1, |_| false, pending()));
        let mut second = pin!(cache.get_or_make(&1, |_| false, ready(2)));
        assert_eq!([first.as_mut().now_or_never(), second.as_mut().now_or_never()], [None; 2]);
        drop(first);
        assert_eq!(second.now_or_never(), Some(2));
    }
}
