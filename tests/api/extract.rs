//! `extract_if`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tierhash::{Cache, Cause, ManualClock, Map, Table};

#[test]
fn it_removes_only_as_it_is_advanced() {
    let table = Table::new(100);
    (0..100_u64).for_each(|key| table.insert(key, 10 * key).unwrap());
    let mut even = table.extract_if(|key, _| key % 2 == 0);
    assert_eq!(table.len(), 100);
    for entry in even.by_ref().take(20) {
        let (&key, &value) = entry.pair();
        assert!(key % 2 == 0 && value == 10 * key && !table.contains_key(&key));
    }
    drop(even);
    assert_eq!(table.len(), 80);
    assert_eq!(table.pin().extract_if(|key, _| key % 2 == 0).count(), 30);
    assert!(table.len() == 50 && table.iter().all(|entry| entry.key() % 2 == 1));
}

#[test]
fn it_reports_removals_and_yields_no_expired_entry() {
    let (clock, removed) = (ManualClock::new(), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&removed);
    let cache = Cache::<u64, u64>::builder(10)
        .clock(clock.clone())
        .on_del(move |_, _, cause| _ = count.fetch_add((cause == Cause::Removed).into(), Relaxed))
        .build()
        .unwrap();
    cache.insert(1, 1);
    cache.insert_with_ttl(2, 2, Duration::from_secs(1));
    clock.advance(Duration::from_secs(1));
    assert!(cache.extract_if(|_, _| true).map(|entry| *entry).eq([1]));
    assert_eq!((removed.load(Relaxed), cache.len()), (1, 0));
}

#[test]
fn a_value_that_replaces_the_judged_one_is_judged_too() {
    let map = Map::from([(1_u64, 1_u64)]);
    let replaced_once = |&key: &u64, &value: &u64| {
        if value == 1 {
            map.insert(key, 2);
        }
        true
    };
    assert!(map.extract_if(replaced_once).map(|entry| *entry).eq([2]));
}

#[test]
fn of_racing_calls_exactly_one_gets_each_entry() {
    let map = Map::<u64, u64>::from_iter((0..20_000).zip(0..));
    let extract = || Vec::from_iter(map.extract_if(|_, _| true).map(|entry| *entry));
    let mut all = std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(extract));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    all.sort_unstable();
    assert!(all.into_iter().eq(0..20_000) && map.is_empty());
}
