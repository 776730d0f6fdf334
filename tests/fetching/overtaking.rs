//! Writes and removals during a load.

use tierhash::Change;

use crate::harness::*;

/// Each leaves key 1 absent.
const INVALIDATIONS: [fn(&Cache); 7] = [
    |cache| _ = cache.remove(&1),
    |cache| _ = cache.remove_if(&1, |_, _| true),
    |cache| _ = cache.compute(1, |_| Change::Remove),
    |cache| cache.insert_with_ttl(1, 5, std::time::Duration::ZERO),
    |cache| _ = (cache.insert(1, 5), cache.remove(&1)),
    |cache| cache.retain(|_, _| false),
    |cache| cache.clear(),
];

#[test]
fn later_callers_do_not_wait_for_an_overtaken_load() {
    for invalidate in INVALIDATIONS {
        let cache = counted_cache();
        let (end, loader) = gate();
        let leader = Caller::start(cache.fetch_async(&1, loader));
        let early = Caller::start(cache.fetch_async(&1, unused()));
        invalidate(&cache);

        let (end_second, loader) = gate();
        let second = Caller::start(cache.fetch_async(&1, loader));
        let late = Caller::start(cache.fetch_async(&1, unused()));
        end.send(Ok::<_, Down>(7)).unwrap();
        assert_eq!([leader.finish(), early.finish()], [Ok(7), Ok(7)]);
        assert!(!cache.contains_key(&1));
        assert!(!late.is_woken());

        end_second.send(Ok::<_, Down>(8)).unwrap();
        assert_eq!([second.finish(), late.finish()], [Ok(8), Ok(8)]);
        assert_eq!(cache.get_cloned(&1), Some(8));
    }
}

#[test]
fn a_hung_load_of_any_kind_is_left_behind_each_time() {
    let cache = counted_cache();
    let _unshared = Caller::start(cache.get_or_load_async(1, hung()));
    let mut hung_calls = Vec::new();
    for round in 0..100 {
        cache.remove(&1);
        assert_eq!(at_once(cache.fetch_async(&1, ok(round))), Ok(round));
        assert_eq!(cache.remove(&1).as_deref(), Some(&round));
        hung_calls.push(Caller::start(cache.fetch_async(&1, hung())));
    }
}

#[test]
fn get_or_load_still_runs_one_load_at_a_time() {
    let cache = counted_cache();
    let (end, loader) = gate();
    let leader = Caller::start(cache.get_or_load_async(1, loader));
    cache.remove(&1);
    let late = Caller::start(cache.get_or_load_async(1, ok(8)));
    end.send(Ok::<_, Down>(7)).unwrap();
    assert_eq!([leader.finish(), late.finish()], [Ok(7), Ok(8)]);
}

#[test]
fn a_load_that_takes_over_is_not_overtaken_by_an_earlier_write() {
    let cache = counted_cache();
    let leader = Caller::start(cache.fetch_async(&1, hung()));
    let (end, loader) = gate();
    let mut successor = Caller::start(cache.fetch_async(&1, loader));
    cache.remove(&1);
    drop(leader);
    successor.stays_pending();
    let late = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Ok::<_, Down>(8)).unwrap();
    assert_eq!([successor.finish(), late.finish()], [Ok(8), Ok(8)]);
    assert_eq!(cache.get_cloned(&1), Some(8));
}

#[test]
fn the_waiters_of_an_abandoned_load_join_the_one_that_replaced_it() {
    let cache = counted_cache();
    let leader = Caller::start(cache.fetch_async(&1, hung()));
    let early = [(); 3].map(|()| Caller::start(cache.fetch_async(&1, unused())));
    cache.remove(&1);
    let (end, loader) = gate();
    let second = Caller::start(cache.fetch_async(&1, loader));
    drop(leader);
    let early = early.map(|mut waiter| {
        assert!(waiter.is_woken());
        waiter.stays_pending();
        waiter
    });
    end.send(Ok::<_, Down>(8)).unwrap();
    assert_eq!(second.finish(), Ok(8));
    assert_eq!(early.map(Caller::finish), [Ok(8), Ok(8), Ok(8)]);
}

/// Enough loads for the watches to grow and shrink between each write and the end of its load.
#[test]
fn among_many_loads_a_write_overtakes_exactly_its_own() {
    let cache = &Cache::new(10_000);
    let keys = Vec::from_iter(0..5_000);
    let start = |key| {
        let (end, loader) = gate();
        let caller = Caller::start(cache.fetch_async(key, loader));
        _ = (key % 3 == 0).then(|| cache.remove(key).is_some());
        (*key, end, caller)
    };
    for (key, end, caller) in Vec::from_iter(keys.iter().map(start)) {
        _ = (key % 5 == 0).then(|| cache.remove(&key).is_some());
        end.send(Ok::<_, Down>(key)).unwrap();
        assert_eq!(caller.finish(), Ok(key));
        assert_eq!(cache.contains_key(&key), key % 3 != 0 && key % 5 != 0);
    }
}
