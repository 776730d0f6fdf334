//! The adaptive policy beside exact LRU, on generated workloads.
//!
//! Workloads are seeded. Each table has a seed of its own, which moves a figure by a few tenths.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::fast::FixedState;
use rand::prelude::*;
use rand_distr::Zipf;
use tierhash::{Cache, Eviction};

type Subject = Cache<u64, (), FixedState>;

const CAPACITY: usize = 500;
const REQUESTS: usize = 100 * CAPACITY;
/// How many points under LRU the adaptive policy may fall.
const TOLERANCE: f64 = 2.0;

/// A trace made of phases that share no keys.
struct Trace {
    requests: Vec<u64>,
    unused_key: u64,
    rng: StdRng,
}

impl Trace {
    fn new() -> Self {
        Self {
            requests: Vec::new(),
            unused_key: 0,
            rng: StdRng::seed_from_u64(1),
        }
    }

    /// Appends a phase, whose keys are numbered from zero.
    fn phase(mut self, keys: impl FnOnce(&mut StdRng) -> Vec<usize>) -> Self {
        let first = self.unused_key;
        for key in keys(&mut self.rng) {
            self.requests.push(first + key as u64);
            self.unused_key = self.unused_key.max(first + key as u64 + 1);
        }
        self
    }

    fn zipf(self, requests: usize, exponent: f64) -> Self {
        let zipf = Zipf::new(20.0 * CAPACITY as f64, exponent).unwrap();
        self.phase(|rng| (0..requests).map(|_| rng.sample(zipf) as usize).collect())
    }

    fn looping(self, requests: usize, keys: usize) -> Self {
        self.phase(|_| (0..keys).cycle().take(requests).collect())
    }

    /// Each key is asked for a few times, about `gaps` requests apart, and never again.
    fn bursts(self, requests: usize, uses: [usize; 2], gaps: [usize; 2]) -> Self {
        self.phase(|rng| {
            let mut schedule = Vec::new();
            for key in 0..requests * 2 / (uses[0] + uses[1]) {
                let mut time = schedule.len();
                for _ in 0..rng.random_range(uses[0]..=uses[1]) {
                    schedule.push((time, key));
                    time += rng.random_range(gaps[0]..=gaps[1]);
                }
            }
            schedule.sort_unstable();
            schedule.into_iter().map(|(_, key)| key).collect()
        })
    }

    /// Half a cache of hot keys, and as many requests for keys that are never seen again.
    fn scans(self, requests: usize) -> Self {
        let (hot, period) = (CAPACITY / 2, 3 * CAPACITY);
        let key = |at: usize, rng: &mut StdRng| match at / period % 2 {
            0 => rng.random_range(0..hot),
            _ => hot + at,
        };
        self.phase(|rng| (0..requests).map(|at| key(at, rng)).collect())
    }

    /// The percentage of hits, from a cold start.
    fn replay(&self, cache: &Subject, threads: usize) -> f64 {
        // Relaxed: they guard no memory, and the scope orders the final read.
        let (cursor, hits) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let work = || {
            while let Some(&key) = self.requests.get(cursor.fetch_add(1, Relaxed)) {
                hits.fetch_add(request(cache, key).into(), Relaxed);
            }
        };
        std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
        100.0 * hits.into_inner() as f64 / self.requests.len() as f64
    }

    /// Asserts that the adaptive policy is at least `points` above LRU.
    #[track_caller]
    fn assert_lead(&self, points: f64, name: &str) {
        let [adaptive, lru] = [Eviction::Adaptive, Eviction::Lru]
            .map(|eviction| self.replay(&cache(CAPACITY, eviction), 1));
        println!("{name}: {adaptive:.1}% against LRU's {lru:.1}%");
        assert!(adaptive >= lru + points, "{name} should lead by {points}");
    }

    /// Asserts that a `subject` does within `points` as well as a plain cache on one thread.
    #[track_caller]
    fn assert_within(&self, points: f64, subject: impl Fn() -> Subject, threads: usize) {
        let mean = |replay: &dyn Fn() -> f64| (0..5).map(|_| replay()).sum::<f64>() / 5.0;
        let plain = mean(&|| self.replay(&cache(CAPACITY, Eviction::Adaptive), 1));
        let actual = mean(&|| self.replay(&subject(), threads));
        println!("{actual:.1}% on {threads} threads against {plain:.1}%");
        assert!(actual >= plain - points);
    }
}

fn cache(capacity: usize, eviction: Eviction) -> Subject {
    let builder = Cache::builder(capacity).hasher(FixedState::default());
    builder.eviction(eviction).build().unwrap()
}

fn request(cache: &Subject, key: u64) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, ());
    }
    hit
}

fn mixed() -> Trace {
    Trace::new()
        .zipf(REQUESTS / 2, 0.9)
        .bursts(REQUESTS / 2, [2, 3], [1, CAPACITY * 3 / 4])
        .looping(REQUESTS / 2, CAPACITY * 3 / 2)
}

