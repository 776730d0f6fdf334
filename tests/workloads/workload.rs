//! Workloads described by a few numbers, and their replay against a cache.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::{fast, quality};
use rand::prelude::*;
use rand::rngs::SmallRng;
use rand_distr::Zipf;
use tierhash::{Cache, Eviction, ManualClock, Ttl};

/// Values are weights.
pub type Subject = Cache<u64, u32, fast::FixedState>;

/// A stream of requests. Every size is in cachefuls.
#[derive(Clone, Copy, Debug)]
pub enum Pattern {
    /// This many keys, with this Zipf exponent. An exponent of 0 is uniform.
    Popular(f64, f64),
    /// This many keys, in order, over and over.
    Loop(f64),
    /// Keys that are never seen again.
    Scan,
    /// A window of this many keys, which moves on by one after this many requests.
    Drift(f64, u64),
    /// Each key is used up to this many times, with gaps between these two lengths.
    Bursts(u32, f64, f64),
    /// Each key is written, and read once this much later. A miss inserts nothing.
    WriteAhead(f64),
}

/// Patterns that share no keys, each with its relative rate.
pub type Mixture = Vec<(u32, Pattern)>;

#[derive(Clone, Debug)]
pub struct Workload {
    pub capacity: usize,
    /// Mixtures that take turns, with fresh keys each time. A steady workload has one.
    pub phases: Vec<Mixture>,
    /// The share of requests after which the key is removed.
    pub deletes: f64,
    /// The lifetime of every other key, in cachefuls of requests.
    pub ttl: Option<f64>,
    /// Above 1, the cache is bounded by weight, and one key in ten weighs this much.
    pub heaviest: u32,
}

enum Request {
    /// Get, and insert on a miss.
    Fetch(u64),
    Read(u64),
    Write(u64),
}

struct Stream {
    pattern: Pattern,
    capacity: f64,
    time: u64,
    /// When each key of a burst is next used.
    schedule: BinaryHeap<Reverse<(u64, u64)>>,
}

impl Stream {
    fn next(&mut self, rng: &mut SmallRng) -> Request {
        let size = |cachefuls: f64| ((cachefuls * self.capacity) as u64).max(1);
        let now = self.time;
        self.time += 1;
        Request::Fetch(match self.pattern {
            Pattern::Popular(keys, exponent) => {
                rng.sample(Zipf::new(size(keys) as f64, exponent).unwrap()) as u64
            }
            Pattern::Loop(keys) => now % size(keys),
            Pattern::Scan => now,
            Pattern::Drift(width, pace) => now / pace + rng.random_range(0..size(width)),
            Pattern::Bursts(uses, shortest, longest) => match self.schedule.peek() {
                Some(&Reverse((due, key))) if due <= now => {
                    self.schedule.pop();
                    key
                }
                _ => {
                    let mut due = now;
                    for _ in 0..rng.random_range(uses / 2..uses) {
                        due += rng.random_range(size(shortest)..=size(longest));
                        self.schedule.push(Reverse((due, now)));
                    }
                    now
                }
            },
            Pattern::WriteAhead(lag) if now.is_multiple_of(2) => {
                return Request::Write(now / 2 + size(lag));
            }
            Pattern::WriteAhead(_) => return Request::Read(now / 2),
        })
    }
}

impl Workload {
    /// The length of a phase, in cachefuls of requests.
    pub const PHASE: usize = 60;

    pub fn steady(capacity: usize, mixture: &[(u32, Pattern)]) -> Self {
        Self {
            capacity,
            phases: vec![mixture.into()],
            deletes: 0.0,
            ttl: None,
            heaviest: 1,
        }
    }

    /// By how many points the adaptive policy's hit ratio is under LRU's.
    pub fn loss(&self) -> f64 {
        self.hit_ratio(Eviction::Lru) - self.hit_ratio(Eviction::Adaptive)
    }

    /// The percentage of reads that hit, after one phase of warming up.
    fn hit_ratio(&self, eviction: Eviction) -> f64 {
        let clock = ManualClock::new();
        let cache = self.build(eviction, &clock);
        let mut rng = SmallRng::seed_from_u64(1);
        let phase = Self::PHASE * self.capacity;
        // A small cache gets more phases, or chance would decide the result.
        let rounds = 1 + self.phases.len() * 12_000_usize.div_ceil(phase);
        let (mut streams, mut first_stream) = (Vec::new(), 0);
        let (mut hits, mut reads) = (0, 0);

        for (round, mixture) in (0..rounds).zip(self.phases.iter().cycle()) {
            if round == 0 || self.phases.len() > 1 {
                first_stream += streams.len();
                streams = mixture.iter().map(|part| self.stream(part.1)).collect();
            }
            let lots: Vec<_> = (mixture.iter().enumerate())
                .flat_map(|(index, part)| std::iter::repeat_n(index, part.0 as usize))
                .collect();
            for _ in 0..phase {
                let index = *lots.choose(&mut rng).unwrap();
                let prefix = ((first_stream + index) as u64) << 40;
                let request = streams[index].next(&mut rng);
                let hit = self.apply(&cache, request, prefix, rng.random_bool(self.deletes));
                if let Some(hit) = hit.filter(|_| round > 0) {
                    hits += u32::from(hit);
                    reads += 1;
                }
                clock.advance(Duration::from_secs(1));
            }
        }
        100.0 * f64::from(hits) / f64::from(reads)
    }

    fn build(&self, eviction: Eviction, clock: &ManualClock) -> Subject {
        let max_weight = self.capacity as u64 * (9 + u64::from(self.heaviest)) / 10;
        let builder = match self.heaviest {
            1 => Cache::builder(self.capacity),
            _ => Cache::builder(max_weight as usize).weigher(max_weight, |_, &weight| weight),
        };
        let builder = builder.hasher(fast::FixedState::default());
        let builder = builder.clock(clock.clone()).eviction(eviction);
        builder.build().unwrap()
    }

    fn stream(&self, pattern: Pattern) -> Stream {
        Stream {
            pattern,
            capacity: self.capacity as f64,
            time: 0,
            schedule: BinaryHeap::new(),
        }
    }

    /// Says whether it hit, if it was a read.
    fn apply(&self, cache: &Subject, request: Request, prefix: u64, deletes: bool) -> Option<bool> {
        let (Request::Fetch(key) | Request::Read(key) | Request::Write(key)) = request;
        let key = prefix | key;
        let (hit, writes) = match request {
            Request::Fetch(_) => {
                let hit = cache.get(&key).is_some();
                (Some(hit), !hit)
            }
            Request::Read(_) => (Some(cache.get(&key).is_some()), false),
            Request::Write(_) => (None, true),
        };
        if writes {
            let traits = quality::FixedState::with_seed(7).hash_one(key);
            let weight = if traits.is_multiple_of(10) {
                self.heaviest
            } else {
                1
            };
            let ttl = self.ttl.filter(|_| traits >> 63 == 0);
            let ttl = ttl.map(|ttl| Duration::from_secs_f64(ttl * self.capacity as f64));
            cache.insert_with_ttl(key, weight, ttl.map_or(Ttl::Never, Ttl::After));
        }
        if deletes {
            cache.remove(&key);
        }
        hit
    }
}
