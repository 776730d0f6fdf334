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
            let builder = Cache::builder(4).hasher(Hashes::from(Spread::Constant));
            let shared = Arc::new(ReadThrough {
                cache: builder.build().unwrap(),
                source: AtomicUsize::new(0),
                invalidated: AtomicUsize::new(0),
                loading: AtomicUsize::new(0),
                loads: AtomicUsize::new(0),
            });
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