#[test]
fn it_keeps_up_with_lru_where_only_recency_pays() {
    for uses in [[2, 2], [3, 3], [2, 3]] {
        for longest in [5, CAPACITY / 10, CAPACITY / 2, CAPACITY * 4 / 5] {
            for gaps in [[1, longest], [longest, longest]] {
                let trace = Trace::new().bursts(REQUESTS, uses, gaps);
                trace.assert_lead(-TOLERANCE, &format!("uses {uses:?}, gaps {gaps:?}"));
            }
        }
    }
}

#[test]
fn it_keeps_up_with_lru_while_the_working_set_moves() {
    let width = CAPACITY * 4 / 5;
    let key = |at: usize, rng: &mut StdRng| at / 10 + rng.random_range(0..width);
    let drifting = Trace::new().phase(|rng| (0..REQUESTS).map(|at| key(at, rng)).collect());
    drifting.assert_lead(-TOLERANCE, "drift");
    let jumping = (0..10).fold(Trace::new(), |trace, _| trace.looping(REQUESTS / 10, width));
    jumping.assert_lead(-TOLERANCE, "jumps");
}

#[test]
fn it_beats_lru_where_some_keys_are_popular() {
    for exponent in [0.7, 1.0] {
        let trace = Trace::new().zipf(REQUESTS, exponent);
        trace.assert_lead(5.0, &format!("Zipf {exponent}"));
    }
    let shifting = (0..5).fold(Trace::new(), |trace, _| trace.zipf(REQUESTS / 5, 0.9));
    shifting.assert_lead(1.0, "shifting popularity");
    Trace::new().scans(REQUESTS).assert_lead(7.0, "scans");
}

#[test]
fn it_keeps_most_of_a_cacheful_of_a_loop() {
    for keys in [CAPACITY * 5 / 4, 2 * CAPACITY, 4 * CAPACITY] {
        // LRU never hits, and the best policy keeps the same keys throughout.
        let best = 100.0 * CAPACITY as f64 / keys as f64;
        let trace = Trace::new().looping(REQUESTS, keys);
        trace.assert_lead(0.75 * best, &format!("loop of {keys}"));
    }
}

#[test]
fn it_follows_a_change_of_character() {
    mixed().assert_lead(15.0, "popularity, recency, loop");
    let recency = |trace: Trace| trace.bursts(REQUESTS / 4, [2, 2], [CAPACITY * 9 / 10; 2]);
    let returning = recency(recency(Trace::new()).zipf(REQUESTS / 2, 0.9));
    returning.assert_lead(-TOLERANCE, "recency, popularity, recency");
    let looping = recency(Trace::new()).looping(REQUESTS, 2 * CAPACITY);
    looping.assert_lead(25.0, "recency, loop");
    recency(Trace::new())
        .scans(REQUESTS)
        .assert_lead(3.0, "recency, scans");
}

#[test]
fn hot_keys_survive_a_scan_of_any_length() {
    for capacity in [2, 3, 4, 5, 8, 10, 16, 33, 100, 1_000] {
        let cache = cache(capacity, Eviction::Adaptive);
        let hot = 0..capacity as u64 / 2;
        // Long enough for the policy's clock to wrap.
        let scan = hot.end..150 * capacity as u64;
        for key in std::iter::repeat_n(hot.clone(), 4).flatten().chain(scan) {
            request(&cache, key);
        }
        let lost = hot.filter(|key| !cache.contains_key(key)).count();
        assert_eq!(lost, 0, "at capacity {capacity}");
    }
}

#[test]
fn a_tiny_cache_lets_go_of_keys_that_were_hot() {
    for capacity in [1, 2, 3, 5, 10, 30, 100] {
        let phase = |trace: Trace, _| trace.looping(200 * capacity, capacity);
        let trace = (0..10).fold(Trace::new(), phase);
        let hits = trace.replay(&cache(capacity, Eviction::Adaptive), 1);
        assert!(hits > 95.0, "{hits:.1}% at capacity {capacity}");
    }
}

#[test]
fn a_cache_far_below_its_built_capacity_does_as_well() {
    let (trace, built) = (mixed(), 200 * CAPACITY);
    let weighed = || {
        let builder = Cache::builder(built).hasher(FixedState::default());
        builder
            .weigher(10 * CAPACITY as u64, |_, _| 10)
            .build()
            .unwrap()
    };
    trace.assert_within(1.0, weighed, 1);

    for is_cleared in [false, true] {
        let shrunk = || {
            let cache = cache(built, Eviction::Adaptive);
            (0..built as u64).for_each(|key| cache.insert(!key, ()));
            if is_cleared {
                cache.clear();
            }
            cache.set_capacity(CAPACITY);
            cache
        };
        trace.assert_within(1.0, shrunk, 1);
    }
}

/// Each thread spares its own last few keys, which costs so small a cache about half a point.
#[test]
fn threads_do_nearly_as_well_as_one() {
    let trace = mixed();
    for threads in [2, 8] {
        trace.assert_within(1.5, || cache(CAPACITY, Eviction::Adaptive), threads);
    }
}
