//! `Set`.

use std::collections::HashSet;

use rand::RngExt;
use tierhash::{ManualClock, Map, Set};

use crate::rig::{race, rng, secs};

#[test]
fn it_does_what_a_hash_set_does() {
    let (set, mut model, mut rng) = (Set::<u64>::new(), HashSet::new(), rng(1));
    for _ in 0..5_000 {
        let key = rng.random_range(0..100);
        match rng.random_range(0..5) {
            0 | 1 => assert_eq!(set.insert(key), model.insert(key)),
            2 => assert_eq!(set.remove(&key), model.remove(&key)),
            3 if key < 5 => {
                set.retain(|it| it % 5 != key);
                model.retain(|it| it % 5 != key);
            }
            _ => assert_eq!(set.get(&key).as_deref(), model.get(&key)),
        }
        assert_eq!(set.contains(&key), model.contains(&key));
        assert_eq!(set.len(), model.len());
    }
    assert_eq!(HashSet::from_iter(set.iter().map(|key| *key)), model);
    assert_eq!(set, model.iter().copied().collect());
    assert_eq!(HashSet::from_iter(set.clone()), model);
    set.clear();
    assert!(set.is_empty() && set != Set::from([1]));
    assert_eq!(format!("{:?}", Set::from([1_u64, 1])), "{1}");
}

#[test]
fn of_racing_inserts_one_wins() {
    let set = Set::<u64>::new();
    let wins = race(4, |_| (0..5_000).filter(|&key| set.insert(key)).count());
    assert_eq!((wins.iter().sum(), set.len()), (5_000, 5_000));
}

#[test]
fn one_that_is_made_from_a_map_has_its_ttl() {
    let clock = ManualClock::new();
    let builder = Map::<u64, ()>::builder().default_ttl(secs(1));
    let set = Set::from(builder.clock(clock.clone()).build().unwrap());
    set.extend([1, 2]);
    clock.advance(secs(1));
    assert_eq!((set.purge_expired(), set.insert(1)), (2, true));
}
