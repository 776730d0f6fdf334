//! `MutexMap`: a change against a removal, against another change, and against expiry.

use std::collections::BTreeSet;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use loom_tests::{Setup, Subject, explore, race};
use tierhash::{ManualClock, MutexMap};

const IDLE: Duration = Duration::from_secs(1);

struct Counter {
    map: MutexMap<u8, u32, BuildHasherDefault<DefaultHasher>>,
    clock: ManualClock,
}

type Role = fn(&Counter) -> Option<u32>;

/// What a model begins with.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Absent,
    Ten,
    TenWithIdleTime,
}

fn increment(counter: &Counter) -> Option<u32> {
    let add = |value: &mut Option<u32>| *value.insert(value.unwrap_or(0) + 1);
    Some(counter.map.with_entry(0, add))
}

/// Races the roles with each starting first. Their results, with the value that was left, must be
/// exactly those `expected`.
fn check(
    name: &str,
    preemptions: usize,
    start: Start,
    roles: [Role; 2],
    expected: &[([Option<u32>; 2], Option<u32>)],
) {
    let run = move |first| {
        let clock = ManualClock::new();
        let mut builder = MutexMap::builder().hasher(Default::default());
        if start == Start::TenWithIdleTime {
            builder = builder.time_to_idle(IDLE).clock(clock.clone());
        }
        let map = builder.build().unwrap();
        map.insert(0, 10);
        if start == Start::Absent {
            map.remove(&0);
        }
        let counter = Arc::new(Counter { map, clock });
        let shared = Arc::clone(&counter);
        let results = race(&Subject::new(Setup::map()), 2, first, move |_, role| {
            // Other models explore a thread's first use and its collections. Here their steps would
            // only multiply the schedules.
            loom::stop_exploring();
            shared.map.purge_expired();
            let pin = shared.map.pin();
            loom::explore();
            let result = roles[role](&shared);
            // A role that has yielded may go on at any step, and could not stop exploring too.
            if start == Start::TenWithIdleTime {
                drop(pin);
            } else {
                loom::stop_exploring();
                drop(pin);
                loom::explore();
            }
            result
        });
        let left = counter.map.get_cloned(&0);
        assert_eq!(counter.map.len(), left.iter().len());
        if start == Start::TenWithIdleTime {
            counter.clock.advance(IDLE);
            let purged = counter.map.purge_expired();
            assert_eq!(purged, left.iter().len(), "an entry has no timer");
        }
        (results.try_into().unwrap(), left)
    };
    let outcomes = (0..2).flat_map(|first| explore(name, preemptions, move || run(first)));
    let expected = BTreeSet::from_iter(expected.iter().copied());
    assert_eq!(BTreeSet::from_iter(outcomes), expected);
}

#[test]
fn a_change_is_removed_with_the_value_or_starts_a_new_one() {
    check(
        "change against remove",
        2,
        Start::Ten,
        [increment, |it| it.map.remove(&0)],
        &[([Some(11), Some(11)], None), ([Some(1), Some(10)], Some(1))],
    );
}

#[test]
fn retain_removes_only_the_value_that_it_judged() {
    let sweep: Role = |it| {
        it.map.retain(|_, value| *value != 10);
        None
    };
    check(
        "change against retain",
        1,
        Start::Ten,
        [increment, sweep],
        &[([Some(11), None], Some(11)), ([Some(1), None], Some(1))],
    );
}

#[test]
fn a_missing_value_is_made_once() {
    check(
        "two first changes",
        2,
        Start::Absent,
        [increment, increment],
        &[([Some(1), Some(2)], Some(2)), ([Some(2), Some(1)], Some(2))],
    );
}

#[test]
fn a_change_outlives_an_entry_that_is_left_empty() {
    check(
        "change against an empty entry",
        1,
        Start::Absent,
        [increment, |it| it.map.with_entry(0, |value| *value)],
        &[([Some(1), None], Some(1)), ([Some(1), Some(1)], Some(1))],
    );
}

#[test]
fn a_purge_takes_no_entry_from_under_its_closure() {
    let outlast: Role = |it| {
        it.map.with(&0, |value| {
            it.clock.advance(IDLE);
            // Loom does not reorder a `try_lock` with an unlock, so it would not stop here.
            loom::thread::yield_now();
            *value += 1;
            *value
        })
    };
    let purge_and_increment: Role = |it| {
        assert_eq!(it.map.purge_expired(), 0);
        increment(it)
    };
    check(
        "change against expiry",
        1,
        Start::TenWithIdleTime,
        [outlast, purge_and_increment],
        &[
            ([Some(11), Some(12)], Some(12)),
            ([Some(12), Some(11)], Some(12)),
        ],
    );
}
