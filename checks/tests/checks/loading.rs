//! De-duplicated loading under seeded schedules.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Waker};

use shuttle::scheduler::RandomScheduler;
use tierhash::Cache;
use tierhash::checks::{Audit, Hashing, step};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, bursts, effort, explore, in_parallel, repeat, stepping};

const KEY: u8 = 0;

/// A cache in front of a source that holds one number.
struct ReadThrough {
    cache: Cache<u8, usize, Hashes>,
    source: AtomicUsize,
    /// The latest number of which the cache has been told.
    invalidated: AtomicUsize,
    loading: AtomicUsize,
    loads: AtomicUsize,
}

impl ReadThrough {
    fn new() -> Arc<Self> {
        let builder = Cache::builder(4).hasher(Hashes::from(Spread::Constant));
        Arc::new(Self {
            cache: builder.build().unwrap(),
            source: AtomicUsize::new(0),
            invalidated: AtomicUsize::new(0),
            loading: AtomicUsize::new(0),
            loads: AtomicUsize::new(0),
        })
    }

    /// The first `failures` loads fail.
    fn load(&self, failures: usize) -> Result<usize, ()> {
        self.cache.get_or_load(KEY, || {
            assert_eq!(self.loading.fetch_add(1, SeqCst), 0, "two loads at once");
            let value = self.source.load(SeqCst);
            step();
            self.loading.fetch_sub(1, SeqCst);
            let failed = self.loads.fetch_add(1, SeqCst) < failures;
            if failed { Err(()) } else { Ok(value) }
        })
    }

    /// Unlike `load`, this may run beside a load that was overtaken.
    fn fetch(&self, in_a_batch: bool) -> Option<usize> {
        let read = || {
            let value = self.source.load(SeqCst);
            step();
            value
        };
        if !in_a_batch {
            return Some(self.cache.get_or_init(&KEY, read));
        }
        let select = |keys: Vec<u8>| Ok::<_, ()>(keys.into_iter().zip([read(); 2]));
        self.cache.fetch_many(&[1, KEY], select).unwrap()[1]
    }

    fn assert_fresh(&self, read: impl FnOnce() -> Option<usize>) {
        let oldest = self.invalidated.load(SeqCst);
        assert!(read().is_none_or(|value| value >= oldest), "a stale value");
    }
}

/// Runs `role` on three threads, and then `check`.
fn race(role: fn(&ReadThrough, usize, usize), check: fn(&ReadThrough, usize)) {
    explore(
        RandomScheduler::new_from_seed(1, effort(3_000)),
        move |seed| {
            let _case = Case(seed);
            let shared = ReadThrough::new();
            // The low bits of the seed choose the schedule.
            let variant = seed / 4;
            stepping(bursts(seed), || {
                in_parallel(&shared, 3, move |shared, thread| {
                    role(shared, thread, variant)
                });
            });
            check(&shared, variant);
            Arc::into_inner(shared)
                .unwrap()
                .cache
                .audit(Hashing::Consistent);
        },
    );
}

#[test]
fn callers_share_one_load_and_take_over_a_failed_one() {
    race(
        |shared, _, variant| assert!(shared.load(variant % 3).unwrap_or(0) == 0),
        |shared, variant| {
            assert_eq!(shared.loads.load(SeqCst), variant % 3 + 1);
            assert!(shared.cache.contains_key(&KEY));
        },
    );
}

#[test]
fn nothing_stale_is_served_or_stored_after_an_invalidation() {
    let role = |shared: &ReadThrough, thread, variant: usize| {
        if thread > 0 {
            // Every pair of the three kinds of call.
            let read = || match variant / [4, 12][thread - 1] % 3 {
                0 => shared.load(0).ok(),
                kind => shared.fetch(kind == 2),
            };
            return (0..2).for_each(|_| shared.assert_fresh(read));
        }
        // Lets a load get under way.
        (0..variant % 97).for_each(|_| step());
        shared.source.store(1, SeqCst);
        let cache = &shared.cache;
        match variant % 4 {
            0 => _ = cache.remove(&KEY),
            1 => _ = cache.remove_if(&KEY, |_, _| true),
            2 => cache.retain(|_, _| false),
            _ => cache.insert(KEY, 1),
        }
        shared.invalidated.store(1, SeqCst);
    };
    race(role, |shared, _| {
        shared.assert_fresh(|| shared.cache.get_cloned(&KEY))
    });
}

