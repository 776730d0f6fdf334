//! When `ttl_from` is asked.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use tierhash::{Cache, Change, ManualClock, Ttl};

const SECOND: Duration = Duration::from_secs(1);

/// Its `ttl_from` counts its calls, and uses the key a second later, which moves its deadline.
fn reentering() -> (Arc<Cache<u64, u64>>, ManualClock, Arc<AtomicUsize>) {
    let (clock, calls) = (ManualClock::new(), Arc::new(AtomicUsize::new(0)));
    let own = Arc::new(OnceLock::<Weak<Cache<u64, u64>>>::new());
    let (ticking, counting, asking) = (clock.clone(), calls.clone(), own.clone());
    let builder = Cache::builder_by_weight(100, |_, &value| value as u32)
        .clock(clock.clone())
        .reset_ttl(60 * SECOND)
        .ttl_from(move |key, _| {
            assert!(counting.fetch_add(1, Relaxed) < 100, "a write never ends");
            ticking.advance(SECOND);
            asking.get().and_then(Weak::upgrade).unwrap().get(key);
            Ttl::After(30 * SECOND)
        });
    let cache = Arc::new(builder.build().unwrap());
    own.set(Arc::downgrade(&cache)).unwrap();
    (cache, clock, calls)
}

#[test]
fn it_is_asked_once_for_each_value_whatever_the_write_meets() {
    let (cache, clock, calls) = reentering();
    let writes: [&dyn Fn(); 5] = [
        &|| cache.insert(1, 1),
        &|| cache.insert(1, 2),
        &|| _ = cache.compute(1, |_| Change::Put(3, Ttl::Default)),
        &|| _ = (clock.advance(100 * SECOND), cache.insert(1, 4)),
        &|| cache.insert(2, 101),
    ];
    for (number, write) in writes.into_iter().enumerate() {
        write();
        assert_eq!(calls.swap(0, Relaxed), 1, "{number}");
    }
    assert_eq!(cache.get_cloned(&1), Some(4));
}

#[test]
fn set_ttl_asks_it_once_and_never_about_an_expired_entry() {
    let (cache, clock, calls) = reentering();
    cache.insert_with_ttl(1, 1, 10 * SECOND);
    assert!(cache.set_ttl(&1, Ttl::Default));
    assert_eq!(calls.swap(0, Relaxed), 1);
    assert_eq!(cache.peek(&1).unwrap().ttl(), Some(30 * SECOND));
    clock.advance(100 * SECOND);
    assert!(!cache.set_ttl(&1, Ttl::Default));
    assert_eq!(calls.load(Relaxed), 0);
}
