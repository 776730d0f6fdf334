//! De-duplicated loading: one load at a time, the hand-over, and writes that overtake a load.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, Waker};

use loom::sync::atomic::AtomicU32;
use loom_tests::{Callbacks, Key, Life::*, Op::*, Reply, Setup, Subject, Value, explore, race};
use tierhash::Eviction;

/// What stands behind the cache: a number that each access sees as it is.
struct Source(AtomicU32);

impl Source {
    /// Adds to the number and gives the result.
    fn add(&self, amount: u32) -> u32 {
        self.0.fetch_add(amount, AcqRel) + amount
    }
}

/// Races the roles with each starting first, on a cache with every callback. Their results, each
/// with the value that was left for 'a', must be exactly those `expected`.
fn check<T: Debug + Ord + Send + 'static, const THREADS: usize>(
    name: &str,
    preemptions: usize,
    role: impl Fn(&Subject, &Source, usize) -> T + Copy + Send + Sync + 'static,
    expected: impl IntoIterator<Item = ([T; THREADS], Option<u32>)>,
) {
    check_from(false, name, preemptions, role, expected);
}

/// If it `is_refresh`, 'a' starts with the value 9, which is due for one.
fn check_from<T: Debug + Ord + Send + 'static, const THREADS: usize>(
    is_refresh: bool,
    name: &str,
    preemptions: usize,
    role: impl Fn(&Subject, &Source, usize) -> T + Copy + Send + Sync + 'static,
    expected: impl IntoIterator<Item = ([T; THREADS], Option<u32>)>,
) {
    let run = move |first| {
        let setup = Setup::cache(2, Eviction::Lru)
            .callbacks(Callbacks::All)
            .pinned();
        let cache = Subject::new(if is_refresh { setup.reloading() } else { setup });
        // The first entry and the first load set things up, whose steps would multiply the schedules.
        cache.apply(Insert('a', 9, Endless));
        cache.apply(Remove('a'));
        load(&cache, 'a', || None);
        if is_refresh {
            cache.apply(Insert('a', 9, Endless));
            cache.apply(Tick);
        }
        let source = Arc::new(Source(AtomicU32::new(0)));
        let results = race(&cache, THREADS, first, move |cache, number| {
            role(cache, &source, number)
        });
        (results.try_into().unwrap(), cache.finish('a'))
    };
    let outcomes = (0..THREADS).flat_map(|first| explore(name, preemptions, move || run(first)));
    assert_eq!(BTreeSet::from_iter(outcomes), BTreeSet::from_iter(expected));
}

fn load(cache: &Subject, key: char, loader: impl FnOnce() -> Option<u32>) -> Option<u32> {
    let loader = || loader().map(Value::new).ok_or(());
    let loaded = cache.cache().get_or_load(Key::new(key), loader);
    loaded.ok().map(|value| value.number())
}

// In the first models a loader gives its number among the loads, so a second load shows as a 2.

#[test]
fn two_misses_cause_one_load() {
    check(
        "two misses",
        3,
        |cache, loads, _| load(cache, 'a', || Some(loads.add(1))),
        [([Some(1); 2], Some(1))],
    );
}

#[test]
fn three_misses_cause_one_load() {
    check(
        "three misses",
        1,
        |cache, loads, _| load(cache, 'a', || Some(loads.add(1))),
        [([Some(1); 3], Some(1))],
    );
}

#[test]
fn colliding_keys_do_not_share_a_load() {
    check(
        "colliding loads",
        2,
        |cache, _, role| load(cache, ['a', 'b'][role], || Some([1, 2][role])),
        [([Some(1), Some(2)], Some(1))],
    );
}

/// A call that ends alone serves the next load. Nobody who found it before may wait for that one.
#[test]
fn a_call_is_reused_only_if_nobody_has_found_it() {
    check(
        "a load after a colliding one",
        2,
        |cache, _, role| {
            let first = load(cache, 'b', || Some(2));
            [
                first,
                (role == 0).then(|| load(cache, 'a', || Some(1))).flatten(),
            ]
        },
        [([[Some(2), Some(1)], [Some(2), None]], Some(1))],
    );
}

#[test]
fn a_loader_that_fails_hands_over() {
    check(
        "the first load fails",
        3,
        |cache, loads, _| load(cache, 'a', || Some(loads.add(1)).filter(|&load| load > 1)),
        [([None, Some(2)], Some(2)), ([Some(2), None], Some(2))],
    );
}

