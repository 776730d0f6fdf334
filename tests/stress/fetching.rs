//! The fetch family on racing threads and tasks.

use std::cell::Cell;
use std::future::poll_fn;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use tierhash::Cache;

use crate::rig::trap::{self, Site};
use crate::rig::{Hashing, Key, Kind, Map, PATIENCE, Setup, Value, race, rng, wait_until};

fn poll_once<T>(call: impl Future<Output = T>) -> Poll<T> {
    pin!(call).poll(&mut Context::from_waker(Waker::noop()))
}

/// A key is compared once with the call's as it joins, so the comparisons count the waiters.
#[test]
fn fifty_blocked_threads_share_one_failure() {
    static COMPARISONS: AtomicU64 = AtomicU64::new(0);
    #[derive(Clone, Eq)]
    struct Counted;
    impl Hash for Counted {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Counted {
        fn eq(&self, _: &Self) -> bool {
            COMPARISONS.fetch_add(1, SeqCst);
            true
        }
    }
    let cache = Cache::<Counted, u64>::new(10);
    let errors = race(50, |thread| {
        let failing = || {
            wait_until(|| COMPARISONS.load(SeqCst) >= 49);
            Err(thread)
        };
        *cache.fetch(&Counted, failing).unwrap_err()
    });
    assert_eq!(errors, [errors[0]; 50]);
}

#[test]
fn overlapping_batches_load_each_key_once() {
    const KEYS: u64 = 20;
    const ROUNDS: u64 = 500;
    let cache = Cache::new((KEYS * ROUNDS) as usize);
    let loads = AtomicU64::new(0);
    let select = |missing: Vec<u64>| {
        loads.fetch_add(missing.len() as u64, SeqCst);
        std::thread::yield_now();
        Ok::<_, ()>(missing.into_iter().map(|key| (key, !key)))
    };
    race(4, |thread| {
        let mut rng = rng(thread);
        for round in 0..ROUNDS {
            let mut keys = Vec::from_iter(round * KEYS..(round + 1) * KEYS);
            keys.shuffle(&mut rng);
            let values = cache.fetch_many(&keys, select).unwrap();
            assert!(values.into_iter().eq(keys.iter().map(|key| Some(!key))));
        }
    });
    assert_eq!(loads.into_inner(), KEYS * ROUNDS);
}

/// Each key has a version at the source. Once a removal has told the cache of one, no call may give
/// an older, whatever befalls the loads.
#[test]
fn nothing_stale_is_served_by_a_flaky_source_under_invalidation() {
    const KEYS: usize = 64;
    for refresh_after in [Duration::MAX, Duration::ZERO] {
        let cache = Cache::builder(KEYS / 2).refresh_after(refresh_after);
        let cache = &cache.build().unwrap();
        let [source, told] = &[(); 2].map(|()| [(); KEYS].map(|()| AtomicU64::new(0)));
        race(4, |thread| {
            let mut rng = rng(thread);
            for _ in 0..3_000 {
                // Often one hot key, and sometimes enough to resize the watches.
                let count = [1, 1, 1, 3, KEYS][rng.random_range(0..5)];
                let keys =
                    Vec::from_iter((0..count).map(|_| rng.random_range(0..2 * count) % KEYS));
                let (key, fate) = (keys[0], rng.random_range(0..8));
                let oldest = Vec::from_iter(keys.iter().map(|&key| told[key].load(SeqCst)));
                let flaky = |loaded| {
                    std::thread::yield_now();
                    match fate {
                        0 => Err(()),
                        1 => resume_unwind(Box::new(())),
                        _ => Ok(loaded),
                    }
                };
                let read = || {
                    let version = source[key].load(SeqCst);
                    flaky(Vec::new()).map(|_| version)
                };
                let select = |missing: Vec<usize>| {
                    flaky(Vec::from_iter(
                        missing.iter().map(|&key| (key, source[key].load(SeqCst))),
                    ))
                };
                let call = rng.random_range(0..6);
                let called = catch_unwind(AssertUnwindSafe(|| match call {
                    0 => Vec::from_iter(cache.fetch(&key, read)),
                    1 => Vec::from_iter(cache.get_or_load(key, read)),
                    2 => (cache.fetch_many(&keys, select).into_iter().flatten())
                        .map(Option::unwrap)
                        .collect(),
                    3 => {
                        let hung = std::future::pending::<Result<_, ()>>();
                        match poll_once(cache.fetch_async(&key, hung)) {
                            Poll::Ready(result) => Vec::from_iter(result),
                            Poll::Pending => Vec::new(),
                        }
                    }
                    _ => {
                        let version = source[key].fetch_add(1, SeqCst) + 1;
                        cache.remove(&key);
                        told[key].fetch_max(version, SeqCst);
                        Vec::new()
                    }
                }));
                match called {
                    Ok(values) => assert!(values.iter().zip(&oldest).all(|(got, old)| got >= old)),
                    Err(payload) => assert!(fate == 1 && payload.is::<()>()),
                }
            }
        });
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn spawned_loads_run_once_while_their_callers_are_aborted() {
    const KEYS: u64 = 500;
    let cache = Arc::new(Cache::new(KEYS as usize));
    let loads = Arc::new(AtomicU64::new(0));
    let call = |key: u64| {
        let (cache, loads) = (Arc::clone(&cache), Arc::clone(&loads));
        let loader = async move {
            loads.fetch_add(1, SeqCst);
            tokio::task::yield_now().await;
            Ok::<_, ()>(!key)
        };
        let spawn = |task| _ = tokio::spawn(task);
        tokio::spawn(async move { cache.fetch_spawned(&key, loader, spawn).await })
    };
    for key in 0..KEYS {
        let [first, second, third] = [key; 3].map(call);
        tokio::task::yield_now().await;
        first.abort();
        second.abort();
        let answer = tokio::time::timeout(PATIENCE, third).await;
        assert_eq!(answer.unwrap().unwrap(), Ok(!key));
    }
    assert_eq!((loads.load(SeqCst), cache.len() as u64), (KEYS, KEYS));
}

/// Each call is tried alone, and with a waiter for key 2, which its loader starts.
#[test]
fn a_panic_in_any_user_code_leaks_nothing_and_strands_no_waiter() {
    type Call = fn(&Map, &[Key], &dyn Fn() -> u64);
    let calls: [Call; 4] = [
        |map, keys, wait| drop(map.cache().get_or_init(&keys[0], || map.value(wait()))),
        |map, keys, wait| drop(map.cache().fetch(&keys[0], || Err(map.value(wait())))),
        |map, keys, wait| {
            let fail = |missing: Vec<Key>| {
                // Rust itself would leak the result if this panicked on the way out.
                drop(missing);
                Err::<[_; 0], _>(map.value(wait()))
            };
            drop(map.cache().fetch_many(keys, fail));
        },
        |map, keys, wait| {
            let pairs = |number| [3, 2, 9, 2].map(|id| (map.key(id), map.value(number)));
            let captured = map.value(0);
            let select = move |missing: Vec<Key>| {
                let _ = &captured;
                drop(missing);
                Ok::<_, ()>(pairs(wait()))
            };
            drop(map.cache().fetch_many(keys, select));
        },
    ];
    let mut panics = 0;
    let cases = (calls.into_iter())
        .flat_map(|call| Site::ALL.map(|site| (call, site)))
        .flat_map(|case| [(case, false), (case, true)]);
    for ((call, site), has_waiter) in cases {
        for skipped in 0.. {
            println!("{site:?} {skipped}");
            let map = Setup::new(2).build(Kind::Lru);
            map.fill(0..2);
            let keys = [2, 3, 1, 4, 2].map(|id| map.key(id));
            let waiter = Mutex::new(Box::pin(map.load_async(2, async { Ok(7) })));
            // On another thread, which has no trap and is not inside the loader.
            let wait = || {
                if has_waiter {
                    let waits = race(1, |_| poll_once(&mut *waiter.lock().unwrap()).is_pending());
                    assert_eq!(waits, [true]);
                }
                7
            };
            trap::set(site, skipped, || resume_unwind(Box::new(())));
            let result = catch_unwind(AssertUnwindSafe(|| call(&map, &keys, &wait)));
            let sprung = trap::clear();
            assert_eq!(
                result.map_err(|payload| payload.is::<()>()).err(),
                sprung.then_some(true)
            );
            assert_eq!(poll_once(waiter.into_inner().unwrap()), Poll::Ready(Ok(7)));
            assert!(
                [3, 4]
                    .iter()
                    .all(|&id| poll_once(map.load_async(id, async { Ok(7) })).is_ready())
            );
            drop(keys);
            map.assert_healthy();
            if !sprung {
                break;
            }
            panics += 1;
        }
    }
    assert!(panics > 50, "only {panics} panics");
}

/// The waiter is left with the last share in the load, and with a loader that it never ran.
#[test]
fn a_panic_as_a_waiter_returns_leaks_nothing() {
    type Waiting<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;
    type Call = for<'a> fn(&'a Arc<Cache<Key, Value>>, &'a [Key], Value) -> Waiting<'a>;
    let calls: [Call; 3] = [
        |cache, keys, unused| {
            let loader = async { Err(unused) };
            Box::pin(async { drop(cache.fetch_async(&keys[0], loader).await) })
        },
        |cache, keys, unused| {
            let loader = async { Err(unused) };
            Box::pin(async { drop(cache.fetch_spawned(&keys[0], loader, drop).await) })
        },
        |cache, keys, unused| {
            let loader = |_| async { Err::<[_; 0], _>(unused) };
            Box::pin(async move { drop(cache.fetch_many_async(keys, loader).await) })
        },
    ];
    let cases = (calls.into_iter())
        .flat_map(|call| [Site::DropKey, Site::DropValue].map(|site| (call, site)))
        .flat_map(|case| [(case, false), (case, true)]);
    let mut panics = 0;
    for ((call, site), fails) in cases {
        for skipped in 0.. {
            println!("{site:?} {skipped}, failing: {fails}");
            // Only for its keys and values, which it checks as it is dropped.
            let map = Setup::new(0).build(Kind::Lru);
            let (cache, keys) = (Arc::new(Cache::new(4)), [map.key(1), map.key(2)]);
            cache.insert(map.key(2), map.value(2));
            let is_answered = Cell::new(false);
            let source = poll_fn(|_| match (is_answered.get(), fails) {
                (false, _) => Poll::Pending,
                (true, false) => Poll::Ready(Ok(map.value(1))),
                (true, true) => Poll::Ready(Err(map.value(1))),
            });
            let mut leader = Box::pin(cache.fetch_async(&keys[0], source));
            let mut waiter = call(&cache, &keys, map.value(0));
            assert!(poll_once(&mut leader).is_pending() && poll_once(&mut waiter).is_pending());
            is_answered.set(true);
            assert!(poll_once(leader).is_ready());

            trap::set(site, skipped, || resume_unwind(Box::new(())));
            let result = catch_unwind(AssertUnwindSafe(|| poll_once(waiter)));
            let sprung = trap::clear();
            assert_eq!(result.ok(), (!sprung).then_some(Poll::Ready(())));
            if !sprung {
                break;
            }
            panics += 1;
        }
    }
    assert!(panics > 12, "only {panics} panics");
}

/// Unlike an `async` block, this future still owns its captures when it is ready.
#[test]
fn a_panic_as_a_finished_loader_is_dropped_leaks_nothing() {
    type Loader = Pin<Box<dyn Future<Output = Result<Value, Value>> + Send>>;
    type Call = fn(&Arc<Cache<u64, Value>>, Loader);
    let calls: [Call; 3] = [
        |cache, loader| drop(poll_once(cache.get_or_load_async(1, loader))),
        |cache, loader| drop(poll_once(cache.fetch_async(&1, loader))),
        |cache, loader| {
            drop(poll_once(
                cache.fetch_spawned(&1, loader, |it| _ = poll_once(it)),
            ))
        },
    ];
    for call in calls {
        let map = Setup::new(0).build(Kind::Lru);
        let (captured, mut value) = (map.value(0), Some(map.value(1)));
        let loader = poll_fn(move |_| {
            let _ = &captured;
            Poll::Ready(Ok(value.take().unwrap()))
        });
        let cache = Arc::new(Cache::new(1));
        trap::set(Site::DropValue, 0, || resume_unwind(Box::new(())));
        assert!(catch_unwind(AssertUnwindSafe(|| call(&cache, Box::pin(loader)))).is_err());
        assert_eq!((trap::clear(), map.live_values()), (true, 0));
    }
}

/// The load of a colliding key fails while this call compares with it, and leaves it the last share.
#[test]
fn a_panic_as_a_colliding_load_is_dropped_strands_no_caller() {
    let setup = Setup {
        hashing: Hashing::Constant,
        ..Setup::new(2)
    };
    let (map, fails) = (Rc::new(setup.build(Kind::Lru)), Rc::new(Cell::new(false)));
    let (shared, has_failed) = (Rc::clone(&map), Rc::clone(&fails));
    let mut other = Box::pin(async move {
        let source = poll_fn(|_| match has_failed.get() {
            true => Poll::Ready(Err(shared.value(1))),
            false => Poll::Pending,
        });
        drop(shared.cache().fetch_async(&shared.key(1), source).await);
    });
    assert!(poll_once(&mut other).is_pending());
    trap::set(Site::Eq, 0, move || {
        fails.set(true);
        assert!(poll_once(other).is_ready());
        trap::set(Site::DropValue, 0, || resume_unwind(Box::new(())));
    });
    let load = || poll_once(map.load_async(2, async { Ok(2) }));
    assert!(catch_unwind(AssertUnwindSafe(load)).is_err_and(|payload| payload.is::<()>()));
    assert_eq!(load(), Poll::Ready(Ok(2)));
}
