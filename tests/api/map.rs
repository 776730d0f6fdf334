//! What `Map` has beyond the shared operations: no limit, and the standard traits.

use std::collections::{BTreeSet, HashMap};

use std::sync::{Arc, Mutex};

use rand::RngExt;
use tierhash::{Cause, ManualClock, Map, Ttl};

use crate::rig::{Hashing, Kind, Setup, rng, secs};

type Numbers = Map<u64, u64>;

#[test]
fn it_agrees_with_a_hash_map_as_it_grows_and_shrinks() {
    let (map, mut model, mut rng) = (Numbers::new(), HashMap::new(), rng(1));
    for share_of_inserts in [0.9, 0.02, 0.7, 0.0] {
        for value in 0..40_000 {
            let key = rng.random_range(0..12_000);
            if rng.random_bool(share_of_inserts) {
                assert_eq!(
                    map.swap(key, value).map(|old| *old),
                    model.insert(key, value)
                );
            } else {
                assert_eq!(map.remove(&key).map(|old| *old), model.remove(&key));
            }
        }
        assert_eq!((map.len(), map.iter().count()), (model.len(), model.len()));
        assert_eq!(HashMap::from_iter(map.clone()), model);
    }
}

#[test]
fn each_constructor_gives_an_empty_map_without_a_limit() {
    let built = Numbers::builder().build().unwrap();
    for mut map in [
        Numbers::new(),
        Numbers::default(),
        Numbers::with_capacity(3),
        built,
    ] {
        assert!(map.is_empty() && map.iter().next().is_none());
        assert_eq!(map.capacity(), tierhash::MAX_CAPACITY);
        Extend::extend(&mut map, (0..100).zip(0..));
        Extend::extend(&mut &map, (50..150).zip(0..));
        assert_eq!((map.len(), map.get_cloned(&50)), (150, Some(0)));
    }
    assert!(Numbers::builder().collision_rate(1.0).build().is_err());
}

#[test]
fn collecting_keeps_the_last_of_equal_keys() {
    assert_eq!(format!("{:?}", Numbers::from([(1, 1), (1, 2)])), "{1: 2}");
}

#[test]
fn equality_is_of_the_live_entries() {
    let clock = ManualClock::new();
    let map = Numbers::builder().clock(clock.clone()).build().unwrap();
    map.extend([(1, 1), (2, 2)]);
    map.insert_with_ttl(3, 3, secs(1));
    clock.advance(secs(1));
    let same = Numbers::from([(2, 2), (1, 1)]);
    assert_eq!((same == map, map == same), (true, true));
    for other in [
        Numbers::from([(1, 1)]),
        Numbers::from([(1, 1), (2, 9)]),
        Numbers::from([(1, 1), (9, 2)]),
    ] {
        assert_eq!((other == map, map == other), (false, false));
    }
}

#[test]
fn a_clone_is_a_separate_copy_with_the_same_deadlines_and_settings() {
    let clock = ManualClock::new();
    let builder = Numbers::builder()
        .clock(clock.clone())
        .default_ttl(secs(10));
    let map = builder.max_lifetime(secs(60)).build().unwrap();
    map.extend([(1, 1), (2, 2)]);
    map.insert_with_ttl(3, 3, secs(4));
    clock.advance(secs(4));
    let copy = map.clone();
    map.clear();
    copy.set_ttl(&2, Ttl::Never);
    copy.insert(4, 4);
    let left = [1, 2, 3, 4].map(|key| copy.peek(&key)?.ttl());
    assert_eq!(
        left,
        [Some(6), Some(56), None, Some(10)].map(|it| it.map(secs))
    );
    assert!(map.is_empty());
}

#[test]
fn iterating_by_value_hands_over_the_live_entries_and_reports_every_exit() {
    let (clock, exits) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
    let (dels, expiries, value) = (Arc::clone(&exits), Arc::clone(&exits), Arc::new(()));
    let map = Map::<u64, Arc<()>>::builder()
        .clock(clock.clone())
        .on_del(move |_, _, cause| dels.lock().unwrap().push(Some(cause)))
        .on_expired(move |_, _| expiries.lock().unwrap().push(None))
        .build()
        .unwrap();
    (0..6_000).for_each(|key| map.insert_with_ttl(key, Arc::clone(&value), secs(1 + key % 2)));
    // These keep their keys in other nodes.
    (0..100).for_each(|key| _ = map.update(&key, Arc::clone));
    clock.advance(secs(1));

    let taken = BTreeSet::from_iter(map.into_iter().take(2_000).map(|(key, _)| key));
    assert!(taken.len() == 2_000 && taken.iter().all(|key| key % 2 == 1));
    let count = |exit| {
        exits
            .lock()
            .unwrap()
            .iter()
            .filter(|&&it| it == exit)
            .count()
    };
    assert_eq!(
        [Some(Cause::Removed), Some(Cause::Dropped), None].map(count),
        [2_000, 1_000, 3_000]
    );
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_view_lists_the_live_keys_and_values() {
    let map = Numbers::from([(1, 10), (2, 20)]);
    map.insert_with_ttl(3, 30, secs(0));
    let view = map.pin();
    assert_eq!(BTreeSet::from_iter(view.keys()), [&1, &2].into());
    assert_eq!(view.values().sum::<u64>(), 30);
    assert!(
        view.keys()
            .zip(view.values())
            .all(|(key, value)| 10 * key == *value)
    );
}

#[test]
fn any_number_of_keys_can_have_one_hash() {
    let map = Setup {
        hashing: Hashing::Constant,
        ..Setup::new(10)
    }
    .build(Kind::Unbounded);
    map.fill(0..1_000);
    assert_eq!(map.entries(), Vec::from_iter((0..1_000).zip(0..)));
    map.assert_healthy();
}
