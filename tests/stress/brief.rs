//! A little of everything, in few enough steps for Miri. In a tiny build they reach rebuilds too.

use std::sync::Arc;

use tierhash::Cache;

use crate::rig::{Hashing, Kind, Setup, race, secs};
use crate::tour::{self, SETUP};

const KEYS: u64 = 24;

#[test]
fn every_operation() {
    let weighed = Setup {
        max_weight: Some(100),
        hashing: Hashing::Constant,
        ..SETUP
    };
    for (setup, kind) in [(SETUP, Kind::Table), (weighed, Kind::Lru)] {
        let map = setup.build(kind);
        map.fill(0..4);
        map.advance(secs(10));
        tour::run(&map);
        map.assert_healthy();
    }
}

#[test]
fn every_operation_on_racing_threads() {
    let map = SETUP.build(Kind::Adaptive);
    race(2, |_| tour::run(&map));
    map.assert_healthy();
}

#[test]
fn a_walk_and_its_entry_outlast_growth_and_shrinking() {
    let map = SETUP.build(Kind::Unbounded);
    map.fill(0..2);
    let mut met = Vec::new();
    map.for_each(&mut |k, _| {
        let (entry, is_first) = (map.entry(k), met.is_empty());
        met.extend((k < 2).then_some(k));
        if is_first {
            map.fill(2..KEYS);
            map.retain(&|k, _| k < 2);
        }
        assert_eq!(entry.number(), k);
    });
    met.sort_unstable();
    assert_eq!(met, [0, 1]);
    map.assert_healthy();
}

#[test]
fn racing_threads_grow_and_shrink_a_map() {
    let map = SETUP.build(Kind::Unbounded);
    let counts = race(3, |_| {
        let added = (0..KEYS).filter(|&k| map.add(k, k) == Ok(true)).count();
        let removed = (0..KEYS).filter_map(|k| map.remove(k)).count();
        map.shrink_to_fit();
        added.cast_signed() - removed.cast_signed()
    });
    assert_eq!((counts.iter().sum(), map.len()), (0_isize, 0));
    map.assert_healthy();
}

#[test]
fn racing_threads_fetch_and_evict() {
    let cache = Arc::new(Cache::<u64, String>::new(3));
    race(2, |_| {
        for key in 0..8 {
            assert_eq!(cache.get_or_init(&key, || key.to_string()), key.to_string());
        }
    });
    assert_eq!(cache.len(), 3);
}

#[test]
fn a_map_gives_up_its_entries_by_value() {
    let map = tierhash::Map::<_, _>::from_iter((0..8).map(|key| (key.to_string(), vec![key])));
    map.update("3", |old| vec![old[0]]);
    let taken = Vec::from_iter(map.clone().into_iter().take(5));
    assert!(taken.iter().all(|(k, v)| *map.get(k).unwrap() == *v));
    assert_eq!((taken.len(), map.into_iter().count()), (5, 8));
}
