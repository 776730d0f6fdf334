//! Several loads of one key at once, and what a load leaves behind for the next.

use std::rc::Rc;

use crate::harness::*;

#[test]
fn a_write_overtakes_every_load_of_its_key() {
    let cache = counted_cache();
    let _overtaken = Caller::start(cache.get_or_load_async(1, hung()));
    cache.remove(&1);
    let removing = async {
        cache.remove(&1);
        7
    };
    assert_eq!(at_once(cache.get_or_init_async(&1, removing)), 7);
    assert!(cache.is_empty());
}

#[test]
fn get_or_load_waits_for_an_overtaken_one_rather_than_take_over_a_fetch() {
    let cache = counted_cache();
    let overtaken = Caller::start(cache.get_or_load_async(1, hung()));
    cache.remove(&1);
    let fetch = Caller::start(cache.fetch_async(&1, hung()));
    let late = Caller::start(cache.get_or_load_async(1, ok(8)));
    drop(fetch);
    assert!(!late.is_woken());
    drop(overtaken);
    assert_eq!(late.finish(), Ok(8));
}

#[test]
fn a_load_that_comes_to_nothing_does_not_keep_its_key() {
    let (cache, key) = (tierhash::Cache::<Rc<u64>, u64>::new(10), Rc::new(1));
    assert_eq!(cache.fetch(&key, || Err(Down)), down());
    drop(Caller::start(cache.fetch_async(&key, hung())));
    assert_eq!(
        cache.fetch_many([&key], |_| Ok::<_, Down>([])),
        Ok(vec![None])
    );
    assert_eq!(Rc::strong_count(&key), 1);
}

#[test]
fn a_waiter_is_not_answered_by_a_later_load() {
    let cache = Cache::new(0);
    let (end, loader) = gate();
    let leader = Caller::start(cache.fetch_async(&1, loader));
    let waiter = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Ok::<_, Down>(7)).unwrap();
    assert_eq!(leader.finish(), Ok(7));
    let (end, loader) = gate();
    let second = Caller::start(cache.fetch_async(&1, loader));
    let late = Caller::start(cache.fetch_async(&1, unused()));
    end.send(Ok::<_, Down>(8)).unwrap();
    assert_eq!(
        [second.finish(), waiter.finish(), late.finish()],
        [Ok(8), Ok(7), Ok(8)]
    );
}
