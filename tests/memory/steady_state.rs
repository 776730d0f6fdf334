//! Once warm, work neither calls the allocator for each operation nor makes memory grow.

use std::future::pending;
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use allocation_counter::measure;
use tierhash::{Cache, Eviction, ManualClock, Table};

const CAPACITY: u64 = 2_000;
const ROUNDS: u64 = 100_000;
const SECOND: Duration = Duration::from_secs(1);
/// Batches in flight come and go. A leak of one byte a round would be more than this.
const SLACK: i64 = 32 * 1024;

/// Removed nodes are handed over in batches of hundreds, and each batch allocates a few times.
#[track_caller]
fn assert_steady(name: &str, operation: impl Fn(u64)) {
    (0..ROUNDS).for_each(&operation);
    let heap = measure(|| (ROUNDS..2 * ROUNDS).for_each(&operation));
    println!(
        "{name}: {} allocations, {} bytes kept",
        heap.count_total, heap.bytes_current
    );
    assert!(
        heap.count_total < ROUNDS / 50 && heap.bytes_current < SLACK,
        "{name}: {heap:?}"
    );
}

macro_rules! assert_all_steady {
    ($builder:expr) => {
        let clock = ManualClock::new();
        let builder = $builder
            .clock(clock.clone())
            .default_ttl(SECOND)
            .reset_ttl(SECOND);
        let map = builder
            .on_del(|_, _, _| ())
            .on_expired(|_, _| ())
            .record_stats()
            .build()
            .unwrap();
        assert_steady("insert", |i| _ = map.insert(i % CAPACITY, i));
        assert_steady("update", |i| _ = map.update(&(i % CAPACITY), |v| v + 1));
        assert_steady("upsert", |i| _ = map.upsert(i % CAPACITY, |_| i));
        assert_steady("remove and add", |i| {
            _ = (
                map.remove(&(i % CAPACITY)).is_some(),
                map.add(i % CAPACITY, i),
            )
        });

        let reads = measure(|| {
            for key in 0..2 * CAPACITY {
                black_box((
                    map.get(&key),
                    map.peek(&key),
                    map.pin().get(&key).is_some(),
                    map.len(),
                ));
                map.get_many([&key, &0], |_, value| _ = black_box(value));
            }
            assert_eq!(map.iter().count() as u64, CAPACITY);
        });
        assert_eq!(reads.count_total, 0);

        assert_steady("add at capacity", |i| _ = map.add(i, i));
        assert_steady("expiry", |i| {
            clock.advance(SECOND / 1_000);
            _ = map.add(2 * ROUNDS + i, i);
        });
    };
}

#[test]
fn a_table_is_steady() {
    assert_all_steady!(Table::<u64, u64>::builder(CAPACITY as usize));
}

#[test]
fn a_cache_is_steady() {
    for eviction in [Eviction::Adaptive, Eviction::Lru] {
        assert_all_steady!(Cache::<u64, u64>::builder(CAPACITY as usize).eviction(eviction));
    }
}

#[test]
fn a_hit_in_a_loader_call_allocates_nothing() {
    let cache = Cache::new(1);
    cache.insert(1, 1);
    let heap = measure(|| {
        assert_eq!(cache.get_or_load(1, || Err(())), Ok(1));
        let call = std::pin::pin!(cache.get_or_load_async::<()>(1, pending()));
        assert!(
            call.poll(&mut Context::from_waker(Waker::noop()))
                .is_ready()
        );
    });
    assert_eq!(heap.count_total, 0);
}

#[test]
fn loads_that_fail_panic_or_are_cancelled_leave_nothing() {
    let cache = Cache::<u64, u64>::new(10);
    let start = |key| {
        let mut call = Box::pin(cache.get_or_load_async::<()>(key, pending()));
        assert!(
            call.as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
        );
        call
    };
    let mishaps = |key| {
        assert_eq!(cache.get_or_load(key, || Err(())), Err(()));
        let panicking = || cache.get_or_load::<()>(key, || resume_unwind(Box::new(())));
        assert!(catch_unwind(AssertUnwindSafe(panicking)).is_err());
        drop((start(key), start(key)));
    };
    let _endless = start(u64::MAX);
    (0..1_000).for_each(mishaps);
    let heap = measure(|| {
        (1_000..11_000).for_each(mishaps);
        // Waiters that give up on a load that goes on.
        (0..10_000).for_each(|_| drop(start(u64::MAX)));
    });
    assert!(heap.bytes_current < 10_000 && cache.is_empty(), "{heap:?}");
}

#[test]
fn threads_that_come_and_go_leave_nothing() {
    let cache = Cache::new(100);
    let visit = |number: u64| {
        let work = || measure(|| (0..30).for_each(|i| cache.insert(number * 30 + i, i)));
        thread::scope(|scope| scope.spawn(work).join().unwrap().bytes_current)
    };
    (0..100).for_each(|number| _ = visit(number));
    let kept: i64 = (100..2_100).map(visit).sum();
    // The other tests' threads can make these take up a few more places.
    assert!(kept < 8 * SLACK, "{kept} bytes");
}

#[test]
fn a_dropped_table_gives_back_every_byte() {
    let life = || {
        let cache = Cache::new(100);
        let reader = cache.pin();
        (0..5_000).for_each(|i| cache.insert(i, i.to_string()));
        drop(reader);
        cache.get_or_load(0, || Ok::<_, ()>(String::new())).unwrap();
    };
    // The first use on a thread sets up what all its tables share.
    life();
    assert_eq!(measure(life).bytes_current, 0);
}
