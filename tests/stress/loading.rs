//! De-duplicated loading, on threads, on tokio, and polled by hand for an exact order.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use tierhash::{Cache, ManualClock, Ttl};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::rig::{Hashing, Kind, Map, Setup, race, secs, wait_until};

const SETUP: Setup = Setup {
    logged: false,
    ..Setup::new(100)
};

type Loaded = Result<u64, u64>;

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A call of `get_or_load_async` that has been polled once and is pending.
struct Call<'m> {
    future: Pin<Box<dyn Future<Output = Loaded> + 'm>>,
    woken: Arc<Woken>,
}

impl<'m> Call<'m> {
    fn start(map: &'m Map, key: u64, loader: impl Future<Output = Loaded> + 'm) -> Self {
        let mut call = Self {
            future: Box::pin(map.load_async(key, loader)),
            woken: Arc::default(),
        };
        assert_eq!(call.poll(), Poll::Pending);
        call
    }

    /// A load that ends as the sender says, or panics if that is dropped.
    fn leader(map: &'m Map, key: u64) -> (Self, oneshot::Sender<Loaded>) {
        let (end, ended) = oneshot::channel();
        let loader = async {
            ended
                .await
                .unwrap_or_else(|error| resume_unwind(Box::new(error)))
        };
        (Self::start(map, key, loader), end)
    }

    /// Each poll has a new waker, as when a future moves between tasks.
    fn poll(&mut self) -> Poll<Loaded> {
        self.woken = Arc::default();
        let waker = Waker::from(Arc::clone(&self.woken));
        self.future.as_mut().poll(&mut Context::from_waker(&waker))
    }

    #[track_caller]
    fn finish(mut self) -> Loaded {
        assert!(self.woken.0.load(SeqCst), "it should have been woken");
        match self.poll() {
            Poll::Ready(loaded) => loaded,
            Poll::Pending => panic!("it should be ready"),
        }
    }
}

