//! Weak hashers reach full capacity; useless ones do no harm.

use std::hash::BuildHasher;

use rand::RngExt;
use tierhash::{DefaultHashBuilder, FullReason, Table};

use crate::eviction::victims;
use crate::rig::{Hashing, Setup, rng, secs};

/// Fills a table and then replaces random keys, `turnovers` times its capacity.
fn assert_stays_full(hashing: Hashing, capacity: u64, rate: f64, turnovers: u64) {
    let table = Table::builder(capacity as usize)
        .hasher(hashing)
        .collision_rate(rate)
        .build()
        .unwrap();
    let add = |key: u64| {
        let added = table.add(key, ());
        assert_eq!(
            added,
            Ok(true),
            "{hashing:?}, capacity {capacity}, rate {rate}, key {key}"
        );
    };
    let (mut keys, mut rng) = (Vec::from_iter(0..capacity), rng(capacity));
    keys.iter().copied().for_each(add);
    for new in capacity..capacity * (1 + turnovers) {
        let old = std::mem::replace(&mut keys[rng.random_range(0..capacity as usize)], new);
        assert!(table.remove(&old).is_some());
        add(new);
    }
    assert!(keys.iter().all(|key| table.contains_key(key)));
    assert_eq!(
        table.add(u64::MAX, ()).unwrap_err().reason(),
        FullReason::AtCapacity
    );
}

#[test]
fn weak_hashers_reach_full_capacity_at_any_size_and_collision_rate() {
    let strides = [1, 10, 4_096, 1_000_000_007, 1 << 32, 1 << 44].map(Hashing::Stride);
    for hashing in strides
        .into_iter()
        .chain([Hashing::Good, Hashing::Reversed])
    {
        for rate in [0.999, 0.01, 1e-4, 1e-9, 1e-300] {
            for capacity in [1, 13, 110, 149, 400, 1_000, 5_000] {
                assert_stays_full(hashing, capacity, rate, 3);
            }
        }
        assert_stays_full(hashing, 60_000, 0.999, 2);
    }
}

#[test]
fn every_shift_of_the_key_reaches_full_capacity() {
    for shift in 0..=50 {
        for stride in [1 << shift, (1 << shift) + 1, (2 << shift) - 1] {
            assert_stays_full(Hashing::Stride(stride), 4_096, 1e-9, 1);
        }
    }
}

#[test]
fn a_table_with_a_constant_hasher_blames_it_and_stays_correct() {
    for map in (Setup {
        hashing: Hashing::Constant,
        ..Setup::new(1_000)
    })
    .tables()
    {
        let refused = (0..1_000).find(|&k| map.add(k, k).is_err()).unwrap();
        assert_eq!(map.add(refused, 0), Err(FullReason::Collisions));
        assert!(
            FullReason::Collisions
                .to_string()
                .contains("check the hasher")
        );
        assert!((0..1_000).all(|k| map.get(k) == (k < refused).then_some(k)));
        assert_eq!((map.len(), map.swap(0, 1)), (refused, Ok(Some(0))));
        map.remove(5);
        assert_eq!(map.add(refused, 0), Ok(true));
    }
}

#[test]
fn an_expired_entry_gives_up_its_place_to_a_colliding_key() {
    for map in (Setup {
        hashing: Hashing::Constant,
        ..Setup::new(1_000)
    })
    .each()
    {
        (0..300).for_each(|k| _ = map.add(k, k));
        let (doomed, _) = map.entries()[50];
        map.set_ttl(doomed, secs(1));
        map.advance(secs(1));
        map.events();
        assert_eq!((map.add(999, 0), victims(&map)), (Ok(true), vec![]));
    }
}

#[test]
fn a_cache_evicts_a_colliding_key_when_they_fill_every_place() {
    for map in (Setup {
        hashing: Hashing::Constant,
        ..Setup::new(1_000)
    })
    .caches()
    {
        for key in 0..1_000 {
            map.put(key, key);
            assert_eq!(map.peek(key), Some(key));
        }
        assert!(map.len() < 1_000 && map.entries().iter().all(|(k, v)| k == v));
        assert_eq!(victims(&map).len() as u64, 1_000 - map.len());
    }
}

#[test]
fn an_inconsistent_hasher_gives_no_key_anothers_value() {
    let setup = Setup {
        hashing: Hashing::Inconsistent,
        default_ttl: Some(300),
        logged: false,
        ..Setup::new(150)
    };
    for map in setup.each() {
        let mut rng = rng(2);
        for _ in 0..10_000 {
            let key = rng.random_range(0..200);
            map.advance(secs(1));
            let found = match rng.random_range(0..5) {
                0 => map.get(key),
                1 => map.remove(key),
                2 => map.update(key, &|v| v),
                3 => map.upsert(key, &|v| v.unwrap_or(key)).ok(),
                _ => map.swap(key, key).ok().flatten(),
            };
            assert!(found.is_none_or(|value| value == key) && map.len() <= 150);
        }
        map.clear();
        map.reclaim();
        let stats = map.stats();
        let placed = stats.primary.entries + stats.secondary.entries + stats.overflow.entries;
        assert_eq!((map.len(), map.live_values(), placed), (0, 0, 0));
    }
}

#[test]
fn the_default_hasher_is_seeded_for_each_table() {
    let hash = || DefaultHashBuilder::default().hash_one(1);
    assert_ne!(hash(), hash());
}
