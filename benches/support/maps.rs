//! One interface over every map and cache, each called as its documentation advises.

use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use quick_cache::{Lifecycle, UnitWeighter};
use tierhash::{Cache, Table};

use super::workload::Key;

/// Long enough that nothing expires during a run.
pub const TTL: Duration = Duration::from_secs(3600);

pub trait Map<K>: Sync {
    /// Calls `reader` on the key's value, under whatever guard the map hands out.
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R>;

    /// Stores or replaces.
    fn insert(&self, key: K, value: u64);

    fn remove(&self, key: &K);

    /// Looks up a batch in the fastest way that the map offers.
    #[inline]
    fn read_many(&self, keys: &[K], reader: impl FnMut(u64)) {
        self.read_pinned(keys, reader);
    }

    /// Looks up a batch one key at a time, under a single pin if the map has pins.
    #[inline]
    fn read_pinned(&self, keys: &[K], mut reader: impl FnMut(u64)) {
        for key in keys {
            self.read(key, &mut reader);
        }
    }

    /// Finishes any work that the map has put off.
    fn settle(&self) {}
}

/// `read_pinned` for a map that has `pin().get(key)`.
macro_rules! pinned_reads {
    () => {
        #[inline]
        fn read_pinned(&self, keys: &[K], mut reader: impl FnMut(u64)) {
            let pinned = self.pin();
            for key in keys {
                if let Some(value) = pinned.get(key) {
                    reader(*value);
                }
            }
        }
    };
}

/// What tierhash's three types spell alike.
macro_rules! tierhash_methods {
    () => {
        #[inline]
        fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
            self.get(key).map(|entry| reader(*entry))
        }

        #[inline]
        fn remove(&self, key: &K) {
            self.remove(key);
        }

        #[inline]
        fn read_many(&self, keys: &[K], mut reader: impl FnMut(u64)) {
            self.get_many(keys, |_, value| {
                if let Some(value) = value {
                    reader(*value);
                }
            });
        }

        pinned_reads!();
    };
}

impl<K: Key> Map<K> for tierhash::Map<K, u64, RandomState> {
    tierhash_methods!();

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }
}

impl<K: Key> Map<K> for Table<K, u64, RandomState> {
    tierhash_methods!();

    #[inline]
    fn insert(&self, key: K, value: u64) {
        assert!(self.insert(key, value).is_ok(), "the table refused a key");
    }
}

impl<K: Key> Map<K> for Cache<K, u64, RandomState> {
    tierhash_methods!();

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }
}

/// What dashmap or quick_cache stores for a value.
pub trait Stored: Send + Sync {
    fn new(value: u64) -> Self;
    fn live_value(&self) -> Option<u64>;
}

impl Stored for u64 {
    #[inline]
    fn new(value: u64) -> Self {
        value
    }

    #[inline]
    fn live_value(&self) -> Option<u64> {
        Some(*self)
    }
}

/// The usual home-made TTL: a deadline beside the value, checked on every hit.
impl Stored for (u64, Instant) {
    #[inline]
    fn new(value: u64) -> Self {
        (value, Instant::now() + TTL)
    }

    #[inline]
    fn live_value(&self) -> Option<u64> {
        (Instant::now() < self.1).then_some(self.0)
    }
}

impl<K: Key, V: Stored> Map<K> for DashMap<K, V, RandomState> {
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        let guard = self.get(key)?;
        guard.live_value().map(reader)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, V::new(value));
    }

    #[inline]
    fn remove(&self, key: &K) {
        self.remove(key);
    }
}

impl<K: Key> Map<K> for scc::HashMap<K, u64, RandomState> {
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        self.read_sync(key, |_, value| reader(*value))
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.upsert_sync(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) {
        self.remove_sync(key);
    }
}

impl<K: Key> Map<K> for papaya::HashMap<K, u64, RandomState> {
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        self.pin().get(key).map(|value| reader(*value))
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.pin().insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) {
        self.pin().remove(key);
    }

    pinned_reads!();
}

impl<K, V, L> Map<K> for quick_cache::sync::Cache<K, V, UnitWeighter, RandomState, L>
where
    K: Key,
    V: Stored + Clone,
    L: Lifecycle<K, V> + Clone + Send + Sync,
{
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        self.get(key)?.live_value().map(reader)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, V::new(value));
    }

    #[inline]
    fn remove(&self, key: &K) {
        self.remove(key);
    }
}

impl<K: Key> Map<K> for moka::sync::Cache<K, u64, RandomState> {
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        self.get(key).map(reader)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) {
        self.invalidate(key);
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

impl<K: Key> Map<K> for hashbrown::HashMap<K, u64, RandomState> {
    #[inline]
    fn read<R>(&self, key: &K, reader: impl FnOnce(u64) -> R) -> Option<R> {
        self.get(key).map(|value| reader(*value))
    }

    fn insert(&self, _: K, _: u64) {
        unreachable!("hashbrown runs only the rows that do not write");
    }

    fn remove(&self, _: &K) {
        unreachable!("hashbrown runs only the rows that do not write");
    }
}
