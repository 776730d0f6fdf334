//! A cache that is bounded by weight alone, and changing that bound.

use tierhash::{Cache, Change};

use crate::rig::{Setup, secs};

const WEIGHED: Setup = Setup {
    max_weight: Some(100),
    ..Setup::new(50)
};

#[test]
fn weight_alone_decides_how_many_entries_fit() {
    let builder = Cache::builder_by_weight(20_000, |_: &u64, &weight: &u64| weight as u32);
    let cache = builder.build().unwrap();
    for (round, weight) in (0..).zip([1, 100, 4]) {
        cache.clear();
        cache.extend((0..30_000).map(|key| (round * 30_000 + key, weight)));
        assert_eq!(
            (cache.len() as u64, cache.weight()),
            (20_000 / weight, 20_000)
        );
    }
}

#[test]
fn the_bound_can_be_lowered_and_raised_past_the_first() {
    for map in WEIGHED.caches() {
        for (round, bound) in (0..).zip([100, 35, 0, 400]) {
            map.set_max_weight(bound);
            assert!(map.weight() <= bound);
            (0..50).for_each(|k| map.put(round * 50 + k, 10));
            assert_eq!((map.len(), map.weight()), (bound / 10, bound / 10 * 10));
        }
        map.assert_healthy();
    }
}

#[test]
fn lowering_the_bound_takes_expired_entries_first_and_evicts_no_more_than_it_must() {
    for map in WEIGHED.caches() {
        (0..10).for_each(|k| map.insert_with_ttl(k, 10, secs(1 + k / 3)).unwrap());
        map.advance(secs(1));
        map.set_max_weight(50);
        let stats = map.stats();
        assert_eq!(
            (stats.expirations, stats.evictions, stats.evicted_weight),
            (3, 2, 20)
        );
    }
}

#[test]
fn without_a_weigher_each_entry_weighs_one() {
    for map in Setup::new(10).caches() {
        map.fill(0..10);
        map.set_max_weight(4);
        assert_eq!(
            (map.len(), map.capacity(), map.stats().evicted_weight),
            (4, 4, 6)
        );
    }
}

#[test]
fn only_evictions_count_as_evicted_weight() {
    for map in WEIGHED.caches() {
        map.put(1, 30);
        map.compute(1, &|_| Change::Amend(60)).unwrap();
        map.put(2, 5);
        map.compute(2, &|_| Change::Remove).unwrap();
        map.put(3, 101);
        assert_eq!((map.weight(), map.stats().evicted_weight), (60, 0));
        map.put(4, 70);
        assert_eq!((map.weight(), map.stats().evicted_weight), (70, 60));
    }
}
