//! Removed values are dropped in good time, whatever came before.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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
                    std::thread::spawn(remove).join().unwrap();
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
