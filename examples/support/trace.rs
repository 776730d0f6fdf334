//! Sequences of cache requests, read from a file or generated.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::path::Path;

use rand::prelude::*;
use rand_distr::Zipf;

use super::input;

pub struct Trace {
    pub name: String,
    /// The keys, numbered in order of their first request. Never empty.
    pub requests: Vec<u64>,
    pub distinct: usize,
}

impl Trace {
    /// Reads one key a line, and skips blank lines.
    pub fn read(path: &Path) -> io::Result<Self> {
        let blocks = input::blocks(path).collect::<io::Result<Vec<_>>>()?;
        let lines = blocks.iter().flat_map(input::Block::lines);
        let keys = lines.filter(|line| !input::is_blank(line));
        let name = path.file_name().unwrap_or_default().display();
        let trace = Self::new(name.to_string(), keys);
        if trace.requests.is_empty() {
            let path = path.display();
            return Err(io::Error::other(format!(
                "{path}: no requests; expected one key a line"
            )));
        }
        Ok(trace)
    }

    pub fn generate(pattern: Pattern, length: usize) -> Self {
        let mut rng = SmallRng::seed_from_u64(0);
        let keys = (0..length).map(|time| pattern.key(time, length, &mut rng));
        Self::new(format!("generated: {pattern:?}").to_lowercase(), keys)
    }

    fn new<K: Hash + Eq>(name: String, keys: impl Iterator<Item = K>) -> Self {
        let mut numbers = HashMap::new();
        let number = |key| {
            let next = numbers.len() as u64;
            *numbers.entry(key).or_insert(next)
        };
        let requests = keys.map(number).collect();
        Self {
            name,
            requests,
            distinct: numbers.len(),
        }
    }

    /// Capacities that hold the given rising percentages of the distinct keys.
    pub fn capacities(&self, percentages: &[usize]) -> Vec<usize> {
        let capacity = |percentage: &usize| (self.distinct * percentage).div_ceil(100);
        let mut capacities = Vec::from_iter(percentages.iter().map(capacity));
        capacities.dedup();
        capacities
    }

    /// `count` as a percentage of the requests.
    pub fn percentage(&self, count: usize) -> f64 {
        100.0 * count as f64 / self.requests.len() as f64
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Pattern {
    /// A few keys are far more popular than the rest.
    Skewed,
    /// The same, interrupted by runs of keys that are never asked for again.
    Scans,
    /// The same keys in the same order, again and again.
    Loop,
    /// Each key is asked for a few times in quick succession, and never again.
    Recency,
    /// Each of the others in turn.
    Shifting,
}

impl Pattern {
    pub const ALL: [Self; 5] = [
        Self::Skewed,
        Self::Scans,
        Self::Loop,
        Self::Recency,
        Self::Shifting,
    ];

    /// The key at `time` in a trace of `length` requests: a family of keys, and a number in it.
    fn key(self, time: usize, length: usize, rng: &mut SmallRng) -> (&'static str, usize) {
        match self {
            Self::Scans if time * 50 / length % 5 == 4 => ("scan", time),
            Self::Skewed | Self::Scans => {
                let keys = length.div_ceil(5) as f64;
                let zipf = Zipf::new(keys, 0.9).expect("there is at least one key");
                ("popular", zipf.sample(rng) as usize)
            }
            Self::Loop => ("loop", time % length.div_ceil(100)),
            Self::Recency => ("recent", time / 3 + rng.random_range(0..=length / 500)),
            Self::Shifting => Self::ALL[time * 4 / length].key(time, length, rng),
        }
    }
}
