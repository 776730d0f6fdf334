//! `MutexMap`'s writers, beside a sweeper that takes their entries away.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rand::RngExt;
use tierhash::{ManualClock, MutexMap};

use crate::rig::{race, rng, secs};

const KEYS: usize = 4;
const WRITERS: u64 = 4;
const ROUNDS: u64 = 10_000;

/// What is known of one key from outside the map.
#[derive(Default)]
struct Account {
    is_in_closure: AtomicBool,
    /// The increments in the values that have been dropped.
    banked: AtomicU64,
    made: AtomicU64,
    taken: AtomicU64,
}

struct Count<'a>(u64, &'a Account);

impl Drop for Count<'_> {
    fn drop(&mut self) {
        self.1.banked.fetch_add(self.0, Relaxed);
    }
}

impl Account {
    fn alone<T>(&self, job: impl FnOnce() -> T) -> T {
        assert!(!self.is_in_closure.swap(true, Relaxed), "two closures ran");
        let result = job();
        self.is_in_closure.store(false, Relaxed);
        result
    }
}

/// Has the writers count on every key, while one more thread calls `sweep`.
fn write_beside<'a>(
    map: MutexMap<usize, Count<'a>>,
    accounts: &'a [Account; KEYS],
    on_make: impl Fn(&Account) + Sync,
    sweep: impl Fn(&MutexMap<usize, Count<'a>>, usize) + Sync,
) {
    race(WRITERS + 1, |thread| {
        let mut rng = rng(thread);
        for round in 0..ROUNDS {
            let key = rng.random_range(0..KEYS);
            if thread == WRITERS {
                sweep(&map, key);
                std::thread::yield_now();
                continue;
            }
            let account = &accounts[key];
            let make = || {
                on_make(account);
                Count(0, account)
            };
            map.with_entry(key, |count| {
                account.alone(|| {
                    if round % 16 == 0 {
                        std::thread::yield_now();
                    }
                    count.get_or_insert_with(make).0 += 1;
                });
            });
        }
    });
    assert!(map.len() <= KEYS);
    map.clear();
    let banked = accounts.iter().map(|it| it.banked.load(Relaxed));
    assert_eq!((banked.sum(), map.len()), (WRITERS * ROUNDS, 0));
}

#[test]
fn removal_loses_no_increment_and_each_value_is_made_once() {
    let accounts = Default::default();
    let on_make = |it: &Account| assert_eq!(it.made.fetch_add(1, Relaxed), it.taken.load(Relaxed));
    let take = |_: &usize, Count(_, it): &mut Count| {
        it.alone(|| it.taken.fetch_add(1, Relaxed));
        true
    };
    write_beside(MutexMap::new(), &accounts, on_make, |map, key| match key {
        0 => map.retain(|key, count| !take(key, count)),
        _ => drop(map.remove_if(&key, take)),
    });
}

#[test]
fn expiry_lets_no_second_closure_in() {
    let (accounts, clock) = (Default::default(), ManualClock::new());
    let builder = MutexMap::builder().time_to_idle(secs(2));
    let map = builder.clock(clock.clone()).build().unwrap();
    let sweep = |map: &MutexMap<_, _>, key| {
        clock.advance(secs(key as u64));
        map.purge_expired();
    };
    write_beside(map, &accounts, |_| (), sweep);
}
