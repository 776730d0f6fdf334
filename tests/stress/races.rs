//! Many threads on one table. Each test checks what must hold under any schedule.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use rand::RngExt;
use tierhash::{Change, Ttl};

use crate::rig::trap::{self, Site};
use crate::rig::{Hashing, Kind, Map, Setup, race, rng, secs};
use crate::tour;

const THREADS: u64 = 6;

pub fn quiet(capacity: u64) -> Setup {
    Setup {
        logged: false,
        ..Setup::new(capacity)
    }
}

/// Gives up the processor in the middle of a coming operation, so that few cores also interleave.
fn stumble(round: u64) {
    const SITES: [Site; 5] = [
        Site::Eq,
        Site::Closure,
        Site::OnAdd,
        Site::Clock,
        Site::OnDel,
    ];
    if round.is_multiple_of(64) {
        trap::set(
            SITES[(round / 64 % 5) as usize],
            (round / 320 % 3) as usize,
            thread::yield_now,
        );
    }
}

/// How many of `0..rounds` succeed, over all the threads.
fn successes(rounds: u64, attempt: impl Fn(u64, u64) -> bool + Sync) -> u64 {
    let counts = race(THREADS, |thread| {
        let attempts = (0..rounds).inspect(|&round| stumble(round + thread));
        attempts.filter(|&round| attempt(thread, round)).count() as u64
    });
    counts.into_iter().sum()
}

/// Runs `observe` again and again on one thread for as long as `work` lasts.
pub fn watch(observe: impl Fn() + Sync, work: impl Fn() + Sync) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let finished = AtomicBool::new(false);
    race(2, |role| {
        let _even_on_panic = Finish(&finished);
        if role == 0 {
            return work();
        }
        while !finished.load(Relaxed) {
            observe();
        }
    });
}

#[test]
fn of_racing_adds_and_of_racing_removes_exactly_one_wins() {
    const KEYS: u64 = 10_000;
    for map in quiet(KEYS + THREADS).each_with_unbounded() {
        assert_eq!(
            successes(KEYS, |thread, key| map.add(key, thread).unwrap()),
            KEYS
        );
        assert_eq!(map.len(), KEYS);
        assert_eq!(successes(KEYS, |_, key| map.remove(key).is_some()), KEYS);
        assert!(map.is_empty());
    }
}

#[test]
fn colliding_keys_that_come_and_go_are_never_stored_twice() {
    for map in (Setup {
        hashing: Hashing::Constant,
        ..quiet(64)
    })
    .each_with_unbounded()
    {
        let removed = AtomicU64::new(0);
        let added = successes(4_000, |thread, round| {
            removed.fetch_add(
                map.remove((round * 7 + thread) % 45).is_some().into(),
                Relaxed,
            );
            map.add(round % 45, 0).unwrap()
        });
        assert_eq!(added - removed.into_inner(), map.len());
        map.assert_healthy();
    }
}

#[test]
fn racing_computations_all_get_the_winners_entry() {
    for map in quiet(5_000 + THREADS).each_with_unbounded() {
        let seen = race(THREADS, |thread| {
            let keys = (0..5_000).inspect(|&key| stumble(key));
            Vec::from_iter(keys.map(|key| (key, map.get_or_insert_with(key, &|| thread).unwrap())))
        });
        assert!(seen.iter().all(|entries| *entries == map.entries()));
    }
}

#[test]
fn no_increment_is_lost() {
    for map in (quiet(16).each_with_and_without_callbacks()).chain(quiet(16).of([Kind::Unbounded]))
    {
        let increments = successes(4_000, |thread, round| match thread % 3 {
            0 => map.update(round % 2, &|v| v + 1).is_some(),
            1 => map
                .compute(round % 2, &|v| Change::Put(v.unwrap_or(0) + 1, Ttl::Never))
                .is_ok(),
            _ => map.upsert(round % 2, &|v| v.unwrap_or(0) + 1).is_ok(),
        });
        assert_eq!(
            map.entries().iter().map(|entry| entry.1).sum::<u64>(),
            increments
        );
        map.assert_healthy();
    }
}

#[test]
fn a_count_that_is_removed_at_zero_is_there_for_each_holder() {
    for map in quiet(1 + THREADS).each_with_unbounded() {
        let take = |held: Option<u64>| Change::Amend(held.unwrap_or(0) + 1);
        let give_back = |held| match held {
            None => panic!("it was removed while held"),
            Some(1) => Change::Remove,
            Some(held) => Change::Amend(held - 1),
        };
        successes(1_000, |_, _| {
            let [before, after] = map.compute(0, &take).unwrap();
            assert_eq!(after, Some(before.unwrap_or(0) + 1));
            let [before, after] = map.compute(0, &give_back).unwrap();
            assert_eq!(before, Some(after.unwrap_or(0) + 1));
            true
        });
        assert!(map.is_empty());
        map.assert_healthy();
    }
}