#[test]
fn one_of_two_waiters_takes_over() {
    check(
        "the first of three loads fails",
        1,
        |cache, loads, _| load(cache, 'a', || Some(loads.add(1)).filter(|&load| load > 1)),
        [0, 1, 2].map(|failed| {
            let results = [0, 1, 2].map(|role| (role != failed).then_some(2));
            (results, Some(2))
        }),
    );
}

/// The future is dropped after one poll: as the loader, as a waiter, or having hit.
#[test]
fn a_load_that_is_cancelled_hands_over() {
    let poll_once = |cache: &Subject| {
        let never = std::future::pending::<Result<Value, ()>>();
        let future = pin!(cache.cache().get_or_load_async(Key::new('a'), never));
        match future.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(loaded) => Some(loaded.unwrap().number()),
            Poll::Pending => None,
        }
    };
    check(
        "a cancelled load",
        3,
        move |cache, loads, role| match role {
            0 => poll_once(cache),
            _ => load(cache, 'a', || Some(loads.add(1))),
        },
        [([None, Some(1)], Some(1)), ([Some(1); 2], Some(1))],
    );
}

/// The error is the number of the load that failed.
fn fetch(cache: &Subject, loader: impl FnOnce() -> Result<u32, u32>) -> Result<u32, u32> {
    let fetched = cache
        .cache()
        .fetch(&Key::new('a'), || loader().map(Value::new));
    fetched.map(|value| value.number()).map_err(|error| *error)
}

#[test]
fn a_fetch_shares_a_failure_or_comes_after_it() {
    let first_fails = |load| if load == 1 { Err(load) } else { Ok(load) };
    check(
        "the first fetch fails",
        2,
        move |cache, loads, _| fetch(cache, || first_fails(loads.add(1))),
        [
            ([Err(1), Err(1)], None),
            ([Err(1), Ok(2)], Some(2)),
            ([Ok(2), Err(1)], Some(2)),
        ],
    );
}

/// Polls a call that never loads, once.
fn start(cache: &Subject) -> impl Sized {
    let never = std::future::pending::<Result<Value, ()>>();
    let mut call = Box::pin(cache.cache().get_or_load_async(Key::new('a'), never));
    let _ = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    call
}

/// Only one waiter is woken, and it may be one that is cancelled instead.
#[test]
fn a_cancelled_waiter_passes_the_lead_on() {
    check(
        "a cancelled leader and waiter",
        2,
        |cache, loads, role| match role {
            0 => {
                drop((start(cache), start(cache)));
                None
            }
            _ => fetch(cache, || Ok(loads.add(1))).ok(),
        },
        [([None, Some(1)], Some(1))],
    );
}

#[test]
fn batches_in_opposite_orders_load_each_key_once() {
    let batch = |cache: &Subject, loads: &Source, role: usize| {
        let keys = [['a', 'b'], ['b', 'a']][role].map(Key::new);
        let select = |missing: Vec<Key>| {
            loads.add(missing.len() as u32);
            Ok::<_, ()>(missing.into_iter().map(|key| (key, Value::new(7))))
        };
        let values = cache.cache().fetch_many(&keys, select).unwrap();
        assert!(loads.add(0) <= 2, "a key was loaded twice");
        Vec::from_iter(values.iter().flatten().map(Value::number))
    };
    check(
        "two batches",
        1,
        batch,
        [([vec![7; 2], vec![7; 2]], Some(7))],
    );
}

// In the rest, a writer changes the source from 0 to 1 and then tells the cache. From the instant
// that returns, the cache never gives 0, even if the load's node was already published.

const STALE: Option<u32> = Some(0);
const FRESH: Option<u32> = Some(1);

/// Role 0 loads 'a'. Role 1 changes the source and then runs `write`.
fn load_or_write(
    write: fn(&Subject) -> Option<u32>,
) -> impl Fn(&Subject, &Source, usize) -> Option<u32> + Copy {
    move |cache, source, role| {
        if role == 0 {
            return load(cache, 'a', || Some(source.add(0)));
        }
        source.add(1);
        write(cache)
    }
}

