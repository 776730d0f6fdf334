//! An entry that expires in the middle of a call stays expired, and `on_expired` cannot trap a call.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tierhash::{Cache, Change, Table, Ttl, Verdict};

use crate::harness::must_end;
use crate::rig::trap::{self, Site};
use crate::rig::{Kind, Map, Setup, secs};

#[test]
fn a_use_that_is_held_up_past_the_deadline_does_not_revive_the_entry() {
    let uses: [fn(&Map); 4] = [
        |map| _ = map.get(1),
        |map| _ = map.set_ttl(1, secs(10)),
        |map| _ = map.get_and(1, &|_| Verdict::SetTtl(secs(10).into())),
        |map| _ = map.add(1, 2),
    ];
    for callbacks in [false, true] {
        let setup = Setup {
            default_ttl: Some(10),
            reset_ttl: Some(10),
            callbacks,
            ..Setup::new(2)
        };
        for (number, kind) in
            (0..uses.len()).flat_map(|n| Kind::WITH_UNBOUNDED.map(|kind| (n, kind)))
        {
            for reading in 0.. {
                let map = Arc::new(setup.build(kind));
                map.put(1, 1);
                map.set_time(secs(5));
                let held_up = Arc::clone(&map);
                trap::set(Site::Clock, reading, move || held_up.set_time(secs(12)));
                uses[number](&map);
                if !trap::clear() {
                    assert!(reading >= 1);
                    break;
                }
                // A use at 5 s may keep it until 15 s. One at 12 s came too late to keep it at all.
                map.set_time(secs(15));
                assert_ne!(
                    map.peek(1),
                    Some(1),
                    "{kind:?}, use {number}, reading {reading}"
                );
            }
        }
    }
}

const NEW: u64 = u64::MAX;

/// For each call, makes a `$type` that is full of expired entries, whose `on_expired` adds its key
/// again with a zero TTL.
macro_rules! assert_each_returns {
    ($type:ident, $builder:expr, $($call:expr),* $(,)?) => {
        let calls: &[fn(&$type<u64, u64>)] = &[$($call),*];
        for (number, call) in calls.iter().enumerate() {
            for capacity in [1, 4, 300] {
                // Far more callbacks than one call may cause. They stop there, so a runaway ends.
                let runaway = 500 + 50 * capacity;
                let (callbacks, clock) = (Arc::new(AtomicU64::new(0)), tierhash::ManualClock::new());
                let map = Arc::new_cyclic(|map: &Weak<$type<u64, u64>>| {
                    let (map, callbacks) = (map.clone(), Arc::clone(&callbacks));
                    let again = move |&key: &u64, _: &u64| {
                        if callbacks.fetch_add(1, SeqCst) < runaway && let Some(map) = map.upgrade() {
                            _ = map.add_with_ttl(key, 0, Duration::ZERO);
                        }
                    };
                    $builder(capacity as usize).clock(clock.clone()).on_expired(again).build().unwrap()
                });
                (0..capacity).for_each(|key| _ = map.add_with_ttl(key, 0, secs(1)));
                clock.advance(secs(1));
                call(&map);
                let callbacks = callbacks.load(SeqCst);
                assert!((1..runaway).contains(&callbacks), "call {number} at capacity {capacity}: {callbacks}");
            }
        }
    };
}

#[test]
fn an_on_expired_that_adds_its_key_with_a_zero_ttl_traps_no_call_of_a_table() {
    must_end(|| {
        assert_each_returns!(
            Table,
            Table::builder,
            |table| assert_eq!(table.add(NEW, 9), Ok(true)),
            |table| assert_eq!(table.add(0, 9), Ok(true)),
            |table| assert_eq!(table.insert(NEW, 9), Ok(())),
            |table| assert_eq!(table.insert(0, 9), Ok(())),
            |table| assert!(table.compute(NEW, |_| Change::Amend(9)).is_ok()),
            |table| assert!(table.compute(0, |_| Change::Put(9, Ttl::Never)).is_ok()),
            |table| assert!(table.get(&0).is_none() && table.remove(&0).is_none()),
            |table| assert!(table.purge_expired() > 0),
            |table| assert_eq!(table.iter().count(), 0),
            |table| table.clear(),
        );
    });
}

#[test]
fn an_on_expired_that_adds_its_key_with_a_zero_ttl_traps_no_call_of_a_cache() {
    let by_weight = |bound| Cache::builder_by_weight(bound as u64, |_, _| 1);
    for builder in [Cache::<u64, u64>::builder, by_weight] {
        must_end(move || {
            assert_each_returns!(
                Cache,
                builder,
                |cache| assert!(cache.add(NEW, 9) && cache.contains_key(&NEW)),
                |cache| assert!(cache.add(0, 9)),
                |cache| cache.insert(NEW, 9),
                |cache| cache.insert(0, 9),
                |cache| assert_eq!(cache.compute(NEW, |_| Change::Amend(9)).after(), Some(&9)),
                |cache| assert_eq!(cache.compute(0, |_| Change::Amend(9)).before(), None),
                |cache| assert!(cache.purge_expired() > 0),
                |cache| assert!(cache.evict_if_full().is_none()),
                |cache| cache.set_capacity(0),
            );
        });
    }
}
