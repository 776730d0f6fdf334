//! The index splits, merges and reseeds under walks, references, other threads and a bad `Hash`.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::thread;

use tierhash::FullReason;

use crate::interruptions::{panics, planted_panic};
use crate::races::{quiet, watch};
use crate::rig::trap::{self, Site};
use crate::rig::{Hashing, Kind, Map, Setup, race, secs};

/// Enough for several segments.
const MANY: u64 = if cfg!(tierhash_tiny) { 300 } else { 9_000 };
/// The keys below this are never removed.
const STAYING: u64 = MANY / 30;

fn with_staying_keys(setup: Setup, kind: Kind) -> Map {
    println!("{kind:?}");
    let map = setup.build(kind);
    (0..STAYING).for_each(|k| assert_eq!(map.add_with_ttl(k, k, secs(1 + k)), Ok(true)));
    map
}

fn grow(map: &Map, first: u64) {
    map.fill(first..first + MANY);
}

fn shrink(map: &Map, first: u64) {
    (first..first + MANY).for_each(|k| assert_eq!(map.remove(k), Some(k)));
}

/// Walks the map, calling `meanwhile` with the number of each staying key that it meets.
#[track_caller]
fn assert_walk_meets_each_once(map: &Map, mut meanwhile: impl FnMut(u64)) {
    let mut met = Vec::new();
    map.for_each(&mut |k, v| {
        assert_eq!(k, v);
        if k < STAYING {
            meanwhile(met.len() as u64);
            met.push(k);
        }
    });
    met.sort_unstable();
    assert_eq!(met, Vec::from_iter(0..STAYING));
}

#[test]
fn a_walk_meets_each_staying_key_once_across_splits_and_merges() {
    for (kind, pinned) in Kind::WITH_UNBOUNDED
        .into_iter()
        .zip([false, true, true, false])
    {
        for starts_large in [false, true] {
            let map = with_staying_keys(
                Setup {
                    pinned,
                    ..quiet(2 * MANY)
                },
                kind,
            );
            let resize = || {
                let before = map.slots();
                if map.len() == STAYING {
                    grow(&map, MANY);
                    assert!(map.slots() > 3 * before);
                } else {
                    shrink(&map, MANY);
                    assert!(map.slots() < before / 3, "{} of {before}", map.slots());
                }
            };
            if starts_large {
                resize();
            }
            assert_walk_meets_each_once(&map, |met| {
                map.update(met, &|v| v);
                if met % (STAYING / 3) == 1 {
                    resize();
                }
            });
        }
    }
}

#[test]
fn a_walk_meets_each_staying_key_once_when_every_step_rebuilds() {
    for kind in Kind::WITH_UNBOUNDED {
        let map = with_staying_keys(quiet(MANY), kind);
        assert_walk_meets_each_once(&map, |met| {
            let before = map.slots();
            match met % 2 {
                0 => map.reserve(if met % 16 == 0 { MANY } else { 3 * STAYING }),
                _ => map.shrink_to_fit(),
            }
            assert_ne!(map.slots(), before);
        });
    }
}

#[test]
fn references_and_deadlines_outlive_rebuilds() {
    for kind in Kind::WITH_UNBOUNDED {
        let map = with_staying_keys(quiet(2 * MANY), kind);
        let held = Vec::from_iter((0..STAYING).map(|k| map.entry(k)));
        grow(&map, MANY);
        // The references see a change that is made through the new index.
        (0..STAYING).for_each(|k| assert!(map.set_ttl(k, secs(STAYING - k))));
        shrink(&map, MANY);
        map.shrink_to_fit();
        for (k, entry) in (0..).zip(held) {
            let seen = (entry.key().id(), entry.number(), entry.ttl());
            assert_eq!(seen, (k, k, Some(secs(STAYING - k))));
        }
        for second in 1..=STAYING {
            if second == STAYING / 2 {
                grow(&map, MANY);
            }
            map.advance(secs(1));
            assert_eq!(map.purge_expired(), 1);
            assert_eq!(map.peek(STAYING - second), None);
        }
        assert_eq!(map.len(), MANY);
    }
}