fn peek(cache: &Subject) -> Option<u32> {
    match cache.apply(Peek('a')) {
        Reply::Found(value) => Some(value),
        _ => None,
    }
}

/// A fresh value may be stored after the removal, or be removed or overtaken by it.
const AFTER_A_REMOVAL: [([Option<u32>; 2], Option<u32>); 4] = [
    ([STALE, None], None),
    ([FRESH, None], None),
    ([FRESH, None], FRESH),
    ([FRESH, FRESH], FRESH),
];

#[test]
fn a_removal_overtakes_a_load() {
    let write = |cache: &Subject| {
        cache.apply(Remove('a'));
        peek(cache)
    };
    check("remove", 3, load_or_write(write), AFTER_A_REMOVAL);
}

#[test]
fn a_clear_overtakes_a_load() {
    let write = |cache: &Subject| {
        cache.cache().clear();
        peek(cache)
    };
    check("clear", 1, load_or_write(write), AFTER_A_REMOVAL);
}

/// Role 0 refreshes 'a'. Role 1 changes the source and then runs a `retain` that `keeps` all or none.
fn refresh_or_retain(keeps: bool) -> impl Fn(&Subject, &Source, usize) -> Option<u32> + Copy {
    move |cache, source, role| {
        if role == 0 {
            return fetch(cache, || Ok(source.add(0))).ok();
        }
        source.add(1);
        cache.cache().retain(|_, _| keeps);
        peek(cache).filter(|_| !keeps)
    }
}

#[test]
fn a_retain_overtakes_a_refresh_only_by_removing_its_entry() {
    let stored = [STALE, FRESH].map(|loaded| ([loaded, None], loaded));
    check_from(true, "retain all", 2, refresh_or_retain(true), stored);
    check_from(
        true,
        "retain none",
        2,
        refresh_or_retain(false),
        AFTER_A_REMOVAL,
    );
}

/// The insert may look for a load before there is one, and add its entry after the clear.
#[test]
fn a_refresh_from_before_a_clear_does_not_replace_a_racing_insert() {
    let role = |cache: &Subject, _: &Source, role| {
        if role == 0 {
            cache.apply(Insert('a', 8, Endless));
            return;
        }
        let _ = fetch(cache, || {
            cache.cache().clear();
            cache.apply(Tick);
            Ok(7)
        });
    };
    let expected = [None, Some(8)].map(|left| ([(); 2], left));
    check_from(true, "insert, clear", 2, role, expected);
}

#[test]
fn an_insert_overtakes_a_load() {
    let write = |cache: &Subject| {
        cache.apply(Insert('a', 9, Endless));
        peek(cache)
    };
    let expected = [STALE, FRESH, Some(9)].map(|loaded| ([loaded, Some(9)], Some(9)));
    check("insert", 2, load_or_write(write), expected);
}

#[test]
fn a_caller_does_not_join_a_load_that_it_has_overtaken() {
    let write = |cache: &Subject| {
        cache.apply(Remove('a'));
        load(cache, 'a', || FRESH)
    };
    let expected = [STALE, FRESH].map(|loaded| ([loaded, FRESH], FRESH));
    check("remove, then load", 2, load_or_write(write), expected);
}

#[test]
fn a_fetch_loads_beside_a_load_that_it_has_overtaken() {
    let write = |cache: &Subject| {
        cache.apply(Remove('a'));
        fetch(cache, || Ok(1)).ok()
    };
    let expected = [STALE, FRESH].map(|loaded| ([loaded, FRESH], FRESH));
    check("remove, then fetch", 2, load_or_write(write), expected);
}

/// The load of 'a' spans the race, in which loads of other keys make its watch move.
#[test]
fn a_mark_survives_a_resize_of_the_watches() {
    let run = || {
        let cache = Subject::new(Setup::cache(2, Eviction::Lru).distinct_hashes());
        let loaded = load(&cache, 'a', || {
            race(&cache, 2, 0, |cache, role| match role {
                // Enough for one of them to share the shard of 'a'.
                0 => ('b'..='m').for_each(|key| assert_eq!(load(cache, key, || None), None)),
                _ => _ = cache.apply(Remove('a')),
            });
            STALE
        });
        (loaded, cache.finish('a'))
    };
    let outcomes = explore("remove during a resize", 2, run);
    assert_eq!(outcomes, BTreeSet::from([(STALE, None)]));
}