/// The three ways for a load to come to nothing.
const MISHAPS: [fn(Call<'_>, oneshot::Sender<Loaded>); 3] = [
    |leader, end| {
        end.send(Err(13)).unwrap();
        assert_eq!(leader.finish(), Err(13));
    },
    |leader, end| {
        drop(end);
        let payload = catch_unwind(AssertUnwindSafe(|| leader.finish())).unwrap_err();
        assert!(payload.is::<oneshot::error::RecvError>());
    },
    |leader, _| drop(leader),
];

fn caches() -> [Map; 2] {
    Kind::CACHES.map(|kind| SETUP.build(kind))
}

#[test]
fn threads_and_tasks_that_miss_together_cause_one_load_even_an_instant_one() {
    const KEYS: u64 = 3_000;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(3)
        .build()
        .unwrap();
    for kind in Kind::CACHES {
        let map = Arc::new(
            Setup {
                capacity: 2 * KEYS,
                ..SETUP
            }
            .build(kind),
        );
        let loads = Arc::new(AtomicU64::new(0));
        let task = || {
            let (map, loads) = (Arc::clone(&map), Arc::clone(&loads));
            runtime.spawn(async move {
                let mut seen = Vec::new();
                for key in 0..KEYS {
                    let loader = async { Ok(loads.fetch_add(1, SeqCst)) };
                    seen.push((key, map.load_async(key, loader).await.unwrap()));
                }
                seen
            })
        };
        let seen = race(8, |caller| match caller % 2 {
            0 => runtime.block_on(task()).unwrap(),
            _ => Vec::from_iter((0..KEYS).map(|key| {
                (
                    key,
                    map.load(key, &|| Ok(loads.fetch_add(1, SeqCst))).unwrap(),
                )
            })),
        });
        assert_eq!(loads.load(SeqCst), KEYS);
        assert!(seen.iter().all(|entries| *entries == map.entries()));
    }
}

#[test]
fn waiters_share_the_value_even_if_the_cache_cannot_keep_it() {
    for setup in [
        SETUP,
        Setup {
            capacity: 0,
            ..SETUP
        },
        Setup {
            max_weight: Some(1),
            ..SETUP
        },
        Setup {
            default_ttl: Some(0),
            ..SETUP
        },
    ] {
        let map = setup.build(Kind::Adaptive);
        let (leader, end) = Call::leader(&map, 1);
        let mut waiters = [(); 5].map(|()| Call::start(&map, 1, async { unreachable!() }));
        assert_eq!(waiters[0].poll(), Poll::Pending);
        end.send(Ok(7)).unwrap();
        assert_eq!(leader.finish(), Ok(7));
        assert_eq!(waiters.map(Call::finish), [Ok(7); 5]);
    }
}

#[test]
fn a_load_holds_up_no_other_key_even_with_the_same_hash() {
    let map = Setup {
        hashing: Hashing::Constant,
        ..SETUP
    }
    .build(Kind::Adaptive);
    let (leader, end) = Call::leader(&map, 0);
    (1..50).for_each(|key| assert_eq!(map.load(key, &|| Ok(key)), Ok(key)));
    end.send(Ok(7)).unwrap();
    assert_eq!((leader.finish(), map.get(0)), (Ok(7), Some(7)));
}

#[test]
fn after_a_mishap_one_waiter_takes_over_with_its_own_loader() {
    for (map, mishap) in MISHAPS
        .into_iter()
        .flat_map(|mishap| caches().map(|map| (map, mishap)))
    {
        let (leader, end) = Call::leader(&map, 1);
        let cancelled = Call::start(&map, 1, pending());
        let loads = &AtomicU64::new(0);
        let waiters =
            [(); 4].map(|()| Call::start(&map, 1, async { Ok(loads.fetch_add(1, SeqCst)) }));
        mishap(leader, end);
        drop(cancelled);
        assert_eq!(waiters.map(Call::finish), [Ok(0); 4]);
        assert_eq!((loads.load(SeqCst), map.get(1)), (1, Some(0)));
    }
}

#[test]
fn blocked_threads_take_over_one_at_a_time_and_see_only_their_own_errors() {
    for map in caches() {
        let (arrived, loads, loading) =
            (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
        let results = race(8, |thread| {
            let loader = || {
                assert!(!loading.swap(true, SeqCst), "two loads at once");
                wait_until(|| arrived.load(SeqCst) == 8);
                let turn = loads.fetch_add(1, SeqCst);
                loading.store(false, SeqCst);
                match turn {
                    0 | 2 => Err(thread),
                    1 => resume_unwind(Box::new(())),
                    _ => Ok(77),
                }
            };
            arrived.fetch_add(1, SeqCst);
            let result = catch_unwind(AssertUnwindSafe(|| map.load(1, &loader))).ok();
            assert!([None, Some(Err(thread)), Some(Ok(77))].contains(&result));
            result
        });
        let served = results
            .iter()
            .filter(|&&result| result == Some(Ok(77)))
            .count();
        assert_eq!((served, loads.into_inner()), (5, 4));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_waiting_task_takes_over_from_an_aborted_one() {
    let map = Arc::new(SETUP.build(Kind::Adaptive));
    for key in 0..100 {
        let (started, has_started) = oneshot::channel();
        let stuck = async {
            started.send(()).unwrap();
            pending().await
        };
        let shared = Arc::clone(&map);
        let leader = tokio::spawn(async move { shared.load_async(key, stuck).await });
        has_started.await.unwrap();

        let mut waiters = JoinSet::new();
        for waiter in 0..10 {
            let map = Arc::clone(&map);
            waiters.spawn(async move { map.load_async(key, async { Ok(waiter) }).await });
        }
        leader.abort();
        assert!(leader.await.unwrap_err().is_cancelled());
        assert_eq!(waiters.join_all().await, [Ok(map.get(key).unwrap()); 10]);
    }
}

#[test]
fn a_write_of_the_key_during_a_load_wins() {
    type Write = (fn(&Map), Option<u64>);
    let writes: [Write; 10] = [
        (|map| _ = (map.insert(2, 5), map.remove(3)), Some(7)),
        (|map| map.put(1, 5), Some(5)),
        (|map| _ = map.add(1, 5), Some(5)),
        (|map| _ = map.upsert(1, &|_| 5), Some(5)),
        (|map| _ = map.remove(1), None),
        (|map| _ = (map.insert(1, 5), map.remove(1)), None),
        (
            |map| _ = (map.insert_with_ttl(1, 5, secs(0)), map.purge_expired()),
            None,
        ),
        (
            |map| _ = (map.insert(1, 5), map.set_capacity(0), map.set_capacity(9)),
            None,
        ),
        (|map| map.put(1, 101), None),
        (Map::clear, None),
    ];
    for (number, (write, left)) in writes.into_iter().enumerate() {
        for map in (Setup {
            max_weight: Some(100),
            ..SETUP
        })
        .caches()
        {
            let loader = || {
                race(1, |_| write(&map));
                Ok(7)
            };
            assert_eq!(
                (map.load(1, &loader), map.peek(1)),
                (Ok(7), left),
                "write {number}"
            );
        }
    }
}

#[test]
fn a_caller_that_arrives_after_a_removal_never_gets_the_stale_value() {
    for map in caches() {
        let (leader, end) = Call::leader(&map, 1);
        map.remove(1);
        let mut late = Call {
            future: Box::pin(map.load_async(1, async { Ok(8) })),
            woken: Arc::default(),
        };
        let early_answer = late.poll();
        end.send(Ok(7)).unwrap();
        assert_eq!(leader.finish(), Ok(7));
        let answer = if let Poll::Ready(answer) = early_answer {
            answer
        } else {
            late.finish()
        };
        assert_eq!((answer, map.get(1)), (Ok(8), Some(8)));
    }
}

#[test]
fn a_cache_invalidated_after_each_change_of_the_source_ends_up_fresh() {
    for map in caches() {
        let source = AtomicU64::new(0);
        let read_through = || map.load(1, &|| Ok(source.load(SeqCst))).unwrap();
        race(4, |thread| {
            for version in 1..5_000 {
                if thread == 0 {
                    source.store(version, SeqCst);
                    map.remove(1);
                    assert!(map.peek(1).is_none_or(|cached| cached == version));
                    assert_eq!(read_through(), version);
                } else {
                    read_through();
                }
            }
        });
    }
}

#[tokio::test]
async fn the_ttl_starts_when_the_load_ends_and_the_loader_may_choose_it() {
    let clock = ManualClock::new();
    let cache = Cache::builder(9)
        .clock(clock.clone())
        .default_ttl(secs(10))
        .build()
        .unwrap();
    let slow = || {
        clock.advance(secs(60));
        Ok::<_, ()>(())
    };
    cache
        .get_or_load_with_ttl(1, || Ok::<_, ()>((slow()?, secs(500))))
        .unwrap();
    cache
        .get_or_load_with_ttl_async(2, async { Ok::<_, ()>((slow()?, Ttl::Never)) })
        .await
        .unwrap();
    cache.get_or_load(3, slow).unwrap();
    let left = [1, 2, 3].map(|key| cache.peek(&key).unwrap().ttl());
    assert_eq!(left, [Some(secs(380)), None, Some(secs(10))]);
}

#[test]
fn a_loader_may_load_other_keys() {
    fn fibonacci(map: &Map, n: u64) -> u64 {
        let loader = || {
            Ok(if n < 2 {
                n
            } else {
                fibonacci(map, n - 1) + fibonacci(map, n - 2)
            })
        };
        map.load(n, &loader).unwrap()
    }
    for map in caches() {
        assert_eq!(race(3, |_| fibonacci(&map, 60)), [1_548_008_755_920; 3]);
    }
}

#[test]
fn a_loader_that_asks_for_its_own_key_panics_with_the_reason() {
    for map in caches() {
        let by_way_of_another = || map.load(1, &|| map.load(2, &|| map.load(1, &|| Ok(0))));
        let payload = catch_unwind(AssertUnwindSafe(by_way_of_another)).unwrap_err();
        let message = payload
            .downcast_ref::<&str>()
            .copied()
            .or(payload.downcast_ref::<String>().map(String::as_str));
        assert!(message.unwrap().contains("own key"), "{message:?}");
        assert_eq!([1, 2].map(|key| map.load(key, &|| Ok(key))), [Ok(1), Ok(2)]);
    }
}

#[test]
fn neither_loading_nor_waiting_holds_back_reclamation() {
    for map in caches() {
        let (_leader, _end) = Call::leader(&map, 1);
        let _waiter = Call::start(&map, 1, pending());
        let arrived = AtomicU64::new(0);
        let loader = || {
            wait_until(|| arrived.load(SeqCst) == 2);
            for _ in 0..100 {
                map.put(9, 9);
                map.remove(9);
                wait_until(|| {
                    map.reclaim();
                    map.live_values() == 0
                });
            }
            Ok(2)
        };
        let loaded = race(2, |_| {
            arrived.fetch_add(1, SeqCst);
            map.load(2, &loader)
        });
        assert_eq!(loaded, [Ok(2); 2]);
    }
}