#[test]
fn the_order_of_use_outlives_rebuilds() {
    let map = with_staying_keys(quiet(2 * MANY), Kind::Lru);
    (0..STAYING).rev().for_each(|k| _ = map.get(k));
    grow(&map, MANY);
    shrink(&map, MANY);
    map.shrink_to_fit();
    for left in (0..STAYING).rev() {
        map.set_capacity(left);
        assert_eq!((map.len(), map.peek(left)), (left, None));
    }
}

#[test]
fn readers_lose_nothing_while_threads_grow_and_shrink_the_index() {
    for kind in Kind::WITH_UNBOUNDED {
        let map = with_staying_keys(quiet(3 * MANY), kind);
        let observe = || {
            assert_walk_meets_each_once(&map, |k| {
                assert_eq!((map.get(k), map.ttl(k)), (Some(k), Some(secs(1 + k))));
            });
            thread::yield_now();
        };
        watch(observe, || {
            race(3, |thread| match thread {
                0 => (0..20).for_each(|round| {
                    map.reserve(round * MANY / 20);
                    (0..STAYING).for_each(|k| assert_eq!(map.update(k, &|v| v), Some(k)));
                    map.shrink_to_fit();
                }),
                _ => {
                    grow(&map, thread * MANY);
                    shrink(&map, thread * MANY);
                }
            });
        });
        assert_eq!(map.entries().len() as u64, STAYING);
        map.clear();
        assert_eq!(map.stats().nodes_in_use, 0);
    }
}

#[test]
fn racing_calls_to_reserve_and_to_shrink_all_succeed() {
    for kind in Kind::WITH_UNBOUNDED {
        let map = with_staying_keys(quiet(MANY), kind);
        race(4, |thread| {
            for round in 0..40 {
                trap::set(Site::Hash, round % 7, thread::yield_now);
                map.reserve(MANY >> (round % 3));
                map.fill(MANY + thread..MANY + thread + 1);
                trap::set(Site::Hash, round % 5, thread::yield_now);
                map.shrink_to_fit();
                assert!(map.remove(MANY + thread).is_some());
            }
        });
        assert_walk_meets_each_once(&map, |_| ());
    }
}

/// Calls that rebuild an index of about [`FEW`] keys, and how to prepare for each.
type Rebuild = (fn(&Map), fn(&Map));
const FEW: u64 = 40;
const REBUILDS: [Rebuild; 5] = [
    (|_| (), |map| (FEW..4 * FEW).for_each(|k| map.put(k, k))),
    (|_| (), |map| map.reserve(4 * FEW)),
    (|_| (), |map| map.reserve(MANY)),
    (|map| map.reserve(MANY), |map| map.shrink_to_fit()),
    (
        |map| map.fill(FEW..10 * FEW),
        |map| (FEW..10 * FEW).for_each(|k| _ = map.remove(k)),
    ),
];

