//! Removed values are dropped in good time, whatever came before.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use tierhash::{Cache, Eviction};

use crate::harness::must_end;
use crate::rig::{Kind, Setup};

/// Counts its weight in a total until it is dropped.
struct Ballast(u32, Arc<AtomicU64>);

impl Ballast {
    fn new(weight: u32, total: &Arc<AtomicU64>) -> Self {
        total.fetch_add(weight.into(), Relaxed);
        Self(weight, Arc::clone(total))
    }
}

impl Drop for Ballast {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.into(), Relaxed);
    }
}

#[test]
fn undropped_weight_stays_near_the_bound() {
    const BOUND: u32 = 32_000;
    must_end(|| {
        let one_evicts_many = [[BOUND / 32 + 1; 30].as_slice(), &[BOUND - 500]].concat();
        let rounds = [one_evicts_many, vec![BOUND / 2], vec![BOUND / 100]];
        for eviction in [Eviction::Adaptive, Eviction::Lru] {
            for weights in &rounds {
                let total = Arc::default();
                let cache = Cache::builder(10_000)
                    .eviction(eviction)
                    .weigher(BOUND.into(), |_, value: &Ballast| value.0)
                    .build()
                    .unwrap();
                // With free nodes in hand, no write has to drop a value to get one.
                cache.extend((0..5_000).map(|k| (k, Ballast::new(1, &total))));
                cache.clear();

                let mut peak = 0;
                for (k, &weight) in (0..3_000).zip(weights.iter().cycle()) {
                    cache.insert(k, Ballast::new(weight, &total));
                    peak = peak.max(total.load(Relaxed));
                }
                assert!(peak <= 4 * u64::from(BOUND), "{eviction:?}: {peak}");
            }
        }
    });
}

#[test]
fn one_reclaim_is_enough_after_a_long_backlog() {
    must_end(|| {
        // With a low bound, each replaced value starts a grace period of its own.
        for max_weight in [Some(10), None] {
            for backlog in [100, 3_000, 30_000] {
                let setup = Setup {
                    max_weight,
                    logged: false,
                    ..Setup::new(100)
                };
                let map = setup.build(Kind::Adaptive);
                map.put(1, 1);
                map.hold(1, &mut || (0..backlog).for_each(|_| map.put(1, 1)));
                map.reclaim();
                assert_eq!(map.live_values(), 1, "{backlog}");
                map.remove(1);
                map.reclaim();
                assert_eq!(map.live_values(), 0, "{backlog}");
            }
        }
    });
}

/// Runs a job when it is dropped.
struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|job| job());
    }
}

/// With more threads than cores, one pin for a whole backlog would make the next one larger still.
#[test]
fn a_thread_that_works_through_a_backlog_holds_up_no_other() {
    const BACKLOG: usize = 2_000;
    must_end(|| {
        let map = Arc::new(tierhash::Map::new());
        let [backlog_dropped, dropped_after] = [(); 2].map(|()| Arc::new(AtomicU64::new(0)));
        let on_drop = |job| OnDrop(Some(job));
        map.insert(1, {
            let (seen, after) = (Arc::clone(&backlog_dropped), Arc::clone(&dropped_after));
            on_drop(Box::new(move || after.store(seen.load(Relaxed), Relaxed)))
        });
        let held = map.pin();
        for _ in 0..BACKLOG {
            let (shared, dropped) = (Arc::downgrade(&map), Arc::clone(&backlog_dropped));
            let let_another_thread_remove = move || {
                if dropped.fetch_add(1, Relaxed) % 100 == 0
                    && let Some(map) = shared.upgrade()
                {
                    let remove = move || (map.remove(&1).is_some(), map.reclaim());
                    thread::spawn(remove).join().unwrap();
                }
            };
            map.insert(0, on_drop(Box::new(let_another_thread_remove)));
        }
        drop(held);
        let after = dropped_after.load(Relaxed);
        assert!(
            (1..1_000).contains(&after),
            "dropped after {after} of the backlog"
        );
    });
}

/// Each entry's `Drop` removes the next.
#[test]
fn one_reclaim_drops_a_chain_of_any_length() {
    must_end(|| {
        for length in [10, 20_000] {
            let (map, dropped) = (Arc::new(tierhash::Map::new()), Arc::new(AtomicU64::new(0)));
            for key in 0..length {
                let (shared, dropped) = (Arc::downgrade(&map), Arc::clone(&dropped));
                let remove_next = move || {
                    dropped.fetch_add(1, Relaxed);
                    shared.upgrade().map(|map| map.remove(&(key + 1)).is_some());
                };
                map.insert(key, OnDrop(Some(Box::new(remove_next))));
            }
            map.remove(&0);
            map.reclaim();
            assert_eq!((map.len(), dropped.load(Relaxed)), (0, length as u64));
        }
    });
}

#[test]
fn reclaim_ends_although_each_drop_replaces_an_entry_with_its_like() {
    fn endless(map: &Arc<tierhash::Map<i32, OnDrop>>) -> OnDrop {
        let shared = Arc::downgrade(map);
        let replace = move || _ = shared.upgrade().map(|map| map.insert(0, endless(&map)));
        OnDrop(Some(Box::new(replace)))
    }
    must_end(|| {
        let map = Arc::default();
        (0..2).for_each(|_| tierhash::Map::insert(&map, 0, endless(&map)));
        map.reclaim();
        assert_eq!(map.stats().nodes_awaiting_reclamation, 1);
    });
}

/// The second reader has already found the first in the way when it begins to hold an entry.
#[test]
fn the_last_of_two_overlapping_readers_drops_the_backlog() {
    must_end(|| {
        let setup = Setup {
            logged: false,
            ..Setup::new(10)
        };
        let (map, turn) = (setup.build(Kind::Table), Barrier::new(2));
        map.fill(0..10);
        let write = || (0..300).for_each(|i| map.put(i % 10, i));
        thread::scope(|scope| {
            let first = map.entry(0);
            let second = scope.spawn(|| {
                write();
                let _second = map.entry(0);
                scope.spawn(write).join().unwrap();
                turn.wait();
                turn.wait();
            });
            turn.wait();
            drop(first);
            turn.wait();
            second.join().unwrap();
        });
        assert!(
            map.live_values() <= 10 + 16 + 1 + 4,
            "{}",
            map.live_values()
        );
    });
}

#[test]
fn a_lowered_capacity_lowers_the_bound_on_removed_values() {
    let setup = Setup {
        logged: false,
        ..Setup::new(100_000)
    };
    let map = setup.build(Kind::Adaptive);
    map.set_capacity(8);
    for key in 0..500 {
        map.put(key, key);
        assert!(map.live_values() <= 8 + 16 + 1 + 4);
    }
}
