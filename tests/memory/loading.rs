//! What loading allocates, and that it gives it back.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use allocation_counter::measure;
use tierhash::{Cache, ManualClock};

fn poll_once<T>(call: impl Future<Output = T>) -> Poll<T> {
    pin!(call).poll(&mut Context::from_waker(Waker::noop()))
}

fn start(cache: &Cache<u64, u64>, key: u64) -> impl Sized {
    let mut call = Box::pin(cache.get_or_load_async::<()>(key, pending()));
    assert!(poll_once(&mut call).is_pending());
    call
}

#[test]
fn a_hit_by_a_borrowed_key_allocates_nothing_even_during_a_refresh() {
    let clock = ManualClock::new();
    let builder = Cache::builder(10).clock(clock.clone());
    let cache = Arc::new(
        builder
            .refresh_after(Duration::from_secs(1))
            .build()
            .unwrap(),
    );
    cache.insert("key".to_owned(), 1);
    let hung = pending::<Result<u64, ()>>;
    let hits = || {
        assert_eq!(cache.fetch("key", || Err(())), Ok(1));
        assert_eq!(cache.get_or_init("key", || 0), 1);
        let polls = [
            poll_once(cache.fetch_async("key", hung())),
            poll_once(cache.fetch_spawned("key", hung(), drop)),
            poll_once(cache.get_or_init_async("key", pending())).map(Ok),
        ];
        assert!(polls.iter().all(|poll| *poll == Poll::Ready(Ok(1))));
    };
    assert_eq!(measure(hits).count_total, 0);

    clock.advance(Duration::from_secs(2));
    let mut refresh = pin!(cache.fetch_async("key", hung()));
    assert!(poll_once(&mut refresh).is_pending());
    assert_eq!(measure(hits).count_total, 0);
}

#[test]
fn the_first_loads_of_a_small_cache_cost_a_few_kilobytes() {
    let cache = Cache::<u64, u64>::new(100);
    cache.insert(u64::MAX, 0);
    let fail = |key| assert!(cache.fetch(&key, || Err(())).is_err());
    let before = cache.stats().bytes;
    let first = measure(|| fail(0)).bytes_current;
    let rest = measure(|| (1..1_000).for_each(fail)).bytes_current;
    println!("{first} bytes for the first, and {rest} for the rest");
    assert!(first < 3_000 && rest < 4_000, "{first} and {rest} bytes");
    let reported = cache.stats().bytes - before;
    assert!(
        reported.abs_diff((first + rest) as usize) < 200,
        "{reported}"
    );
}

#[test]
fn a_burst_of_loads_gives_its_memory_back() {
    let cache = Cache::<u64, u64>::new(100);
    let _survivors = Vec::from_iter((0..64).map(|key| start(&cache, key)));
    let heap = measure(|| {
        drop(Vec::from_iter((64..10_064).map(|key| start(&cache, key))));
        cache.reclaim();
    });
    println!("{} bytes kept of {}", heap.bytes_current, heap.bytes_max);
    assert!(heap.bytes_current < 16_000, "{heap:?}");
}
