//! Many keys with one load.

use std::cell::RefCell;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Weak};

use crate::harness::*;

type Pairs = Result<Vec<(u64, u64)>, Down>;

fn times_ten(keys: Vec<u64>) -> Pairs {
    Ok(keys.into_iter().map(|key| (key, 10 * key)).collect())
}

/// Answers each load after one poll, and remembers what it was asked.
#[derive(Default)]
struct Source(RefCell<Vec<Vec<u64>>>);

impl Source {
    async fn select(&self, keys: Vec<u64>) -> Pairs {
        self.0.borrow_mut().push(keys.clone());
        yield_now().await;
        times_ten(keys.into_iter().filter(|&key| key != 404).collect())
    }

    fn start<'a>(
        &'a self,
        cache: &'a Cache,
        keys: &'a [u64],
    ) -> Caller<'a, Result<Vec<Option<u64>>, Arc<Down>>> {
        Caller::start(cache.fetch_many_async(keys, |missing| self.select(missing)))
    }
}

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

#[test]
fn it_asks_once_for_each_missing_key_and_answers_in_order() {
    fn check(cache: &tierhash::Cache<u64, u64, impl std::hash::BuildHasher>) {
        cache.insert(2, 7);
        let fetched = cache.fetch_many(&[3, 2, 404, 1, 3, 404, 2], |missing| {
            assert_eq!(missing, [3, 404, 1]);
            Ok::<_, Down>([(1, 0), (9, 90), (2, 0), (3, 30), (1, 10)])
        });
        let expected = [30, 7, 0, 10, 30, 0, 7].map(|value| (value > 0).then_some(value));
        assert_eq!(fetched.unwrap(), expected);
        let stored = [1, 2, 3, 9, 404].map(|key| cache.get_cloned(&key));
        assert_eq!(stored, [Some(10), Some(7), Some(30), None, None]);
    }
    check(&counted_cache());
    let colliding = Cache::builder(100).hasher(BuildHasherDefault::<Constant>::default());
    check(&colliding.build().unwrap());
}

#[test]
fn it_does_not_load_when_nothing_is_missing() {
    let cache = counted_cache();
    cache.insert(1, 7);
    let unused = |_| -> Pairs { panic!("nothing is missing") };
    assert_eq!(cache.fetch_many(&[1, 1], unused), Ok(vec![Some(7); 2]));
    assert_eq!(cache.fetch_many(&[0; 0], unused), Ok(vec![]));
}

#[test]
fn it_answers_for_more_keys_than_the_cache_holds() {
    let (cache, keys) = (Cache::new(3), Vec::from_iter(0..10_000));
    let fetched = cache.fetch_many(&keys, times_ten).unwrap();
    assert!(
        fetched
            .into_iter()
            .eq(keys.iter().map(|key| Some(10 * key)))
    );
    assert_eq!(cache.len(), 3);
}

#[test]
fn a_row_that_is_invalidated_during_the_query_is_not_stored() {
    let cache = counted_cache();
    let fetched = cache.fetch_many(&[1, 2, 3], |missing| {
        cache.remove(&1);
        cache.insert(2, 7);
        times_ten(missing)
    });
    assert_eq!(fetched, Ok(vec![Some(10), Some(20), Some(30)]));
    let stored = [1, 2, 3].map(|key| cache.get_cloned(&key));
    assert_eq!(stored, [None, Some(7), Some(30)]);
}

#[test]
fn overlapping_batches_load_side_by_side_and_share_what_they_find() {
    let (cache, source) = (Cache::new(0), Source::default());
    let first = source.start(&cache, &[1, 2, 404]);
    let mut second = source.start(&cache, &[404, 3, 2]);
    let mut third = source.start(&cache, &[3, 1]);
    let single = Caller::start(cache.fetch_async(&2, unused()));
    assert_eq!(source.0.take(), [vec![1, 2, 404], vec![3]]);

    second.stays_pending();
    third.stays_pending();
    assert_eq!(first.finish(), Ok(vec![Some(10), Some(20), None]));
    assert_eq!(second.finish(), Ok(vec![None, Some(30), Some(20)]));
    assert_eq!(third.finish(), Ok(vec![Some(30), Some(10)]));
    assert_eq!((single.finish(), source.0.take().len()), (Ok(20), 0));
}

