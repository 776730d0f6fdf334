//! `compute`: each change, of a key that is present, absent or expired.

use std::cell::Cell;

use tierhash::{Cause, Change, FullReason, Ttl};

use crate::rig::Event::{Add, Del, Expired};
use crate::rig::{Kind, Setup, secs};

const SETUP: Setup = Setup {
    default_ttl: Some(10),
    reset_ttl: Some(30),
    ..Setup::new(2)
};

#[test]
fn each_change_of_a_present_key() {
    let replaced = [Del(1, 1, Cause::Replaced), Add(1, 2)];
    let cases = [
        (Change::Keep, Some(1), Some(6), &[][..]),
        (Change::Amend(2), Some(2), Some(6), &replaced),
        (Change::Put(2, Ttl::Default), Some(2), Some(10), &replaced),
        (Change::Put(2, secs(3).into()), Some(2), Some(3), &replaced),
        (Change::Put(2, Ttl::Never), Some(2), None, &replaced),
        (Change::Remove, None, None, &[Del(1, 1, Cause::Removed)]),
    ];
    for (change, after, ttl, events) in cases {
        for map in SETUP.each_with_unbounded() {
            map.fill(0..2);
            map.advance(secs(4));
            map.events();
            let computed = map.compute(1, &|seen| (assert_eq!(seen, Some(1)), change).1);
            assert_eq!((computed, map.peek(1)), (Ok([Some(1), after]), after));
            assert_eq!(after.and_then(|_| map.ttl(1)), ttl.map(secs), "{change:?}");
            assert_eq!(map.events(), events);
            map.assert_healthy();
        }
    }
}

#[test]
fn each_change_of_an_absent_or_expired_key() {
    let cases = [
        (Change::Keep, None),
        (Change::Remove, None),
        (Change::Amend(2), Some(10)),
        (Change::Put(2, secs(3).into()), Some(3)),
    ];
    for ((change, ttl), was_there) in cases
        .into_iter()
        .flat_map(|case| [(case, false), (case, true)])
    {
        for map in SETUP.each_with_unbounded() {
            map.fill(1..1 + u64::from(was_there));
            map.advance(secs(10));
            map.events();
            let after = ttl.map(|_| 2);
            let computed = map.compute(1, &|seen| (assert_eq!(seen, None), change).1);
            assert_eq!((computed, map.peek(1)), (Ok([None, after]), after));
            assert_eq!(after.and_then(|_| map.ttl(1)), ttl.map(secs));
            let events = was_there
                .then_some(Expired(1, 1))
                .into_iter()
                .chain(after.map(|v| Add(1, v)));
            assert_eq!(map.events(), Vec::from_iter(events));
        }
    }
}

#[test]
fn only_a_change_that_adds_a_key_needs_room() {
    for map in SETUP.each() {
        map.fill(0..2);
        assert_eq!(map.compute(9, &|_| Change::Keep), Ok([None; 2]));
        assert_eq!(map.compute(9, &|_| Change::Remove), Ok([None; 2]));
        assert_eq!(map.entries(), [(0, 0), (1, 1)]);
        let expected = if map.is_cache() {
            Ok([None, Some(9)])
        } else {
            Err(FullReason::AtCapacity)
        };
        assert_eq!(
            (map.compute(9, &|_| Change::Amend(9)), map.len()),
            (expected, 2)
        );
    }
}

#[test]
fn a_refusal_hands_back_the_key_and_the_computed_value() {
    let table = tierhash::Table::<u64, u64>::new(0);
    let full = table.compute(1, |_| Change::Amend(2)).unwrap_err();
    assert_eq!(full.into_parts(), (1, 2));
}

#[test]
fn it_decides_again_if_another_write_gets_in_first() {
    let changes = [Change::Amend(7), Change::Put(7, Ttl::Never), Change::Remove];
    for (before, rival) in [(Some(1), Some(2)), (Some(1), None), (None, Some(2))] {
        for (first, second) in changes.into_iter().flat_map(|a| changes.map(|b| (a, b))) {
            // Removing an absent key takes effect before the rival.
            if (before, first) == (None, Change::Remove) {
                continue;
            }
            for map in SETUP.each_with_unbounded() {
                before.into_iter().for_each(|v| map.put(1, v));
                let calls = Cell::new(0);
                let computed = map.compute(1, &|seen| {
                    if calls.replace(calls.get() + 1) > 0 {
                        assert_eq!(seen, rival);
                        return second;
                    }
                    match rival {
                        Some(v) => map.put(1, v),
                        None => _ = map.remove(1),
                    }
                    first
                });
                let after = (second != Change::Remove).then_some(7);
                assert_eq!(
                    (computed, calls.get(), map.peek(1)),
                    (Ok([rival, after]), 2, after)
                );
                map.assert_healthy();
            }
        }
    }
}

#[test]
fn amending_keeps_the_maximum_lifetime_and_putting_restarts_it() {
    for map in (Setup {
        max_lifetime: Some(12),
        ..SETUP
    })
    .each_with_unbounded()
    {
        map.fill(0..2);
        map.advance(secs(5));
        map.compute(0, &|_| Change::Amend(5)).unwrap();
        map.compute(1, &|_| Change::Put(5, Ttl::Default)).unwrap();
        map.get_many(&[0, 1]);
        assert_eq!([map.ttl(0), map.ttl(1)], [Some(secs(7)), Some(secs(12))]);
    }
}

#[test]
fn keeping_is_not_a_use() {
    for map in SETUP.of([Kind::Lru]) {
        map.fill(0..2);
        map.compute(0, &|_| Change::Keep).unwrap();
        assert_eq!(
            (map.keys_by_recency(), map.stats().operations()),
            (vec![1, 0], 2)
        );
    }
}

#[test]
fn both_values_stay_readable_after_the_key_has_gone() {
    let map = tierhash::Map::from([("key".to_owned(), "old".to_owned())]);
    let computed = map.compute("key".to_owned(), |_| Change::Amend("new".to_owned()));
    map.clear();
    map.extend((0..1_000).map(|i| (i.to_string(), i.to_string())));
    assert_eq!(
        format!("{computed:?}"),
        r#"Computed { before: Some("old"), after: Some("new") }"#
    );
}
