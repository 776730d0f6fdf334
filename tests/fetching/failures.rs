//! Loads that fail, panic or are cancelled.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::harness::*;

#[test]
fn fifty_callers_share_one_failure_which_is_not_stored() {
    let cache = counted_cache();
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    let waiters = [(); 49].map(|()| Caller::start(cache.fetch_async(&1, unused())));
    end.send(Err(Down)).unwrap();
    let error = leader.finish().unwrap_err();
    assert!(waiters.iter().all(Caller::is_woken));
    for waiter in waiters {
        assert!(Arc::ptr_eq(&waiter.finish().unwrap_err(), &error));
    }
    let stats = cache.stats();
    assert_eq!((stats.misses, stats.loads, stats.load_failures), (50, 1, 1));
    assert_eq!(cache.fetch(&1, || Ok::<_, Down>(7)), Ok(7));
}

#[test]
fn waiters_that_cannot_take_the_error_load_for_themselves() {
    let cache = counted_cache();
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    let other_type = Caller::start(cache.fetch_async(&1, async { Err("refused") }));
    let unshared = Caller::start(cache.get_or_load_async(1, async { Err(Cell::new(5)) }));
    let unfailing = Caller::start(cache.get_or_init_async(&1, async { 7 }));
    end.send(Err(Down)).unwrap();
    assert_eq!(leader.finish(), down());
    assert_eq!(other_type.finish(), Err(Arc::new("refused")));
    assert_eq!(unshared.finish(), Err(Cell::new(5)));
    assert_eq!((unfailing.finish(), cache.get_cloned(&1)), (7, Some(7)));
}

#[test]
fn a_fetch_takes_over_from_a_failed_get_or_load() {
    let cache = counted_cache();
    let (end, loader) = gate();
    let leader = Caller::start(cache.get_or_load_async(1, loader));
    let successor = Caller::start(cache.fetch_async(&1, async { Err(Down) }));
    let waiter = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Err(Down)).unwrap();
    assert_eq!(leader.finish(), Err(Down));
    assert_eq!([successor.finish(), waiter.finish()], [down(), down()]);
}

#[test]
fn a_run_of_failures_costs_each_caller_a_few_polls() {
    const CALLERS: usize = 2_000;
    // Whether each load is also overtaken.
    for removes in [false, true] {
        let cache = &counted_cache();
        let call = |number| {
            Caller::start(cache.get_or_load_async(1, async move {
                yield_now().await;
                _ = removes.then(|| cache.remove(&1).is_some());
                Err(number)
            }))
        };
        let (results, polls) = run_all((0..CALLERS).map(call).collect());
        println!("{polls} polls");
        assert!(results.into_iter().eq((0..CALLERS).map(Err)));
        assert!(polls <= 3 * CALLERS, "{polls} polls");
    }
}

#[test]
fn each_cancelled_leader_wakes_one_waiter() {
    let cache = counted_cache();
    let mut callers =
        Vec::from_iter((0..200).map(|_| Caller::start(cache.fetch_async(&1, hung()))));
    while callers.len() > 1 {
        drop(callers.remove(0));
        assert_eq!(callers.iter().filter(|caller| caller.is_woken()).count(), 1);
        assert!(callers[0].is_woken());
        callers[0].stays_pending();
    }
}

#[test]
fn a_panic_reaches_its_own_caller_and_a_waiter_takes_over() {
    let cache = counted_cache();
    let (end, loader) = gate::<Result<u64, Down>>();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    let successor = Caller::start(cache.fetch_async(&1, ok(7)));
    let waiter = Caller::start(cache.fetch_async(&1, unused()));
    drop(end);
    leader.panics();
    assert_eq!([successor.finish(), waiter.finish()], [Ok(7), Ok(7)]);
}

#[test]
fn a_waiter_that_is_woken_to_lead_and_then_cancelled_wakes_the_next() {
    let cache = counted_cache();
    let [leader, woken] = [(); 2].map(|()| Caller::start(cache.fetch_async(&1, hung())));
    let last = Caller::start(cache.fetch_async(&1, ok(7)));
    drop(leader);
    assert!(woken.is_woken() && !last.is_woken());
    drop(woken);
    assert_eq!(last.finish(), Ok(7));
}

#[test]
fn a_newcomer_does_not_wait_for_a_woken_waiter_to_run() {
    let cache = counted_cache();
    let leader = Caller::start(cache.fetch_async(&1, hung()));
    let woken = Caller::start(cache.fetch_async(&1, unused()));
    drop(leader);
    assert_eq!(at_once(cache.fetch_async(&1, ok(7))), Ok(7));
    assert_eq!(woken.finish(), Ok(7));
}

#[test]
fn a_loader_that_fetches_its_own_key_panics_with_the_reason() {
    let cache = counted_cache();
    let in_a_batch = |_| Ok::<_, Down>([(1, cache.get_or_init(&2, || 0))]);
    let calls: [&dyn Fn(); 2] = [
        &|| _ = cache.get_or_init(&1, || cache.get_or_init(&1, || 0)),
        &|| _ = cache.fetch_many(&[1, 2], in_a_batch),
    ];
    for call in calls {
        let payload = catch_unwind(AssertUnwindSafe(call)).unwrap_err();
        assert!(message(&*payload).contains("own key"));
    }
    assert_eq!([1, 2].map(|key| cache.get_or_init(&key, || key)), [1, 2]);
}

#[test]
fn each_call_is_counted_once() {
    let cache = counted_cache();
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    let waiter = Caller::start(cache.get_or_init_async(&1, async { 0 }));
    end.send(Ok::<_, Down>(7)).unwrap();
    assert_eq!((leader.finish(), waiter.finish()), (Ok(7), 7));
    assert_eq!(cache.get_or_init(&1, || 0), 7);
    assert_eq!(cache.get_or_load(2, || Err(Down)), Err(Down));
    let fetched = cache.fetch_many(&[1, 3, 4], |_| Ok::<_, Down>([(3, 3), (4, 4)]));
    assert_eq!(fetched, Ok(vec![Some(7), Some(3), Some(4)]));

    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.adds), (2, 5, 3));
    assert_eq!((stats.loads, stats.load_failures), (3, 1));
}
