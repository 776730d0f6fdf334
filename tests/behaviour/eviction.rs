//! What a cache evicts, and when.

use rand::RngExt;
use tierhash::{Cause, Verdict};

use crate::rig::{Event, Kind, Map, Setup, rng, secs};

/// The keys evicted since the last call.
pub fn victims(map: &Map) -> Vec<u64> {
    let evicted = |event| match event {
        Event::Del(key, _, Cause::Evicted) => Some(key),
        _ => None,
    };
    map.events().into_iter().filter_map(evicted).collect()
}

#[test]
fn lru_promotes_on_get_and_not_on_peek() {
    for map in Setup::new(3).of([Kind::Lru]) {
        map.fill(1..4);
        map.get(1);
        map.peek(2);
        map.put(4, 4);
        assert_eq!(
            (victims(&map), map.keys_by_recency()),
            (vec![2], vec![4, 1, 3])
        );
    }
}

#[test]
fn lru_matches_a_list_under_random_operations() {
    for built in [1, 2, 5, 64, 300] {
        for map in Setup::new(built).of([Kind::Lru]) {
            let (mut rng, mut capacity, mut recent) = (rng(built), built, Vec::new());
            for step in 0..4_000 {
                let key = rng.random_range(0..2 * built);
                let (present, mut expected) = (recent.contains(&key), Vec::new());
                let promoted = match rng.random_range(0..14) {
                    0 => map.get(key).is_some(),
                    1 => map.get_many(&[key])[0].is_some(),
                    2 => map.get_and(key, &|_| Verdict::Keep),
                    3 => map.update(key, &|v| v).is_some(),
                    4 => map.add(key, key).is_ok(),
                    5 => map.insert(key, key).is_ok(),
                    6 => map.upsert(key, &|_| key).is_ok(),
                    7 => map.get_or_insert_with(key, &|| key).is_ok(),
                    8 => map.load(key, &|| Ok(key)).is_ok(),
                    other => {
                        match other {
                            9 => assert_eq!(map.peek(key).is_some(), present),
                            10 => assert_eq!(map.set_ttl(key, secs(9)), present),
                            11 => {
                                assert_eq!(map.remove(key).is_some(), present);
                                recent.retain(|&k| k != key);
                            }
                            12 if step % 50 == 0 => {
                                capacity = rng.random_range(built.div_ceil(2)..=built);
                                map.set_capacity(capacity);
                            }
                            _ => {
                                expected.extend(
                                    (recent.len() as u64 == capacity)
                                        .then(|| recent.remove(recent.len() - 1)),
                                );
                                assert_eq!(map.evict_if_full(), expected.first().copied());
                            }
                        }
                        false
                    }
                };
                if promoted {
                    recent.retain(|&k| k != key);
                    recent.insert(0, key);
                }
                expected.extend(recent.drain(recent.len().min(capacity as usize)..).rev());
                assert_eq!(victims(&map), expected, "step {step}");
                if step % 16 == 0 {
                    assert_eq!(map.keys_by_recency(), recent, "step {step}");
                }
            }
        }
    }
}

#[test]
fn a_write_evicts_one_entry_if_it_needs_room_and_otherwise_none() {
    for capacity in [1, 2, 3, 50, 700] {
        for map in Setup::new(capacity).caches() {
            let mut rng = rng(capacity);
            for _ in 0..6_000 {
                let key = rng.random_range(0..3 * capacity);
                let needs_room = map.len() == capacity && !map.contains_key(key);
                map.put(key, key);
                assert_eq!(
                    (victims(&map).len(), map.peek(key)),
                    (needs_room.into(), Some(key))
                );
                map.get(rng.random_range(0..capacity));
                if rng.random_ratio(1, 4) {
                    map.remove(rng.random_range(0..3 * capacity));
                }
            }
            let mut by_recency = map.keys_by_recency();
            by_recency.sort_unstable();
            assert!(map.entries().iter().map(|entry| entry.0).eq(by_recency));
            map.assert_healthy();
        }
    }
}

#[test]
fn evict_if_full_evicts_only_if_full() {
    for map in Setup::new(3).caches() {
        map.fill(0..3);
        let victim = map.evict_if_full().unwrap();
        assert_eq!((victims(&map), map.peek(victim)), (vec![victim], None));
        assert_eq!(map.evict_if_full(), None);

        map.insert_with_ttl(9, 9, secs(1)).unwrap();
        map.advance(secs(1));
        assert_eq!(
            (map.evict_if_full(), victims(&map), map.len()),
            (None, vec![], 2)
        );
    }
}

#[test]
fn set_capacity_moves_the_bound_within_the_built_one() {
    for map in Setup::new(100).caches() {
        map.fill(0..100);
        for (round, asked) in (1..).zip([40, 41, 0, 1, 100, 7, u64::MAX]) {
            let (before, bound) = (map.len(), asked.min(100));
            map.events();
            map.set_capacity(asked);
            assert_eq!((map.capacity(), map.len()), (bound, before.min(bound)));
            assert_eq!(victims(&map).len() as u64, before.saturating_sub(bound));
            (0..200).for_each(|k| map.put(1_000 * round + k, 0));
            assert_eq!((map.len(), map.weight()), (bound, bound));
        }
    }
}

#[test]
fn lowering_the_capacity_takes_expired_entries_first() {
    for map in Setup::new(100).caches() {
        map.fill(0..50);
        (50..100).for_each(|k| map.insert_with_ttl(k, k, secs(1)).unwrap());
        map.advance(secs(1));
        map.set_capacity(50);
        assert_eq!((victims(&map), map.entries().len()), (vec![], 50));
    }
}

#[test]
fn the_default_policy_keeps_hot_keys_through_a_scan() {
    let cache = tierhash::Cache::new(1_000);
    let request = |key: u64| drop(cache.get_or_insert_with(key, || ()));
    (0..5_000).for_each(|i| request(i % 500));
    (10_000..15_000).for_each(request);
    let kept = (0..500).filter(|key| cache.contains_key(key)).count();
    assert!(kept >= 450, "{kept} of 500 hot keys are left");
}
