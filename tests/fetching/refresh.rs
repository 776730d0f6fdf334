//! Reloading an entry before it expires.

use std::sync::Arc;
use std::time::Duration;

use tierhash::ManualClock;

use crate::harness::*;

const REFRESH: Duration = Duration::from_secs(10);
const TTL: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_secs(1);

fn empty() -> (Arc<Cache>, ManualClock) {
    let clock = ManualClock::new();
    let builder = Cache::builder(100).clock(clock.clone()).record_stats();
    let cache = builder.default_ttl(TTL).refresh_after(REFRESH).build();
    (Arc::new(cache.unwrap()), clock)
}

/// Keys 1 and 2 have the value 7, and are due.
fn due() -> (Arc<Cache>, ManualClock) {
    let (cache, clock) = empty();
    cache.extend([(1, 7), (2, 7)]);
    clock.advance(REFRESH + TICK);
    (cache, clock)
}

#[test]
fn age_counts_from_the_last_write_whatever_the_reads() {
    let (cache, clock) = empty();
    assert_eq!(cache.get_or_init(&1, || 1), 1);
    clock.advance(REFRESH - TICK);
    assert_eq!(cache.get_or_init(&1, || 2), 1);
    clock.advance(2 * TICK);
    assert_eq!(cache.get_or_init(&1, || 3), 3);
    assert_eq!(cache.peek(&1).unwrap().ttl(), Some(TTL));
    clock.advance(REFRESH - TICK);
    cache.insert(1, 4);
    clock.advance(REFRESH - TICK);
    assert_eq!(cache.get_or_init(&1, || 5), 4);
}

#[test]
fn one_caller_reloads_and_the_others_get_the_old_value_at_once() {
    let (cache, _) = due();
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    assert_eq!(at_once(cache.fetch_async(&1, unused())), Ok(7));
    assert_eq!(at_once(cache.fetch_spawned(&1, unused(), drop)), Ok(7));
    let batch = cache.fetch_many_async(&[1], |_| async { Err::<[_; 0], _>(Down) });
    assert_eq!(at_once(batch), Ok(vec![Some(7)]));
    end.send(Ok::<_, Down>(8)).unwrap();
    assert_eq!(leader.finish(), Ok(8));
    assert_eq!(at_once(cache.fetch_async(&1, unused())), Ok(8));
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.loads), (5, 0, 1));
}

#[test]
fn only_the_fetch_family_reloads() {
    let (cache, _) = due();
    assert_eq!(cache.get_cloned(&1), Some(7));
    assert_eq!(at_once(cache.get_or_load_async(1, unused())), Ok(7));
}

#[test]
fn while_reloads_fail_the_old_value_is_served_until_its_deadline() {
    let (cache, clock) = due();
    assert_eq!(cache.fetch(&1, || Err(Down)), Ok(7));
    clock.advance(TTL - REFRESH - 2 * TICK);
    assert_eq!(cache.fetch(&1, || Err(Down)), Ok(7));

    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    clock.advance(TICK);
    let waiter = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Err(Down)).unwrap();
    assert_eq!([leader.finish(), waiter.finish()], [down(), down()]);
    assert_eq!(cache.stats().load_failures, 3);
}

#[test]
fn a_reload_that_outlasts_the_entry_answers_those_who_then_miss() {
    let (cache, clock) = due();
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    clock.advance(TTL);
    let waiter = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Ok::<_, Down>(8)).unwrap();
    assert_eq!([leader.finish(), waiter.finish()], [Ok(8), Ok(8)]);
    assert_eq!(cache.get_cloned(&1), Some(8));
}

#[test]
fn nobody_waits_for_a_spawned_reload() {
    let ((cache, _), tasks) = (due(), Spawner::default());
    let fetch =
        |loaded| at_once(cache.fetch_spawned(&1, std::future::ready(loaded), tasks.spawn()));
    assert_eq!(fetch(Ok(0)), Ok(7));
    drop(tasks.only_task());
    assert_eq!(fetch(Err(Down)), Ok(7));
    at_once(tasks.only_task());
    assert_eq!([fetch(Ok(8)), fetch(Ok(0))], [Ok(7), Ok(7)]);
    at_once(tasks.only_task());
    assert_eq!((fetch(Ok(0)), tasks.is_empty()), (Ok(8), true));
}

#[test]
fn a_write_during_a_reload_wins_even_if_it_is_due_by_then() {
    type Write = (fn(&Cache), Option<u64>);
    let writes: [Write; 7] = [
        (|cache| cache.insert(1, 5), Some(5)),
        (|cache| _ = cache.update(&1, |_| 5), Some(5)),
        (|cache| _ = cache.upsert(1, |_| 5), Some(5)),
        (
            |cache| _ = cache.compute(1, |_| tierhash::Change::Amend(5)),
            Some(5),
        ),
        (|cache| _ = cache.remove(&1), None),
        (
            |cache| _ = cache.get_and(&1, |_, _| tierhash::Verdict::Remove),
            None,
        ),
        (|cache| cache.clear(), None),
    ];
    for (write, left) in writes {
        let (cache, clock) = due();
        let reload = || {
            write(&cache);
            clock.advance(REFRESH + TICK);
            8
        };
        assert_eq!(
            (cache.get_or_init(&1, reload), cache.get_cloned(&1)),
            (8, left)
        );
    }
}

#[test]
fn a_failed_reload_does_not_serve_a_value_that_was_removed() {
    let (cache, _) = due();
    let reload = || {
        cache.remove(&1);
        Err(Down)
    };
    assert_eq!(cache.fetch(&1, reload), down());
}

#[test]
fn a_hung_reload_that_is_overtaken_does_not_stop_later_ones() {
    let (cache, clock) = due();
    let _hung = Caller::start(cache.fetch_async(&1, hung()));
    cache.insert(1, 5);
    for value in [8, 9] {
        clock.advance(REFRESH + TICK);
        assert_eq!(at_once(cache.fetch_async(&1, ok(value))), Ok(value));
    }
}

#[test]
fn a_batch_reloads_what_is_due_and_falls_back_on_it() {
    let (cache, _) = due();
    let failing = |_| Err::<[_; 0], _>(Down);
    assert_eq!(cache.fetch_many(&[1, 2], failing), Ok(vec![Some(7); 2]));
    assert_eq!(cache.fetch_many(&[1, 3], failing), down());

    let fetched = cache.fetch_many(&[1, 2, 3], |missing| {
        assert_eq!(missing, [1, 2, 3]);
        Ok::<_, Down>([(1, 8), (3, 9)])
    });
    assert_eq!(fetched, Ok(vec![Some(8), None, Some(9)]));
    assert_eq!([1, 2].map(|key| cache.get_cloned(&key)), [Some(8), None]);
}
