//! `MutexMap`, one call at a time, or beside one closure that is held up.

use std::cell::Cell;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use rand::RngExt;
use tierhash::{Clock, ManualClock, MutexMap, MutexMapBuilder};

use crate::rig::{rng, secs};

type Counts = MutexMap<u64, u64>;
/// Its keys and values hold a share of an `Arc`, which counts those that are not dropped.
type Shares = MutexMap<(u64, Arc<()>), Arc<()>>;

fn timed<K, V>(builder: MutexMapBuilder<K, V>) -> (MutexMap<K, V>, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build().unwrap(), clock)
}

fn increment(value: &mut Option<u64>) -> u64 {
    *value.insert(value.unwrap_or(0) + 1)
}

fn panic_of(job: impl FnOnce()) -> String {
    let panic = catch_unwind(AssertUnwindSafe(job)).unwrap_err();
    panic.downcast_ref::<&str>().unwrap().to_string()
}

#[test]
fn it_does_what_a_hash_map_with_deadlines_does() {
    for is_idle in [false, true] {
        let builder = Counts::builder().default_ttl(secs(9));
        let (map, clock) = timed(match is_idle {
            true => builder.time_to_idle(secs(9)),
            false => builder,
        });
        let (mut model, mut now, mut rng) = (HashMap::<u64, (u64, u64)>::new(), 0, rng(1));
        for _ in 0..20_000 {
            let key = rng.random_range(0..20);
            let old = model.get(&key).map(|&(value, _)| value);
            let kept = model.get(&key).filter(|_| !is_idle);
            let after_use = kept.map_or(now + 9, |&(_, deadline)| deadline);
            match rng.random_range(0..9) {
                0 => {
                    assert_eq!(map.insert(key, now), old);
                    model.insert(key, (now, now + 9));
                }
                1 | 2 => {
                    let new = map.with_entry(key, increment);
                    assert_eq!(new, old.unwrap_or(0) + 1);
                    model.insert(key, (new, after_use));
                }
                3 => {
                    assert_eq!(map.with(&key, |it| std::mem::replace(it, 7)), old);
                    model.entry(key).and_modify(|it| *it = (7, after_use));
                }
                4 if key % 2 == 0 => assert_eq!(map.remove(&key), model.remove(&key).and(old)),
                4 => assert_eq!(
                    map.with_entry(key, Option::take),
                    model.remove(&key).and(old)
                ),
                5 => assert_eq!(map.contains_key(&key), old.is_some()),
                6 if key == 0 => {
                    map.retain(|_, value| *value % 3 != 0);
                    model.retain(|_, (value, _)| *value % 3 != 0);
                }
                7 => {
                    let before = map.len();
                    assert_eq!(map.purge_expired(), before - model.len());
                    assert_eq!(map.len(), model.len());
                }
                _ => {
                    clock.advance(secs(key % 2));
                    now += key % 2;
                    model.retain(|_, &mut (_, deadline)| now < deadline);
                }
            }
        }
        clock.advance(secs(4));
        let live = model.into_iter().filter(|(_, it)| now + 4 < it.1);
        let live = HashMap::<_, _>::from_iter(live.map(|(key, it)| (key, it.0)));
        assert_eq!(HashMap::from_iter(map), live);
    }
}

#[test]
fn values_need_not_be_sync_nor_keys_clone() {
    #[derive(PartialEq, Eq, Hash)]
    struct Key(u8);

    let map = MutexMap::from([(Key(1), Cell::new(1))]);
    thread::scope(|scope| _ = scope.spawn(|| map.with_entry(Key(1), |it| it.take())));
    assert!(thread::spawn(move || map.is_empty()).join().unwrap());
}

#[test]
fn a_closure_that_asks_for_its_own_key_panics() {
    let inner: [fn(&Counts); 8] = [
        |map| _ = map.with(&1, |_| ()),
        |map| map.with_entry(1, |_| ()),
        |map| _ = map.insert(1, 0),
        |map| _ = map.remove(&1),
        |map| _ = map.get_cloned(&1),
        |map| _ = map.contains_key(&1),
        |map| map.retain(|_, _| true),
        |map| map.clear(),
    ];
    for call in inner {
        let map = Counts::new();
        assert!(panic_of(|| map.with_entry(1, |_| call(&map))).contains("its own key"));
        assert_eq!((map.len(), map.insert(1, 5)), (0, None));
        assert!(panic_of(|| _ = map.with(&1, |_| call(&map))).contains("its own key"));
        assert!(panic_of(|| map.for_each(|_, _| call(&map))).contains("its own key"));
        assert_eq!((map.len(), map.get_cloned(&1)), (1, Some(5)));
    }
}

