//! The meaning of each operation on live and absent keys.

use std::cell::Cell;

use tierhash::Verdict;

use crate::rig::{Hashing, Map, Setup};

fn maps() -> impl Iterator<Item = Map> {
    Setup::new(100).each_with_and_without_callbacks()
}

#[test]
fn add_stores_only_if_absent() {
    for map in maps() {
        assert!(map.is_empty());
        assert_eq!((map.add(1, 10), map.add(1, 11)), (Ok(true), Ok(false)));
        assert_eq!(
            (map.get(1), map.len(), map.is_empty()),
            (Some(10), 1, false)
        );
    }
}

#[test]
fn insert_and_swap_store_or_replace() {
    for map in maps() {
        map.put(1, 10);
        map.put(1, 11);
        assert_eq!((map.swap(1, 12), map.swap(2, 20)), (Ok(Some(11)), Ok(None)));
        assert_eq!((map.entries(), map.len()), (vec![(1, 12), (2, 20)], 2));
    }
}

#[test]
fn every_lookup_agrees() {
    for map in maps() {
        map.put(1, 10);
        for (key, value) in [(1, Some(10)), (2, None)] {
            assert_eq!(
                [map.get(key), map.get_cloned(key), map.peek(key)],
                [value; 3]
            );
            assert_eq!(map.contains_key(key), value.is_some());
            let seen = Cell::new(None);
            let found = map.get_and(key, &|v| {
                seen.set(Some(v));
                Verdict::Keep
            });
            assert_eq!((found, seen.get()), (value.is_some(), value));
        }
    }
}

#[test]
fn get_many_answers_in_order_for_any_batch_length() {
    for map in maps() {
        map.fill(0..60);
        for length in [0, 1, 31, 32, 33, 64, 65, 500] {
            let keys: Vec<u64> = (0..length).map(|i| i * 37 % 90).collect();
            let expected: Vec<_> = keys.iter().map(|&k| (k < 60).then_some(k)).collect();
            assert_eq!(map.get_many(&keys), expected);
        }
    }
}

#[test]
fn get_many_sees_what_its_visitor_wrote() {
    let table = tierhash::Table::new(10);
    table.insert(2, 20).unwrap();
    let mut seen = Vec::new();
    table.get_many(&[0, 1, 2], |index, value| {
        seen.push(value.copied());
        if index == 0 {
            table.insert(1, 10).unwrap();
            table.remove(&2);
        }
    });
    assert_eq!(seen, [None, Some(10), None]);
}

#[test]
fn get_many_is_not_misled_by_slots_that_changed_hands_after_it_began() {
    let table = tierhash::Table::new(32);
    let keys = Vec::from_iter(0..32);
    let mut seen = Vec::new();
    keys.iter().for_each(|&k| table.insert(k, k).unwrap());
    table.get_many(&keys, |index, value| {
        seen.push(value.copied());
        if index == 0 {
            table.clear();
            for k in (1..32).rev() {
                let key = if k % 2 == 0 { k } else { k + 100 };
                table.insert(key, k + 1000).unwrap();
            }
        }
    });
    let expected = (1..32).map(|k| (k % 2 == 0).then_some(k + 1000));
    assert_eq!(seen[1..], Vec::from_iter(expected));
}

#[test]
fn removals_return_what_they_removed() {
    for map in maps() {
        map.fill(1..3);
        assert_eq!((map.remove(1), map.remove(1)), (Some(1), None));
        assert_eq!(map.remove_if(1, &|_| unreachable!()), None);
        assert_eq!((map.remove_if(2, &|v| v != 2), map.len()), (None, 1));
        assert_eq!((map.remove_if(2, &|v| v == 2), map.len()), (Some(2), 0));
    }
}

#[test]
fn update_needs_the_key_and_upsert_adds_it() {
    for map in maps() {
        assert_eq!(map.update(1, &|_| unreachable!()), None);
        for round in 0..200 {
            assert_eq!(map.upsert(1, &|v| v.map_or(0, |v| v + 1)), Ok(3 * round));
            map.update(1, &|v| v + 1);
            assert_eq!(map.update(1, &|v| v + 1), Some(3 * round + 2));
        }
        assert_eq!(map.entries(), [(1, 599)]);
        map.assert_healthy();
    }
}

#[test]
fn a_closure_runs_again_on_the_value_that_overtook_it() {
    for map in maps() {
        let overtake = |seen| {
            if seen == 1 {
                map.put(1, 5);
            }
            seen
        };
        map.put(1, 1);
        assert_eq!(map.update(1, &|v| overtake(v) * 10), Some(50));
        map.put(1, 1);
        assert_eq!(map.upsert(1, &|v| overtake(v.unwrap()) * 10), Ok(50));
        map.put(1, 1);
        assert_eq!(map.remove_if(1, &|v| overtake(v) == 1), None);
        map.put(1, 1);
        map.retain(&|_, v| overtake(v) != 1);
        assert_eq!(map.entries(), [(1, 5)]);

        assert_eq!(map.update(1, &|_| map.remove(1).unwrap()), None);
        assert_eq!(
            map.upsert(1, &|v| v.map_or_else(|| overtake(1), |v| v * 10)),
            Ok(50)
        );
    }
}

#[test]
fn get_or_insert_with_computes_on_a_miss_and_yields_to_a_winner() {
    for map in maps() {
        assert_eq!(map.get_or_insert_with(1, &|| 10), Ok(10));
        assert_eq!(map.get_or_insert_with(1, &|| unreachable!()), Ok(10));
        let loser = || {
            map.put(2, 20);
            21
        };
        assert_eq!(
            (map.get_or_insert_with(2, &loser), map.peek(2)),
            (Ok(20), Some(20))
        );
    }
}

#[test]
fn retain_and_clear_remove_what_they_should() {
    for map in maps() {
        map.fill(0..100);
        map.retain(&|k, _| k % 40 == 0);
        assert_eq!(
            (map.entries(), map.len()),
            (vec![(0, 0), (40, 40), (80, 80)], 3)
        );
        map.clear();
        assert_eq!((map.entries(), map.len()), (vec![], 0));
    }
}

#[test]
fn iteration_sees_each_key_once_while_all_are_replaced() {
    for hashing in [Hashing::Good, Hashing::Constant] {
        for map in (Setup {
            hashing,
            ..Setup::new(60)
        })
        .each()
        {
            map.fill(0..60);
            let mut seen = Vec::new();
            map.for_each(&mut |key, _| {
                seen.push(key);
                (0..30).for_each(|k| map.put(k, 0));
                (30..60).for_each(|k| _ = map.update(k, &|v| v + 1));
            });
            seen.sort_unstable();
            assert_eq!(seen, Vec::from_iter(0..60));
        }
    }
}

/// The freed place comes before the survivor's, in whichever tier each of them is.
#[test]
fn a_hole_left_by_a_colliding_key_admits_no_twin() {
    for keys in [2, 13, 14, 37, 38, 60] {
        for map in (Setup {
            hashing: Hashing::Constant,
            ..Setup::new(64)
        })
        .each()
        {
            map.fill(0..keys);
            for hole in 0..keys - 1 {
                assert_eq!(map.remove(hole), Some(hole));
                assert!((hole + 1..keys).all(|k| map.add(k, 99) == Ok(false)));
            }
            let last = keys - 1;
            assert_eq!(
                (map.swap(last, 7), map.remove(last)),
                (Ok(Some(last)), Some(7))
            );
            assert_eq!((map.get(last), map.len()), (None, 0));
        }
    }
}