#[test]
fn each_swapped_value_comes_back_once() {
    for map in quiet(1).each_with_unbounded() {
        map.put(0, 0);
        let returned = race(THREADS, |thread| {
            let values = (1..=3_000)
                .map(|i| thread * 3_000 + i)
                .inspect(|&v| stumble(v));
            Vec::from_iter(values.map(|v| map.swap(0, v).unwrap().unwrap()))
        });
        let mut values = returned.concat();
        values.extend(map.get(0));
        values.sort_unstable();
        assert!(values.into_iter().eq(0..=THREADS * 3_000));
    }
}

#[test]
fn racing_threads_fill_exactly_the_capacity() {
    for capacity in [1, 5, 64, 1_000, 9_000] {
        for map in quiet(capacity).tables() {
            for _ in 0..3 {
                let stored = successes(capacity, |thread, i| {
                    map.add(i * THREADS + thread, 0).is_ok()
                });
                assert_eq!((stored, map.len()), (capacity, capacity));
                map.clear();
            }
        }
    }
}

#[test]
fn churn_within_the_capacity_is_never_refused_and_evicts_nothing() {
    for share in [1, 3, 50] {
        for map in quiet(THREADS * share).each() {
            successes(4_000, |thread, round| {
                let key = round * THREADS + thread;
                if round >= share {
                    assert_eq!(map.remove(key - share * THREADS), Some(0), "it was evicted");
                }
                map.add(key, 0).unwrap()
            });
            assert_eq!(map.len(), THREADS * share);
        }
    }
}

#[test]
fn expired_entries_are_room_for_every_racing_add() {
    for map in (Setup {
        default_ttl: Some(1),
        ..quiet(THREADS * 200)
    })
    .each()
    {
        for wave in 0..10 {
            let added = successes(200, |thread, i| {
                map.add((wave * 200 + i) * THREADS + thread, 0) == Ok(true)
            });
            assert_eq!((added, map.stats().evictions), (THREADS * 200, 0));
            map.advance(secs(1));
        }
    }
}

#[test]
fn a_key_under_replacement_is_never_absent_nor_seen_twice() {
    for map in quiet(40 + THREADS).each_with_unbounded() {
        map.fill(0..40);
        let observe = || {
            assert!(
                map.entries()
                    .iter()
                    .map(|entry| entry.0)
                    .take_while(|&k| k < 40)
                    .eq(0..40)
            );
            assert!(map.get_many(&[0, 13, 39]).iter().all(Option::is_some));
        };
        watch(observe, || {
            successes(3_000, |thread, round| match thread % 3 {
                0 => map.swap(round % 40, 0).unwrap().is_some(),
                1 => map.update(round % 40, &|v| v).is_some(),
                _ => map.add(100 + thread, 0).unwrap() && map.remove(100 + thread).is_some(),
            });
        });
    }
}

#[test]
fn a_cache_under_pressure_never_exceeds_either_bound() {
    for (capacity, max_weight) in [
        (1, None),
        (3, None),
        (200, None),
        (3, Some(20)),
        (200, Some(500)),
    ] {
        for map in (Setup {
            max_weight,
            ..quiet(capacity)
        })
        .of(Kind::CACHES)
        {
            let observe =
                || assert!(map.len() <= capacity && map.weight() <= max_weight.unwrap_or(capacity));
            watch(observe, || {
                successes(2_000, |thread, round| {
                    map.get(round % 50);
                    map.insert((round * 31 + thread) % 700, round % 13).is_ok()
                });
            });
            let stats = map.stats();
            assert_eq!(stats.adds - stats.evictions, map.len());
            assert!(max_weight.is_some() || map.len() == capacity);
            map.assert_healthy();
        }
    }
}

#[test]
fn racing_changes_of_capacity_settle_on_the_last() {
    for map in quiet(100).caches() {
        successes(1_000, |thread, round| {
            if thread < 2 {
                map.set_capacity(round * 37 % 101);
            }
            map.insert(round * THREADS + thread, 0).is_ok()
        });
        (10_000..10_200).for_each(|k| map.put(k, 0));
        assert_eq!(map.len(), map.capacity());
        map.assert_healthy();
    }
}

fn do_anything(map: &Map, seed: u64) {
    let (mut rng, operations) = (rng(seed), Vec::from_iter(tour::operations(map)));
    for round in 0..2_500 {
        stumble(round);
        let key = rng.random_range(0..2 * map.setup.capacity);
        operations[rng.random_range(0..operations.len())](map, key);
        _ = map.add(key, key);
        if rng.random_ratio(1, 20) {
            map.advance(secs(1));
        }
        assert!(map.kind == Kind::Unbounded || map.len() <= map.setup.capacity);
    }
}

#[test]
fn any_mix_of_operations_leaves_the_table_whole() {
    let weighed = Setup {
        capacity: 30,
        max_weight: Some(600),
        max_lifetime: Some(15),
        ..tour::SETUP
    };
    let colliding = Setup {
        capacity: 50,
        hashing: Hashing::Constant,
        ..tour::SETUP
    };
    for setup in [
        tour::SETUP,
        weighed,
        colliding,
        Setup {
            callbacks: false,
            ..tour::SETUP
        },
    ] {
        for map in setup.each_with_unbounded() {
            race(THREADS, |thread| do_anything(&map, thread));
            map.assert_healthy();
        }
    }
}
