//! Preparing a [`Map`], and checking what became of it.

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tierhash::FullReason;

use super::ledger::{Event, Ledger};
use super::{Kind, Map};

impl Map {
    pub fn is_cache(&self) -> bool {
        Kind::CACHES.contains(&self.kind)
    }

    pub fn set_time(&self, since_start: Duration) {
        self.clock.0.store(since_start.as_nanos() as u64, SeqCst);
    }

    pub fn advance(&self, by: Duration) {
        self.clock.0.fetch_add(by.as_nanos() as u64, SeqCst);
    }

    #[track_caller]
    pub fn put(&self, k: u64, v: u64) {
        assert_eq!(self.insert(k, v), Ok(()));
    }

    /// Adds absent keys, each with itself as the value.
    #[track_caller]
    pub fn fill(&self, keys: Range<u64>) {
        for k in keys {
            assert_eq!(self.add(k, k), Ok(true), "key {k}");
        }
    }

    /// What iteration gives, sorted.
    pub fn entries(&self) -> Vec<(u64, u64)> {
        let mut entries = Vec::new();
        self.for_each(&mut |k, v| entries.push((k, v)));
        entries.sort_unstable();
        entries
    }

    /// The callbacks since the last call.
    pub fn events(&self) -> Vec<Event> {
        mem::take(&mut self.log.lock().unwrap())
    }

    /// The callbacks that come with the table's drop.
    pub fn last_events(self) -> Vec<Event> {
        self.events();
        let log = Arc::clone(&self.log);
        drop(self);
        mem::take(&mut log.lock().unwrap())
    }

    /// The index's size, which shows whether it has been rebuilt.
    pub fn slots(&self) -> usize {
        let stats = self.stats();
        stats.primary.slots + stats.secondary.slots + stats.overflow.slots
    }

    pub fn ledger(&self) -> Arc<Ledger> {
        Arc::clone(&self.audit.0)
    }

    pub fn live_values(&self) -> u64 {
        self.audit.0.live_values.load(Relaxed)
    }

    /// Checks that the counts agree with the contents, and that the capacity is still exact.
    /// Nothing else may be using the map, which is left full of new keys.
    #[track_caller]
    pub fn assert_healthy(&self) {
        const NEW: u64 = 1 << 40;
        self.purge_expired();
        let entries = self.entries();
        assert!(
            entries.is_sorted_by(|a, b| a.0 < b.0),
            "a key is there twice: {entries:?}"
        );
        assert_eq!(self.len(), entries.len() as u64, "len");
        assert!(entries.iter().all(|&(k, v)| self.peek(k) == Some(v)));
        if self.is_cache() && self.setup.max_weight.is_some() {
            assert_eq!(
                self.weight(),
                entries.iter().map(|entry| entry.1).sum::<u64>(),
                "weight"
            );
        }

        self.clear();
        self.reclaim();
        let stats = self.stats();
        assert_eq!(
            (self.len(), self.live_values()),
            (0, 0),
            "entries and values after clear"
        );
        assert_eq!(
            (stats.nodes_in_use, stats.nodes_awaiting_reclamation),
            (0, 0),
            "{stats}"
        );

        let capacity = self.setup.capacity;
        if self.is_cache() {
            self.set_capacity(capacity);
        }
        (NEW..NEW + capacity).for_each(|k| assert_eq!(self.add(k, 0), Ok(true), "refill"));
        assert_eq!(
            self.entries().len() as u64,
            capacity,
            "entries after the refill"
        );
        let one_more = if self.kind != Kind::Table {
            Ok(true)
        } else {
            Err(FullReason::AtCapacity)
        };
        assert_eq!(self.add(NEW + capacity, 0), one_more);
        assert_eq!(
            self.len(),
            capacity + u64::from(self.kind == Kind::Unbounded)
        );
    }
}
