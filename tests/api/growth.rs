//! What growing costs in calls to `Hash`, and what `reserve` saves.

use std::cell::Cell;
use std::hash::BuildHasher;

use tierhash::{Map, Table};

use crate::rig::{Hashing, Setup};

thread_local!(static HASHES: Cell<u64> = const { Cell::new(0) });

struct Counting;

impl BuildHasher for Counting {
    type Hasher = <Hashing as BuildHasher>::Hasher;

    fn build_hasher(&self) -> Self::Hasher {
        HASHES.set(HASHES.get() + 1);
        Hashing::Good.build_hasher()
    }
}

fn hashes(job: impl FnOnce()) -> u64 {
    let before = HASHES.get();
    job();
    HASHES.get() - before
}

#[test]
fn no_insert_or_removal_hashes_more_than_a_few_thousand_keys() {
    const KEYS: u64 = 300_000;
    let map = Map::with_hasher(Counting);
    let inserts = Vec::from_iter((0..KEYS).map(|key| hashes(|| map.insert(key, key))));
    let removals = Vec::from_iter((0..KEYS).map(|key| hashes(|| _ = map.remove(&key))));
    for (name, costs) in [("insert", inserts), ("removal", removals)] {
        let (most, all) = (*costs.iter().max().unwrap(), costs.iter().sum::<u64>());
        println!(
            "{name}: at most {most} hashes, {:.1} on average",
            all as f64 / KEYS as f64
        );
        assert!(most <= 5_000 && all <= 5 * KEYS);
    }
}

#[test]
fn reserved_room_is_filled_without_a_rebuild() {
    for (present, more) in [
        (0, 10),
        (0, 1_000),
        (0, 3_000),
        (0, 50_000),
        (10_000, 30_000),
    ] {
        let map = Map::with_capacity_and_hasher(more as usize, Counting);
        map.extend((0..present).map(|key: u64| (key, key)));
        if present > 0 {
            map.reserve(more as usize);
        }
        let cost = hashes(|| map.extend((present..present + more).map(|key| (key, key))));
        assert_eq!(cost, more, "{present} present");
    }
}

#[test]
fn reserved_room_is_kept_until_shrink_to_fit() {
    for map in Setup::new(20_000).each_with_unbounded() {
        map.fill(0..10);
        let small = map.slots();
        map.reserve(10_000);
        let reserved = map.slots();
        map.fill(10..20);
        (5..20).for_each(|k| _ = map.remove(k));
        assert!(reserved >= 10_010 && map.slots() == reserved);
        map.shrink_to_fit();
        assert!(map.slots() <= small);
        assert_eq!(map.entries(), Vec::from_iter((0..5).zip(0..)));
    }
}

#[test]
fn room_that_was_reserved_and_used_shrinks_like_any_other() {
    let map = Map::with_capacity_and_hasher(30_000, Counting);
    map.extend((0..30_000_u64).map(|key| (key, key)));
    let full = map.stats().primary.slots;
    (100..30_000).for_each(|key| _ = map.remove(&key));
    assert!(map.stats().primary.slots < full / 10);
}

#[test]
fn reserve_goes_no_further_than_the_capacity() {
    for map in Setup::new(1_000).each() {
        map.reserve(u64::MAX);
        assert!((1_000..2_000).contains(&map.slots()));
        map.assert_healthy();
    }
}

#[test]
#[should_panic = "out of memory to reserve room"]
fn a_map_cannot_reserve_more_than_the_largest_capacity() {
    Map::<u64, u64, _>::with_hasher(Counting).reserve(usize::MAX);
}

#[test]
fn the_start_of_one_tables_walk_fits_in_another_with_the_same_hasher() {
    let source = Map::with_hasher(Counting);
    source.extend((0..100_000_u64).map(|key| (key, key)));
    for len in [1_000, 3_000, 8_000] {
        let table = Table::builder(len).hasher(Counting).build().unwrap();
        for entry in source.iter().take(len) {
            assert_eq!(table.add(*entry.key(), ()), Ok(true));
        }
        let stats = table.stats();
        assert!(
            stats.overflow.entries == 0 && stats.primary.slots < 2 * len,
            "{stats}"
        );
    }
}

#[test]
fn weak_hashers_fill_a_map() {
    for hashing in [
        Hashing::Stride(1),
        Hashing::Stride(1 << 44),
        Hashing::Reversed,
    ] {
        let map = Setup {
            hashing,
            logged: false,
            ..Setup::new(0)
        }
        .build(crate::rig::Kind::Unbounded);
        map.fill(0..20_000);
        assert!(
            map.slots() < 50_000 && map.stats().overflow.entries < 20,
            "{hashing:?}"
        );
    }
}

/// So large that splitting its first segment alone would look like skew.
#[test]
fn outgrowing_a_large_reservation_rehashes_one_ordinary_segment_at_a_time() {
    let map = Map::with_capacity_and_hasher(3_000_000, Counting);
    let costs = (0..3_900_000_u64).map(|key| hashes(|| map.insert(key, key)));
    assert!((1_000..=5_000).contains(&costs.max().unwrap()));
}
