//! What must not grow with the table, counted in atomic steps so that no timer is needed.

mod past;
mod threads;

use std::time::Duration;

use tierhash::{Cache, Eviction, ManualClock, Table};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{repeat, stepping};

/// Up to this size, the adaptive policy chooses more victims at a time the larger the cache is.
const SMALL: u64 = 8_192;
const LARGE: u64 = 8 * SMALL;
const CALLS: u64 = 100;
/// Enough that at any size one of them recycles a round of nodes.
const REFUSALS: u64 = 600;

fn steps(call: impl FnOnce()) -> usize {
    stepping(|_| (), call)
}

/// Allows for trees that are a few levels deeper, but not for a scan.
fn assert_does_not_grow(cost_at: impl Fn(u64) -> usize + Send + Sync + 'static) {
    repeat(1, move |_| {
        let (small, large) = (cost_at(SMALL), cost_at(LARGE));
        println!("{small} steps at {SMALL} entries, and {large} at {LARGE}");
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

type Timed = Table<u64, (), Hashes>;

/// Fills a table, has `postpone` give every key a later deadline, and lets the first ones pass.
/// No add may then have to correct what those left behind.
fn assert_no_add_pays_for(postpone: fn(&Timed, u64)) {
    assert_does_not_grow(move |capacity| {
        let (clock, lifetime) = (ManualClock::new(), Duration::from_secs(10));
        let table = Table::builder(capacity as usize)
            .hasher(Hashes::from(Spread::Good))
            .clock(clock.clone())
            .time_to_idle(lifetime)
            .build()
            .unwrap();
        for key in 0..capacity {
            // Half of the keys share one deadline.
            clock.advance(Duration::from_micros((key > capacity / 2).into()));
            table.insert(key, ()).unwrap();
        }
        clock.advance(lifetime / 2);
        (0..capacity).for_each(|key| postpone(&table, key));
        clock.advance(lifetime * 3 / 4);
        let refuse = |key| steps(|| assert!(table.add(key, ()).is_err()));
        (capacity..capacity + REFUSALS).map(refuse).max().unwrap()
    });
}

#[test]
fn of_an_add_after_every_deadline_was_reset() {
    assert_no_add_pays_for(|table, key| assert!(table.get(&key).is_some()));
}

#[test]
fn of_an_add_after_every_entry_was_overwritten() {
    assert_no_add_pays_for(|table, key| table.insert(key, ()).unwrap());
}

#[test]
fn of_an_add_after_every_entry_was_removed_and_added_again() {
    assert_no_add_pays_for(|table, key| {
        assert!(table.remove(&key).is_some());
        assert!(table.add(key, ()).unwrap());
    });
}

#[test]
fn of_a_refusal() {
    assert_does_not_grow(|capacity| {
        let table = full_table_with_nothing_due(capacity);
        let refuse = |key| steps(|| assert!(table.add(key, ()).is_err()));
        (capacity..capacity + REFUSALS).map(refuse).max().unwrap()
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

#[test]
fn of_an_eviction_for_weight_among_weightless_entries() {
    for eviction in [Eviction::Adaptive, Eviction::Lru] {
        assert_does_not_grow(move |weightless| {
            let cache = Cache::builder_by_weight(10, |_, &weight| weight)
                .hasher(Hashes::from(Spread::Good))
                .eviction(eviction)
                .build()
                .unwrap();
            cache.reserve(2 * weightless as usize);
            cache.extend((0..weightless).map(|key| (key, 0)));
            let insert = |key| steps(|| cache.insert(key, 1 + key as u32 % 4));
            let total: usize = (weightless..weightless + CALLS).map(insert).sum();
            // A hand that gave up each time would take no longer in a larger cache, but long.
            assert!(total < 1_000 * CALLS as usize, "{total} steps");
            total
        });
    }
}