#[test]
fn a_closure_may_use_every_other_key_and_is_not_counted_until_it_returns() {
    let map = Counts::with_capacity(10);
    map.with_entry(0, |value| {
        *value = Some(0);
        assert_eq!((map.len(), &*format!("{map:?}")), (0, "{0: <locked>}"));
        (1..5_000).for_each(|key| assert_eq!(map.with_entry(key, increment), 1));
        (1..5_000).for_each(|key| assert_eq!(map.remove(&key), Some(1)));
    });
    assert_eq!((map.len(), &*format!("{map:?}")), (1, "{0: 0}"));
}

#[test]
fn a_closure_that_panics_leaves_what_it_left() {
    let (map, clock) = timed(Counts::builder().default_ttl(secs(1)));
    for left in [None, Some(1), Some(2), None, Some(3)] {
        let fail = |value: &mut Option<u64>| {
            *value = left;
            panic!("failed")
        };
        assert_eq!(panic_of(|| map.with_entry(1, fail)), "failed");
        assert_eq!(map.len(), left.iter().len());
        assert_eq!(map.get_cloned(&1), left);
    }
    clock.advance(secs(1));
    assert_eq!(map.purge_expired(), 1);
}

#[test]
fn a_value_is_dropped_by_the_call_that_removes_it() {
    let removals: [fn(&Shares, &ManualClock); 6] = [
        |map, _| _ = map.remove(&(1, Arc::default())),
        |map, _| _ = map.insert((1, Arc::default()), Arc::default()),
        |map, _| map.retain(|_, _| false),
        |map, _| map.clear(),
        |map, clock| {
            clock.advance(secs(1));
            map.contains_key(&(1, Arc::default()));
        },
        |map, clock| {
            clock.advance(secs(1));
            map.purge_expired();
        },
    ];
    let (map, clock) = timed(Shares::builder().default_ttl(secs(1)));
    for remove in removals {
        let value = Arc::new(());
        map.insert((1, Arc::default()), Arc::clone(&value));
        remove(&map, &clock);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

struct OnDrop(Box<dyn Fn()>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn adds_in_the_destructors_of_expired_values_do_not_nest() {
    let (map, clock) = timed(MutexMap::builder().default_ttl(secs(1)));
    let (map, depth) = (Rc::new(map), Rc::new(Cell::new(0)));
    for key in 0..100 {
        let (inner, depth) = (Rc::clone(&map), Rc::clone(&depth));
        let add = move || {
            assert_eq!(depth.replace(1), 0);
            inner.insert(key + 1_000, OnDrop(Box::new(|| ())));
            depth.set(0);
        };
        map.insert(key, OnDrop(Box::new(add)));
    }
    clock.advance(secs(1));
    map.with_entry(500, |_| ());
    map.purge_expired();
    assert_eq!((map.len(), Rc::strong_count(&map)), (100, 1));
}

#[test]
fn every_entry_expires_wherever_the_clock_panics() {
    /// It panics at the reading that uses up its count.
    struct Failing(ManualClock, AtomicUsize);
    impl Clock for Failing {
        fn now(&self) -> Duration {
            assert_ne!(self.1.fetch_sub(1, Relaxed), 0);
            self.0.now()
        }
    }

    for readings in 0.. {
        let clock = Arc::new(Failing(ManualClock::new(), readings.into()));
        let builder = Counts::builder().time_to_idle(secs(2));
        let map = builder.clock(Arc::clone(&clock)).build().unwrap();
        let run = catch_unwind(AssertUnwindSafe(|| {
            for key in [1, 2, 1, 3, 1, 2] {
                map.with_entry(key, increment);
                clock.0.advance(secs(1));
                map.purge_expired();
            }
        }));
        clock.1.store(usize::MAX, Relaxed);
        clock.0.advance(secs(2));
        map.purge_expired();
        assert_eq!(map.len(), 0, "after a panic at reading {readings}");
        if run.is_ok() {
            return assert!(readings > 6);
        }
    }
}

#[test]
fn a_value_that_retain_removes_may_use_its_key_as_it_is_dropped() {
    let map = Rc::new(MutexMap::new());
    let inner = Rc::clone(&map);
    let ask = move || assert!(!inner.contains_key(&1));
    map.insert(1, OnDrop(Box::new(ask)));
    map.retain(|_, _| false);
    assert_eq!(Rc::strong_count(&map), 1);
}

#[test]
fn a_removed_key_is_never_dropped_under_a_lock() {
    /// Its destructor takes the lock of every key.
    struct Key(u64, #[expect(dead_code)] Option<OnDrop>);
    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }
    impl Eq for Key {}
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            self.0.hash(state);
        }
    }

    let (map, dropped) = (Rc::new(MutexMap::new()), Rc::new(Cell::new(0)));
    let key = |number| {
        let (map, dropped) = (Rc::clone(&map), Rc::clone(&dropped));
        let ask = move || {
            (0..3).for_each(|other| _ = map.contains_key(&Key(other, None)));
            dropped.set(dropped.get() + 1);
        };
        Key(number, Some(OnDrop(Box::new(ask))))
    };
    map.insert(Key(0, None), ());
    for round in 0..500 {
        let number = 1 + round % 2;
        map.insert(key(number), ());
        let remove = || map.remove(&Key(number, None));
        match round / 250 {
            0 => assert!(remove().is_some()),
            _ => assert_eq!(map.with(&Key(0, None), |()| remove()), Some(Some(()))),
        }
    }
    assert!(dropped.get() > 400);
    map.purge_expired();
    assert_eq!((dropped.get(), Rc::strong_count(&map)), (500, 1));
}

#[test]
fn an_add_in_a_closure_sweeps_no_value_under_that_lock() {
    let (map, clock) = timed(MutexMap::builder().default_ttl(secs(2)));
    let (map, idle) = (Rc::new(map), || OnDrop(Box::new(|| ())));
    let inner = Rc::clone(&map);
    map.insert(1, OnDrop(Box::new(move || assert!(inner.contains_key(&0)))));
    clock.advance(secs(1));
    map.insert(0, idle());
    clock.advance(secs(1));
    map.with(&0, |_| map.insert(2, idle()));
    assert_eq!((map.len(), Rc::strong_count(&map)), (3, 2));
    map.insert(3, idle());
    assert_eq!((map.len(), Rc::strong_count(&map)), (3, 1));
}

#[test]
fn a_slow_closure_and_its_waiters_delay_no_reclamation() {
    let (map, keys, gate) = (Shares::new(), Arc::new(()), Barrier::new(2));
    let slow = || (0, Arc::default());
    let left = thread::scope(|scope| {
        scope.spawn(|| map.with_entry(slow(), |_| _ = [gate.wait(), gate.wait()]));
        gate.wait();
        scope.spawn(|| map.with(&slow(), |_| ()));
        scope.spawn(|| map.retain(|_, _| true));
        for id in 1..2_000 {
            map.insert((id, Arc::clone(&keys)), Arc::default());
            map.remove(&(id, Arc::default()));
            // An entry that is left empty must go too.
            map.with_entry((id, Arc::clone(&keys)), |_| ());
        }
        // The others may be pinned for a moment, on their way to the lock.
        let left = catch_unwind(|| {
            crate::rig::wait_until(|| map.purge_expired() == 0 && Arc::strong_count(&keys) == 1);
        });
        gate.wait();
        left
    });
    assert!(left.is_ok());
}

#[test]
fn an_entry_does_not_expire_under_its_closure() {
    let (map, clock) = timed(Counts::builder().time_to_idle(secs(1)));
    map.insert(1, 10);
    thread::scope(|scope| {
        let waiter = map.with(&1, |value| {
            clock.advance(secs(5));
            let waiter = scope.spawn(|| map.with_entry(1, increment));
            assert_eq!(scope.spawn(|| map.purge_expired()).join().unwrap(), 0);
            *value += 1;
            waiter
        });
        assert_eq!(waiter.unwrap().join().unwrap(), 12);
    });
    assert_eq!(map.purge_expired(), 0);
    clock.advance(secs(1));
    assert_eq!((map.purge_expired(), map.len()), (1, 0));
}

#[test]
fn a_purge_finds_an_entry_that_an_earlier_one_found_locked() {
    let (map, clock) = timed(Counts::builder().default_ttl(secs(1)));
    map.insert(1, 10);
    map.with(&1, |_| {
        clock.advance(secs(1));
        assert_eq!(map.purge_expired(), 0);
    });
    assert_eq!(map.purge_expired(), 1);
}

#[test]
fn adds_sweep_out_what_has_expired() {
    let (map, clock) = timed(Counts::builder().time_to_idle(secs(500)));
    for key in 0..20_000 {
        clock.advance(secs(1));
        map.insert(key, 0);
        map.get_cloned(&key.saturating_sub(100));
        assert!(map.len() < 900, "{} after {key} adds", map.len());
    }
}