#[test]
fn a_fetch_of_a_key_that_the_batch_did_not_find_runs_its_own_loader() {
    let (cache, source) = (counted_cache(), Source::default());
    let batch = source.start(&cache, &[404]);
    let single = Caller::start(cache.fetch_async(&404, ok(7)));
    assert_eq!((batch.finish(), single.finish()), (Ok(vec![None]), Ok(7)));
}

#[test]
fn a_failure_reaches_all_who_waited_for_any_of_its_keys() {
    let (cache, source) = (counted_cache(), Source::default());
    let failing = Caller::start(cache.fetch_many_async(&[1, 2], |_| async {
        yield_now().await;
        Pairs::Err(Down)
    }));
    let single = Caller::start(cache.fetch_async(&1, unused()));
    let overlapping = source.start(&cache, &[2, 3]);
    assert_eq!((failing.finish(), single.finish()), (down(), down()));
    assert_eq!(overlapping.finish(), down());
    let stored = [1, 2, 3].map(|key| cache.get_cloned(&key));
    assert_eq!(stored, [None, None, Some(30)]);
}

#[test]
fn keys_whose_loads_come_to_nothing_are_loaded_together() {
    let (cache, source) = (counted_cache(), Source::default());
    let cancelled = Caller::start(cache.fetch_async(&1, hung()));
    let (panic, loader) = gate::<Result<u64, Down>>();
    let panicking = Caller::start(cache.fetch_async(&2, loader));
    let (fail, loader) = gate();
    let other_type = Caller::start(cache.fetch_async(&3, loader));
    let batches = vec![
        source.start(&cache, &[3, 2, 1, 4]),
        source.start(&cache, &[1, 2]),
    ];

    drop((cancelled, panic));
    panicking.panics();
    fail.send(Err("refused")).unwrap();
    assert!(other_type.finish().is_err());
    let (mut results, _) = run_all(batches);
    results.sort_by_key(|result| result.as_ref().map_or(0, Vec::len));
    let expected = [&[10, 20][..], &[30, 20, 10, 40]];
    assert_eq!(
        results,
        expected.map(|values| Ok(values.iter().copied().map(Some).collect()))
    );
    assert_eq!(source.0.take(), [vec![4], vec![3, 2, 1]]);
}

#[test]
fn a_cancelled_batch_hands_over_each_of_its_keys() {
    let (cache, source) = (counted_cache(), Source::default());
    let batch = source.start(&cache, &[1, 2]);
    let singles = [&1, &2].map(|key| Caller::start(cache.fetch_async(key, ok(*key))));
    drop(batch);
    assert_eq!(singles.map(Caller::finish), [Ok(1), Ok(2)]);
}

#[test]
fn a_batch_that_is_busy_loading_does_not_hold_up_a_hand_over() {
    let (cache, source) = (counted_cache(), Source::default());
    let leader = Caller::start(cache.fetch_async(&1, hung()));
    let batch = source.start(&cache, &[1, 2]);
    let single = Caller::start(cache.fetch_async(&1, ok(7)));
    drop(leader);
    assert_eq!(single.finish(), Ok(7));
    assert_eq!(batch.finish(), Ok(vec![Some(7), Some(20)]));
}

#[test]
fn a_callback_may_ask_for_a_key_of_the_batch_that_is_not_stored_yet() {
    let cache = Arc::new_cyclic(|cache: &Weak<Cache>| {
        let cache = Weak::clone(cache);
        let on_add = move |key: &u64, _: &u64| {
            let cache = cache.upgrade().unwrap();
            if *key == 1 {
                assert_eq!(at_once(cache.fetch_async(&2, unused())), Ok(20));
                cache.remove(&3);
                assert_eq!(at_once(cache.get_or_load_async(3, ok(7))), Ok(7));
            }
        };
        Cache::builder(100).on_add(on_add).build().unwrap()
    });
    let fetched = cache.fetch_many(&[1, 2, 3], times_ten);
    assert_eq!(fetched, Ok(vec![Some(10), Some(20), Some(30)]));
    let stored = [1, 2, 3].map(|key| cache.get_cloned(&key));
    assert_eq!(stored, [Some(10), Some(20), Some(7)]);
}
