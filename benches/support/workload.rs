//! The rows of the comparison, and the scripts of operations that they generate.

use std::hash::Hash;
use std::ops::{Range, RangeInclusive};

use clap::ValueEnum;
use rand::prelude::*;
use rand_distr::Zipf;

/// The value of every entry. Lookups add up the values that they read, which counts their hits.
pub const VALUE: u64 = 1;

/// Keys a call in the `get-many` and `pinned` rows.
pub const BATCH: usize = 32;

/// The eviction row asks for this many times more keys than fit.
const OVERSUBSCRIPTION: usize = 4;

/// No map is filled with ids from here up.
const FIRST_ABSENT_ID: u64 = 1 << 63;

pub trait Key: Clone + Hash + Eq + Send + Sync + 'static {
    /// Distinct ids give distinct keys that show no pattern.
    fn from_id(id: u64) -> Self;

    fn from_ids(ids: Range<u64>) -> Vec<Self> {
        ids.map(Self::from_id).collect()
    }
}

impl Key for u64 {
    fn from_id(id: u64) -> Self {
        // Each step can be undone, so no two ids collide.
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let spread = id.wrapping_mul(ODD);
        (spread ^ (spread >> 32)).wrapping_mul(ODD)
    }
}

impl Key for String {
    fn from_id(id: u64) -> Self {
        format!("session:{:016x}", u64::from_id(id))
    }
}

/// A workload. Rows run in this order, so that those that only read see a newly filled map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Row {
    Hit,
    Miss,
    Zipf,
    GetMany,
    Pinned,
    HotRead,
    HotWrite,
    Write5,
    Write50,
    Churn,
    Evict,
}

impl Row {
    /// The rows that every map and cache runs with one call an operation.
    pub const SIX: &[Self] = &[
        Self::Hit,
        Self::Miss,
        Self::Zipf,
        Self::Write5,
        Self::Write50,
        Self::Churn,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Hit => "hits",
            Self::Miss => "misses",
            Self::Zipf => "Zipf reads",
            Self::GetMany => "get_many",
            Self::Pinned => "pinned hits",
            Self::HotRead => "one key, reads",
            Self::HotWrite => "one key, 5% inserts",
            Self::Write5 => "5% inserts",
            Self::Write50 => "50% inserts",
            Self::Churn => "churn",
            Self::Evict => "eviction",
        }
    }

    pub fn only_reads(self) -> bool {
        self.mix() == Mix::READS && self != Self::Evict
    }

    /// Whether the map holds other keys after the row than before it.
    pub fn changes_keys(self) -> bool {
        matches!(self, Self::Churn | Self::Evict)
    }

    /// The share of lookups that must hit if the row is to mean what its name says.
    pub fn hit_ratio(self) -> RangeInclusive<f64> {
        match self {
            Self::Miss => 0.0..=0.0,
            // A peer cache may evict when replacements race at its bound.
            Self::Write5 | Self::Write50 | Self::HotWrite => 0.999..=1.0,
            Self::Churn => 0.35..=0.65,
            Self::Evict => 0.15..=0.35,
            _ => 1.0..=1.0,
        }
    }

    fn mix(self) -> Mix {
        let (inserts, removes) = match self {
            Self::Write5 | Self::HotWrite => (5, 0),
            Self::Write50 => (50, 0),
            Self::Churn => (40, 40),
            _ => return Mix::READS,
        };
        Mix { inserts, removes }
    }

    /// One thread's work on a map that was filled with `stored`.
    pub fn script<K: Key>(self, stored: &[K], length: usize, rng: &mut SmallRng) -> Script<K> {
        let zipf = Zipf::new(stored.len() as f64, 0.99).expect("some keys are stored");
        let mut key = || match self {
            Self::Hit | Self::GetMany | Self::Pinned | Self::Churn => {
                stored[rng.random_range(..stored.len())].clone()
            }
            Self::Zipf | Self::Write5 | Self::Write50 => {
                let rank = zipf.sample(rng) as usize;
                stored[rank.min(stored.len()) - 1].clone()
            }
            Self::HotRead | Self::HotWrite => stored[0].clone(),
            Self::Miss => K::from_id(rng.random_range(FIRST_ABSENT_ID..=u64::MAX)),
            Self::Evict => {
                let index = rng.random_range(..OVERSUBSCRIPTION * stored.len());
                let absent = || K::from_id(FIRST_ABSENT_ID + index as u64);
                stored.get(index).map_or_else(absent, K::clone)
            }
        };
        let keys = (0..length).map(|_| key()).collect();
        let calls = match self {
            Self::GetMany => Calls::GetMany,
            Self::Pinned => Calls::Pinned,
            Self::Evict => Calls::GetOrInsert,
            _ if self.only_reads() => Calls::Get,
            _ => Calls::Mixed((0..length).map(|_| self.mix().pick(rng)).collect()),
        };
        Script { keys, calls }
    }
}

/// Percentages of writes; the rest are gets.
#[derive(PartialEq)]
struct Mix {
    inserts: u32,
    removes: u32,
}

impl Mix {
    const READS: Self = Self {
        inserts: 0,
        removes: 0,
    };

    fn pick(&self, rng: &mut SmallRng) -> Op {
        match rng.random_range(0..100) {
            roll if roll < self.inserts => Op::Insert,
            roll if roll < self.inserts + self.removes => Op::Remove,
            _ => Op::Get,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    Get,
    Insert,
    Remove,
}

/// What a script does with its keys.
pub enum Calls {
    Get,
    GetMany,
    Pinned,
    GetOrInsert,
    Insert,
    /// One operation for each key.
    Mixed(Vec<Op>),
}

/// One thread's work for one round, generated before the clock starts.
pub struct Script<K> {
    pub keys: Vec<K>,
    pub calls: Calls,
}

impl<K> Script<K> {
    /// How many of the first `length` operations are lookups.
    pub fn lookups(&self, length: usize) -> usize {
        match &self.calls {
            Calls::Insert => 0,
            Calls::Mixed(ops) => ops[..length].iter().filter(|&&op| op == Op::Get).count(),
            _ => length,
        }
    }
}
