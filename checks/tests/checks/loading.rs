//! De-duplicated loading under seeded schedules.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use shuttle::scheduler::RandomScheduler;
use tierhash::Cache;
use tierhash::checks::{Audit, Hashing, step};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, bursts, effort, explore, in_parallel, stepping};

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
            return (0..2).for_each(|_| shared.assert_fresh(|| shared.load(0).ok()));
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