/// A load stops as it stores, and a removal stops as it overtakes that. A fetch that comes then must
/// leave the load's watch, or a second removal would return with the stale add still to commit.
#[test]
fn a_load_that_is_storing_stays_watched_until_its_end() {
    const LOAD_STEPS: usize = 100;
    const REMOVAL_STEPS: usize = 20;
    repeat(LOAD_STEPS * REMOVAL_STEPS, |run| {
        let _case = Case(run);
        let shared = ReadThrough::new();
        // Whose turn it is, and in how many steps that thread stops for the next two.
        let [turn, steps] = [0, 0].map(|zero| Arc::new(AtomicUsize::new(zero)));
        // Bounded, since a thread may have stopped under a lock.
        let wait = |turn: &AtomicUsize, own| {
            let early = (0..200).take_while(|_| turn.load(SeqCst) < own);
            early.for_each(|_| shuttle::thread::yield_now());
        };
        let (own_turn, own_steps) = (Arc::clone(&turn), Arc::clone(&steps));
        let stop = move |_| {
            if own_steps.fetch_sub(1, SeqCst) == 1 {
                wait(&own_turn, own_turn.fetch_add(1, SeqCst) + 3);
            }
        };
        let role = move |shared: &ReadThrough, thread| {
            let cache = &shared.cache;
            // The turns begin once each thread has set itself up.
            cache.get_or_init(&1, || 0);
            turn.fetch_add(1, SeqCst);
            wait(&turn, 3 + thread);
            if thread == 0 {
                cache.get_or_init(&KEY, || {
                    steps.store(1 + run % LOAD_STEPS, SeqCst);
                    shared.source.load(SeqCst)
                });
                shared.assert_fresh(|| cache.get_cloned(&KEY));
            } else if thread == 1 {
                steps.store(1 + run / LOAD_STEPS, SeqCst);
                cache.remove(&KEY);
            } else {
                _ = cache.fetch(&KEY, || Err(()));
                shared.source.store(1, SeqCst);
                cache.remove(&KEY);
                shared.invalidated.store(1, SeqCst);
            }
            turn.fetch_add(1, SeqCst);
        };
        stepping(stop, || in_parallel(&shared, 3, role));
    });
}

#[test]
fn a_key_that_is_often_removed_while_its_loads_hang_gets_no_dearer() {
    repeat(1, |_| {
        let cache = &ReadThrough::new().cache;
        let mut calls = Vec::new();
        let mut round = || {
            let mut call = Box::pin(cache.fetch_async(&KEY, pending::<Result<_, ()>>()));
            let context = &mut Context::from_waker(Waker::noop());
            assert!(call.as_mut().poll(context).is_pending());
            calls.push(call);
            cache.remove(&KEY);
        };
        let [_, early, late] =
            [(); 3].map(|()| stepping(|_| (), || (0..200).for_each(|_| round())));
        assert!(late <= early + 200, "{early} steps became {late}");
    });
}

/// The mean steps of a write, and of starting and cancelling a load, beside so many other loads.
fn costs(once_in_flight: u64, in_flight: u64) -> [usize; 2] {
    const CALLS: u64 = 500;
    let cache = Cache::builder(1).hasher(Hashes::from(Spread::Good));
    let cache = cache.build().unwrap();
    let start = |key| {
        let mut call = Box::pin(cache.get_or_load_async::<()>(key, pending::<Result<(), _>>()));
        let context = &mut Context::from_waker(Waker::noop());
        assert!(call.as_mut().poll(context).is_pending());
        call
    };
    let mut calls = Vec::from_iter((CALLS..CALLS + once_in_flight).map(start));
    calls.truncate(in_flight as usize);
    cache.reclaim();
    let write = |key: u64| _ = cache.remove(&key);
    [&write as &dyn Fn(u64), &|key| drop(start(key))]
        .map(|call| stepping(|_| (), || (0..CALLS).for_each(call)) / CALLS as usize)
}

#[test]
fn neither_writes_nor_loads_pay_for_a_burst_of_loads() {
    repeat(1, |_| {
        let few = costs(64, 64);
        for many in [costs(10_000, 64), costs(10_000, 10_000)] {
            println!("{few:?} steps became {many:?}");
            // Probes are a little longer or shorter as the watches are more or less full.
            assert!(many[0] <= few[0] + 2 && many[1] <= few[1] + 8);
        }
    });
}
