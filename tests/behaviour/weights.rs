//! The second bound. Here an entry weighs its value.

use rand::RngExt;

use crate::eviction::victims;
use crate::rig::{Kind, Map, Setup, rng, secs};

const WEIGHED: Setup = Setup {
    max_weight: Some(100),
    ..Setup::new(20)
};
const OVERWRITES: [fn(&Map, u64, u64); 4] = [
    Map::put,
    |map, k, v| _ = map.swap(k, v),
    |map, k, v| _ = map.update(k, &|_| v),
    |map, k, v| _ = map.upsert(k, &|_| v),
];

#[test]
fn a_replacement_needs_room_only_for_the_difference() {
    for overwrite in OVERWRITES {
        for map in WEIGHED.caches() {
            map.put(1, 30);
            map.put(2, 60);
            for weight in [70, 70, 0, 65] {
                overwrite(&map, 2, weight);
                assert_eq!((map.weight(), victims(&map)), (30 + weight, vec![]));
            }
            overwrite(&map, 1, 100);
            assert_eq!((map.entries(), victims(&map)), (vec![(1, 100)], vec![2]));
        }
    }
}

#[test]
fn an_entry_over_the_bound_is_not_kept_and_evicts_nothing() {
    for map in (Setup {
        capacity: 2,
        ..WEIGHED
    })
    .caches()
    {
        map.fill(1..3);
        map.put(9, 101);
        map.add(9, u32::MAX.into()).unwrap();
        assert_eq!(
            (map.get_or_insert_with(9, &|| 101), map.load(9, &|| Ok(101))),
            (Ok(101), Ok(101))
        );
        assert_eq!(map.add(1, 101), Ok(false));
        assert_eq!((map.entries(), map.weight()), (vec![(1, 1), (2, 2)], 3));
    }
}

#[test]
fn overwriting_with_an_entry_over_the_bound_removes_the_old_value() {
    for overwrite in OVERWRITES {
        for map in WEIGHED.caches() {
            map.fill(1..3);
            overwrite(&map, 1, 101);
            assert_eq!((map.entries(), map.weight()), (vec![(2, 2)], 2));
            map.assert_healthy();
        }
    }
}

#[test]
fn expired_weight_goes_before_live_weight() {
    for map in WEIGHED.caches() {
        map.put(1, 40);
        map.insert_with_ttl(2, 60, secs(1)).unwrap();
        map.advance(secs(1));
        map.put(3, 60);
        assert_eq!(map.entries(), [(1, 40), (3, 60)]);
    }
}

#[test]
fn lru_sheds_the_oldest_and_no_more_than_it_must() {
    for map in WEIGHED.of([Kind::Lru]) {
        (0..10).for_each(|k| map.put(k, 10));
        map.get(1);
        map.put(10, 25);
        assert_eq!((victims(&map), map.weight()), (vec![0, 2, 3], 95));
    }
}

#[test]
fn the_weight_is_the_sum_of_the_entries_and_both_bounds_hold() {
    for map in (Setup {
        default_ttl: Some(50),
        ..WEIGHED
    })
    .caches()
    {
        let mut rng = rng(1);
        for _ in 0..5_000 {
            let key = rng.random_range(0..60);
            let most = [2, 12, 12, 110][rng.random_range(0..4)];
            match rng.random_range(0..6) {
                4 => _ = map.remove(key),
                5 => map.advance(secs(3)),
                way => OVERWRITES[way](&map, key, rng.random_range(0..most)),
            }
            let total = map.entries().iter().map(|entry| entry.1).sum();
            assert_eq!(map.weight(), total);
            assert!(total <= 100 && map.len() <= 20);
        }
        map.assert_healthy();
    }
}
