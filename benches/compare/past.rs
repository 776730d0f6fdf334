//! Whether a cache is slower for what happened to it earlier.

use std::future::{self, Future};
use std::hint::black_box;
use std::pin::Pin;
use std::sync::Barrier;
use std::task::{Context, Waker};
use std::thread;
use std::time::{Duration, Instant};

use tierhash::{Cache, ManualClock};

use crate::plan::{Plan, median};
use crate::support::grid::{Grid, figure, grouped};

const CAPACITY: u64 = 10_000;
const THREADS: usize = 512;
const FEW_LOADS: u64 = 64;
const MANY_LOADS: u64 = 10_000;
/// Keys from here up are only ever loaded.
const FIRST_LOADED: u64 = 1 << 63;
/// The slowdowns that this looks for can be a thousandfold.
const LONGEST_ROUND: Duration = Duration::from_millis(200);

type Subject = Cache<u64, u64>;
type Load<'a> = Pin<Box<dyn Future<Output = Result<u64, ()>> + 'a>>;

pub fn report(plan: &Plan) -> String {
    let mut grid = Grid::new("", ["without that past", "with it"]);
    let mut push = |label: String, times: [f64; 2]| grid.push(&label, times.map(figure));

    let [insert, load] = after_many_loads(plan);
    let many = grouped(MANY_LOADS as usize);
    push(
        format!("insert beside {FEW_LOADS} loads, after {many} were in flight"),
        insert,
    );
    push(
        format!("starting and cancelling a load, with {many} in flight"),
        load,
    );

    let entries = grouped(plan.entries);
    let slowest = [false, true].map(|time_passes| slowest_add(plan, time_passes));
    push(
        format!("slowest add to a full {entries}, after reads moved every deadline"),
        slowest,
    );

    for (call, times) in ["get", "len", "evicting insert"]
        .iter()
        .zip(after_many_threads(plan))
    {
        push(
            format!("{call}, after {THREADS} threads came and went"),
            times,
        );
    }
    format!(
        "Nanoseconds a call on a `Cache`; 1 thread, median of {}.\n\n{grid}",
        plan.rounds
    )
}

/// The median round's nanoseconds a call on each cache. They take turns, and each call gets another
/// number.
fn time(plan: &Plan, caches: &[Subject; 2], call: impl Fn(&Subject, u64)) -> [f64; 2] {
    const STRIDE: usize = 500;
    let mut numbers = 0..;
    let round = |cache: &Subject, (): &()| {
        let (start, mut calls) = (Instant::now(), 0);
        while calls < plan.operations && start.elapsed() < LONGEST_ROUND {
            (numbers.by_ref().take(STRIDE)).for_each(|number| call(cache, number));
            calls += STRIDE;
        }
        start.elapsed().as_nanos() as f64 / calls as f64
    };
    let medians = plan.medians(caches, || (), round);
    [medians[0], medians[1]]
}

fn full_cache() -> Subject {
    let cache = Cache::new(CAPACITY as usize);
    (0..CAPACITY).for_each(|key| cache.insert(key, key));
    cache
}

fn after_many_threads(plan: &Plan) -> [[f64; 2]; 3] {
    let (caches, all_alive) = ([full_cache(), full_cache()], Barrier::new(THREADS));
    thread::scope(|scope| {
        let visit = || {
            caches[1].get(&0);
            all_alive.wait();
        };
        // A scope may end before its threads' destructors have run; a join waits for them.
        for visitor in Vec::from_iter((0..THREADS).map(|_| scope.spawn(visit))) {
            visitor.join().expect("a visitor panicked");
        }
    });
    [
        time(plan, &caches, |cache, n| {
            assert!(cache.get(&(n % CAPACITY)).is_some())
        }),
        time(plan, &caches, |cache, _| {
            _ = black_box(black_box(cache).len())
        }),
        time(plan, &caches, |cache, n| cache.insert(CAPACITY + n, n)),
    ]
}

/// A load that is in flight until it is dropped.
fn start_load(cache: &Subject, number: u64) -> Load<'_> {
    let mut load = Box::pin(cache.get_or_load_async(FIRST_LOADED + number, future::pending()));
    let poll = load.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    assert!(poll.is_pending());
    load
}

fn after_many_loads(plan: &Plan) -> [[f64; 2]; 2] {
    let caches = [full_cache(), full_cache()];
    let mut loads = [(&caches[0], FEW_LOADS), (&caches[1], MANY_LOADS)]
        .map(|(cache, count)| Vec::from_iter((0..count).map(|number| start_load(cache, number))));
    let load = time(plan, &caches, |cache, n| {
        drop(start_load(cache, MANY_LOADS + n))
    });
    loads[1].truncate(FEW_LOADS as usize);
    [
        time(plan, &caches, |cache, n| cache.insert(n % CAPACITY, n)),
        load,
    ]
}

/// The cache is filled at once and read throughout, so that the deadlines it was filled with pass
/// together while nothing expires.
fn slowest_add(plan: &Plan, time_passes: bool) -> f64 {
    const IDLE: Duration = Duration::from_secs(60);
    let (clock, entries) = (ManualClock::new(), plan.entries as u64);
    let builder = Cache::builder(plan.entries)
        .default_ttl(IDLE)
        .reset_ttl(IDLE);
    let cache: Subject = builder
        .clock(clock.clone())
        .build()
        .expect("it fits in memory");
    (0..entries).for_each(|key| cache.insert(key, key));

    let mut keys = entries;
    let mut lifetime = || {
        let mut slowest = Duration::ZERO;
        for _ in 0..3 {
            if time_passes {
                clock.advance(IDLE * 2 / 5);
            }
            (0..keys).for_each(|key| _ = cache.get(&key));
            let start = Instant::now();
            assert!(cache.add(keys, keys));
            slowest = slowest.max(start.elapsed());
            keys += 1;
        }
        slowest.as_nanos() as f64
    };
    median((0..plan.rounds).map(|_| lifetime()).collect())
}
