//! Writers of large values, with more of them than cores. One that is descheduled in the middle of
//! a call holds up the dropping of what the others remove.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use quick_cache::sync::DefaultLifecycle;
use tierhash::{Cache, Map};

use crate::plan::{Plan, median};
use crate::support::grid::{Grid, figure, grouped};
use crate::support::workload::Key;

const WRITERS: [usize; 3] = [2, 8, 32];
const VALUE_BYTES: usize = 4_096;
const ENTRIES: usize = 4_096;
const BOUND: u64 = (ENTRIES * VALUE_BYTES) as u64;

/// A turn lasts this long for each operation that the plan asks for. A fixed number of inserts
/// would let the first of many writers finish before the last began.
const TIME_AN_OPERATION: Duration = Duration::from_nanos(500);

/// How many values exist. `Relaxed` throughout: it guards no memory.
static ALIVE: AtomicUsize = AtomicUsize::new(0);

struct Value(Box<[u8]>);

impl Value {
    /// A value, and how many are alive with it.
    fn new() -> (Self, usize) {
        let value = Self(black_box(vec![1; VALUE_BYTES].into()));
        (value, ALIVE.fetch_add(1, Relaxed) + 1)
    }
}

/// quick_cache asks for this, though only its gets would call it.
impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new().0
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Relaxed);
    }
}

#[derive(Clone)]
struct ByBytes;

impl quick_cache::Weighter<u64, Value> for ByBytes {
    fn weight(&self, _: &u64, value: &Value) -> u64 {
        value.0.len() as u64
    }
}

/// Owns a map, and stores a value in it under the key that an id stands for.
type Insert = Box<dyn Fn(u64, Value) + Sync>;

type Entrant = (&'static str, fn() -> Insert);

const ENTRANTS: [Entrant; 4] = [
    ("Cache, new keys", || {
        let cache = Cache::builder_by_weight(BOUND, |_, value: &Value| value.0.len() as u32);
        let cache = cache.hasher(RandomState::default()).build();
        let cache = cache.expect("the bound should be allowed");
        Box::new(move |id, value| cache.insert(u64::from_id(id), value))
    }),
    ("quick_cache, new keys", || {
        let cache = quick_cache();
        Box::new(move |id, value| cache.insert(u64::from_id(id), value))
    }),
    ("Map, replacing", || {
        let map = Map::with_hasher(RandomState::default());
        Box::new(move |id, value| map.insert(id % ENTRIES as u64, value))
    }),
    ("dashmap, replacing", || {
        let map = dashmap::DashMap::with_hasher(RandomState::default());
        Box::new(move |id, value| drop(map.insert(id % ENTRIES as u64, value)))
    }),
];

fn quick_cache() -> quick_cache::sync::Cache<u64, Value, ByBytes, RandomState> {
    let (hasher, lifecycle) = (RandomState::default(), DefaultLifecycle::default());
    quick_cache::sync::Cache::with(ENTRIES, BOUND, ByBytes, hasher, lifecycle)
}

#[derive(Default)]
struct Tally {
    inserts: usize,
    most_alive: usize,
    longest: Duration,
}

impl Tally {
    fn and(self, other: &Self) -> Self {
        Self {
            inserts: self.inserts + other.inserts,
            most_alive: self.most_alive.max(other.most_alive),
            longest: self.longest.max(other.longest),
        }
    }
}

pub fn report(plan: &Plan) -> String {
    let length = TIME_AN_OPERATION * plan.operations as u32;
    let cases = ENTRANTS
        .iter()
        .flat_map(|entrant| WRITERS.map(|writers| (entrant, writers)));
    let cases = Vec::from_iter(cases);
    let turns = plan.take_turns(
        &cases,
        || (),
        |&((_, new), writers), ()| turn(&new(), writers, length),
    );

    let headings = [
        "writers",
        "peak over contents",
        "thousand inserts a second",
        "longest insert, ms",
    ];
    let mut grid = Grid::new("", headings);
    for (((name, _), writers), turns) in cases.into_iter().zip(turns) {
        let rate =
            |(tally, elapsed): &(Tally, Duration)| tally.inserts as f64 / elapsed.as_secs_f64();
        let worst = turns
            .iter()
            .map(|turn| &turn.0)
            .fold(Tally::default(), Tally::and);
        let cells = [
            writers.to_string(),
            figure(worst.most_alive as f64 / ENTRIES as f64),
            grouped((median(turns.iter().map(rate).collect()) / 1e3) as usize),
            figure(worst.longest.as_secs_f64() * 1e3),
        ];
        grid.push(name, cells);
    }
    format!(
        "Inserts of values of {} bytes into a map that holds {}, the caches bounded by weight, in \
         turns of {length:?}. The rate is the median of {}. The peak of the values alive and the \
         longest insert, which includes any time descheduled, are the worst of all turns.\n\n{grid}",
        grouped(VALUE_BYTES),
        grouped(ENTRIES),
        plan.rounds,
    )
}

/// Fills the map, and then writes for `length`. The threads are left to the scheduler, as a
/// server's are.
fn turn(insert: &Insert, writers: usize, length: Duration) -> (Tally, Duration) {
    assert_eq!(ALIVE.load(Relaxed), 0, "an earlier map has left values");
    (0..ENTRIES as u64).for_each(|id| insert(id, Value::new().0));

    let (ready, start) = (Barrier::new(writers), OnceLock::new());
    let write = |writer: u64| {
        ready.wait();
        let end = *start.get_or_init(Instant::now) + length;
        let mut tally = Tally::default();
        // Each writer has ids of its own, and begins at another of a map's keys.
        for id in (writer << 48) + writer * (ENTRIES / writers) as u64.. {
            let (value, most_alive) = Value::new();
            let began = Instant::now();
            insert(id, value);
            let longest = began.elapsed();
            tally = tally.and(&Tally {
                inserts: 1,
                most_alive,
                longest,
            });
            if began + longest >= end {
                break;
            }
        }
        tally
    };
    let tally = thread::scope(|scope| {
        let threads = (1..=writers as u64).map(|writer| scope.spawn(move || write(writer)));
        let ends = Vec::from_iter(threads)
            .into_iter()
            .map(|thread| thread.join());
        ends.fold(Tally::default(), |all, end| {
            all.and(&end.expect("a writer panicked"))
        })
    });
    (tally, start.get().expect("there are writers").elapsed())
}
