//! Workloads that have hurt this policy or others.

use std::time::Duration;

use foldhash::fast::FixedState;
use rand::prelude::*;
use rand::rngs::SmallRng;
use tierhash::{Cache, Eviction};

use crate::workload::Subject;

const POLICIES: [Eviction; 2] = [Eviction::Adaptive, Eviction::Lru];

fn cache(capacity: u64, eviction: Eviction) -> Subject {
    let builder = Cache::builder(capacity as usize).hasher(FixedState::default());
    builder.eviction(eviction).build().unwrap()
}

fn weighed(capacity: u64, max_weight: u64, eviction: Eviction) -> Subject {
    let builder = Cache::builder(capacity as usize).hasher(FixedState::default());
    let builder = builder.weigher(max_weight, |_, &weight| weight);
    builder.eviction(eviction).build().unwrap()
}

/// Gets each key, inserts it if it is absent, and counts the misses.
fn misses(cache: &Subject, keys: impl Iterator<Item = u64>) -> usize {
    let missing = keys.filter(|key| cache.get(key).is_none());
    missing.map(|key| cache.insert(key, 1)).count()
}

/// Twenty cachefuls of skewed requests, for keys that no test uses otherwise.
fn warm(cache: &Subject, entries: u64) {
    let mut rng = SmallRng::seed_from_u64(entries);
    let key = |_| !((rng.random::<f64>().powi(3) * 4.0 * entries as f64) as u64);
    misses(cache, (0..20 * entries).map(key));
}

#[test]
fn results_that_are_written_ahead_are_there_to_be_read() {
    for capacity in [10, 30, 100, 1_000, 10_000] {
        let mut lowest = 100.0_f64;
        for lag in [20, 5, 2]
            .map(|parts| capacity / parts)
            .into_iter()
            .chain([capacity * 2 / 3])
        {
            for is_warm in [false, true] {
                let cache = cache(capacity, Eviction::Adaptive);
                if is_warm {
                    warm(&cache, capacity);
                }
                let step = |&key: &u64| {
                    cache.insert(key + lag, 1);
                    cache.get(&key).is_some()
                };
                let (start, length) = (9 * capacity, capacity.max(200));
                (0..start).for_each(|key| _ = step(&key));
                let hits = (start..start + length).filter(step).count();
                let percent = 100.0 * hits as f64 / length as f64;
                assert!(percent >= 90.0, "{percent}% of {capacity} at lag {lag}");
                lowest = lowest.min(percent);
            }
        }
        println!("written ahead, capacity {capacity}: at least {lowest:.1}%");
    }
}

#[test]
fn results_may_be_written_by_one_thread_and_read_by_another() {
    let (capacity, batch) = (1_000, 500);
    let cache = cache(capacity, Eviction::Adaptive);
    warm(&cache, capacity);
    let round = |round: u64| {
        let keys = round * batch..(round + 1) * batch;
        keys.clone().for_each(|key| cache.insert(key, 1));
        let read = || keys.filter(|key| cache.get(key).is_some()).count();
        std::thread::scope(|scope| scope.spawn(read).join().unwrap())
    };
    let hits: Vec<_> = (0..20).map(round).collect();
    assert!(hits[19] >= 450, "{hits:?}");
}

#[test]
fn a_new_popular_set_soon_replaces_the_old_one() {
    for capacity in [10, 100, 1_000, 5_000] {
        let mut most = 0.0_f64;
        for keys in [capacity / 2, capacity * 9 / 10, capacity] {
            for (is_warm, is_random) in [(false, false), (false, true), (true, false), (true, true)]
            {
                let [adaptive, lru] = POLICIES.map(|eviction| {
                    let (cache, mut rng) = (cache(capacity, eviction), SmallRng::seed_from_u64(1));
                    let mut phase = |first: u64, keys: u64| {
                        let key = |at| if is_random { rng.random() } else { at } % keys + first;
                        misses(&cache, (0..20 * capacity).map(key))
                    };
                    if is_warm {
                        warm(&cache, capacity);
                    }
                    phase(0, capacity);
                    phase(capacity, keys) as f64
                });
                most = most.max((adaptive - lru) / capacity as f64);
            }
        }
        println!("new popular set, capacity {capacity}: {most:.2} cachefuls more misses than LRU");
        assert!(most <= 1.5);
    }
}

#[test]
fn a_new_heavy_entry_outlives_the_next_few_writes() {
    for entries in [50, 200, 1_000, 10_000] {
        for (parts, is_warm) in [(4, false), (4, true), (20, false), (20, true)] {
            let cache = weighed(entries, entries, Eviction::Adaptive);
            let mut keys = 0..;
            let mut write = |weight: u64| {
                let key = keys.next().unwrap();
                cache.insert(key, weight as u32);
                key
            };
            if is_warm {
                warm(&cache, entries);
            }
            let mut trial = || {
                (0..entries / parts).for_each(|_| _ = write(1));
                let heavy = write(entries / parts);
                (0..4).for_each(|_| _ = write(1));
                cache.contains_key(&heavy)
            };
            let kept = (0..100).filter(|_| trial()).count();
            println!("1/{parts} of {entries}, warm {is_warm}: {kept}% outlive four writes");
            assert!(kept >= 90);
        }
    }
}

#[test]
fn weightless_entries_are_not_evicted_to_free_weight() {
    for eviction in POLICIES {
        let cache = weighed(2_000, 100, eviction);
        (0..1_000).for_each(|key| cache.insert(key, 0));
        for key in 1_000..1_500 {
            cache.insert(key, 30);
            assert!(cache.weight() <= 100 && cache.contains_key(&key));
        }
        assert!((0..1_000).all(|key| cache.contains_key(&key)));
    }
}

#[test]
fn weightless_entries_cost_the_others_no_hits() {
    for (fitting, weightless) in [(20, 5_000), (500, 500), (500, 20_000)] {
        let [adaptive, lru] = POLICIES.map(|eviction| {
            let cache = weighed(1_000_000, fitting, eviction);
            (0..weightless).for_each(|key| cache.insert(!key, 0));
            let mut rng = SmallRng::seed_from_u64(1);
            let key = |_| (rng.random::<f64>().powi(3) * 4.0 * fitting as f64) as u64;
            misses(&cache, (0..20_000).map(key))
        });
        println!("{fitting} beside {weightless}: {adaptive} misses, and {lru} under LRU");
        assert!(adaptive <= lru);
    }
}

#[test]
fn weightless_entries_count_towards_the_capacity() {
    for eviction in POLICIES {
        let cache = weighed(100, 100, eviction);
        (0..1_000).for_each(|key| cache.insert(key, 0));
        assert_eq!((cache.len(), cache.contains_key(&999)), (100, true));
    }
}

#[test]
fn an_entry_that_is_already_expired_evicts_nothing() {
    for eviction in POLICIES {
        let builder = Cache::builder(100).default_ttl(Duration::ZERO);
        let cache: Cache<u64, u32> = builder.eviction(eviction).build().unwrap();
        (0..100).for_each(|key| cache.insert_with_ttl(key, 1, Duration::MAX));
        cache.insert(100, 1);
        cache.add_with_ttl(101, 1, Duration::ZERO);
        assert_eq!(cache.get_or_load(102, || Ok::<_, ()>(1)), Ok(1));
        assert!((0..103).all(|key| cache.contains_key(&key) == (key < 100)));

        cache.insert(0, 2);
        assert!((0..100).all(|key| cache.contains_key(&key) == (key > 0)));
    }
}
