//! What must not grow with the table, counted in atomic steps so that no timer is needed.

use std::time::Duration;

use tierhash::{Cache, Eviction, ManualClock, Table};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{repeat, stepping};

/// Up to this size, the adaptive policy chooses more victims at a time the larger the cache is.
const SMALL: u64 = 8_192;
const LARGE: u64 = 16 * SMALL;
/// Few, because in this build each removal is audited against every slot.
const CALLS: u64 = 100;

fn steps(call: impl FnOnce()) -> usize {
    stepping(|_| (), call)
}

/// Allows for trees that are a few levels deeper, but not for a scan.
fn assert_does_not_grow(cost_at: fn(u64) -> usize) {
    repeat(1, move |_| {
        let (small, large) = (cost_at(SMALL), cost_at(LARGE));
        assert!(large <= 3 * small, "{small} steps grew to {large}");
    });
}

fn full_table_with_nothing_due(capacity: u64) -> Table<u64, (), Hashes> {
    let table = Table::builder(capacity as usize)
        .hasher(Hashes::from(Spread::Good))
        .clock(ManualClock::new())
        .default_ttl(Duration::from_secs(1))
        .build()
        .unwrap();
    (0..capacity).for_each(|key| table.insert(key, ()).unwrap());
    table
}

fn dearest_eviction(capacity: u64, eviction: Eviction) -> usize {
    let cache = Cache::builder(capacity as usize)
        .hasher(Hashes::from(Spread::Good))
        .eviction(eviction)
        .build()
        .unwrap();
    cache.extend((0..capacity).map(|key| (key, ())));
    // A policy that looks for an unused entry now finds none.
    (0..capacity).for_each(|key| assert!(cache.get(&key).is_some()));
    let costs = (capacity..capacity + CALLS).map(|key| steps(|| cache.insert(key, ())));
    costs.max().unwrap()
}

#[test]
fn of_a_refusal() {
    assert_does_not_grow(|capacity| {
        let table = full_table_with_nothing_due(capacity);
        let refuse = |key| steps(|| assert!(table.add(key, ()).is_err()));
        (capacity..capacity + CALLS).map(refuse).max().unwrap()
    });
}

#[test]
fn of_a_purge_that_finds_nothing() {
    assert_does_not_grow(|capacity| {
        let table = full_table_with_nothing_due(capacity);
        steps(|| assert_eq!(table.purge_expired(), 0))
    });
}

#[test]
fn of_an_lru_eviction() {
    assert_does_not_grow(|capacity| dearest_eviction(capacity, Eviction::Lru));
}

#[test]
fn of_an_adaptive_eviction() {
    assert_does_not_grow(|capacity| dearest_eviction(capacity, Eviction::Adaptive));
}