/// Has `interrupt` run in the `Hash` of a stored key, at several points of each kind of rebuild.
/// It must leave the keys below [`FEW`], and none from 1,000 up.
fn in_each_rebuild(panicky: bool, interrupt: fn(&Arc<Map>)) {
    /// No call hashes more than two keys unless it is rebuilding, and `len` changes between calls.
    fn arm(map: Arc<Map>, (len, run): (u64, u64), at: u64, action: Box<dyn FnOnce()>) {
        trap::set(Site::Hash, 0, move || {
            let run = if map.len() == len { run + 1 } else { 1 };
            match run == at {
                true => action(),
                false => arm(Arc::clone(&map), (map.len(), run), at, action),
            }
        });
    }
    // A tiny segment that removals shrink has too few keys left to reach the trap.
    let rebuilds = &REBUILDS[..REBUILDS.len() - usize::from(cfg!(tierhash_tiny))];
    for kind in Kind::WITH_UNBOUNDED {
        for (number, &(prepare, rebuild)) in rebuilds.iter().enumerate() {
            for at in if cfg!(tierhash_tiny) {
                [3, 4]
            } else {
                [3, FEW - 1]
            } {
                println!("{kind:?}, rebuild {number}, hash {at}");
                let map = Arc::new(quiet(MANY + 1_000).build(kind));
                map.fill(0..FEW);
                prepare(&map);
                let (inside, has_run) = (Arc::clone(&map), Rc::new(Cell::new(false)));
                let flag = Rc::clone(&has_run);
                let action = move || {
                    flag.set(true);
                    interrupt(&inside);
                };
                arm(Arc::clone(&map), (0, 0), at, Box::new(action));
                let panicked = panics(|| rebuild(&map));
                trap::clear();
                assert_eq!((has_run.get(), panicked), (true, panicky));

                // The same call can be made again, and completes.
                rebuild(&map);
                let entries = map.entries();
                assert!(entries.is_sorted_by(|a, b| a.0 < b.0));
                assert_eq!(entries.len() as u64, map.len());
                assert!(
                    entries
                        .iter()
                        .all(|&(k, v)| k < 1_000 && map.peek(k) == Some(v))
                );
                assert!((0..FEW).all(|k| map.peek(k) == Some(k)));
                map.clear();
                assert_eq!(map.live_values(), 0);
            }
        }
    }
}

/// Reads, replaces, adds, removes and rebuilds.
fn use_fully(map: &Map) {
    (0..FEW).for_each(|k| assert_eq!(map.swap(k, k), Ok(Some(k))));
    assert_eq!(map.remove(0), Some(0));
    map.put(0, 0);
    map.fill(1_000..1_500);
    map.reserve(MANY);
    map.retain(&|k, _| k < 1_000);
    map.shrink_to_fit();
}

#[test]
fn a_hash_that_panics_in_a_rebuild_loses_nothing() {
    in_each_rebuild(true, |_| planted_panic());
}

#[test]
fn a_hash_may_use_the_table_in_a_rebuild() {
    in_each_rebuild(false, |map| use_fully(map));
}

#[test]
fn a_hash_may_use_the_table_in_a_rebuild_and_then_panic() {
    in_each_rebuild(true, |map| {
        use_fully(map);
        planted_panic();
    });
}

#[test]
fn a_hash_that_stalls_in_a_rebuild_stops_no_other_thread() {
    in_each_rebuild(false, |map| _ = race(1, |_| use_fully(map)));
}

#[test]
fn a_hash_that_panics_in_a_rebuild_fails_no_other_threads_rebuild() {
    in_each_rebuild(false, |map| {
        race(1, |_| {
            for (_, rebuild) in &REBUILDS[1..4] {
                trap::set(Site::Hash, 0, planted_panic);
                panics(|| rebuild(map));
            }
        });
    });
}

#[test]
fn a_hash_that_changes_its_answer_gives_no_key_anothers_value() {
    for kind in Kind::WITH_UNBOUNDED {
        let setup = Setup {
            hashing: Hashing::Inconsistent,
            ..quiet(MANY)
        };
        let map = setup.build(kind);
        let stored = race(2, |thread| {
            let keys = (0..MANY / 2).map(|i| 2 * i + thread);
            let refused = |&k: &u64| map.add(k, k) == Err(FullReason::Collisions);
            keys.filter(|k| !refused(k)).count() as u64
        });
        assert_eq!(map.len(), stored.iter().sum::<u64>());
        map.reserve(MANY);
        for k in 0..MANY {
            assert!(map.get(k).is_none_or(|v| v == k) && map.remove(k).is_none_or(|v| v == k));
        }
        map.shrink_to_fit();
        map.for_each(&mut |k, v| assert_eq!(k, v));
        // The map's drop checks that every key and value was dropped once.
    }
}
