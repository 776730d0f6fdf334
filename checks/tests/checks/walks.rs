//! A walk meets each key that stays exactly once, while segments are split, merged and rebuilt.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tierhash::Map;
use tierhash::checks::{Audit, Hashing};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, Reshapes, effort, repeat};

const IS_TINY: bool = cfg!(feature = "tiny");
/// Room for which a map needs up to eight segments.
const ROOM: usize = if IS_TINY { 12 } else { 13_000 };
/// Keys from here on come and go.
const PASSING: u64 = 1 << 32;

struct Walked {
    map: Map<u64, (), Hashes>,
    staying: Vec<u64>,
}

impl Walked {
    fn new(rng: &mut SmallRng) -> Self {
        // Tiny segments merge only if they have one key between them.
        let count = rng.random_range(1..=if IS_TINY { 5 } else { 24 });
        let first = rng.random_range(0..PASSING / 2);
        let walked = Self {
            map: Map::with_hasher(Hashes::from(Spread::Good)),
            staying: (first..first + count).collect(),
        };
        (walked.map).extend(walked.staying.iter().map(|&key| (key, ())));
        walked.map.reserve(rng.random_range(0..=ROOM));
        // A removal moves the place where a walk begins.
        (0..rng.random_range(0..3)).for_each(|_| walked.disturb(rng));
        walked
    }

    fn disturb(&self, rng: &mut SmallRng) {
        let (map, passing) = (&self.map, PASSING + rng.random_range(0..3));
        match rng.random_range(0..8) {
            0 | 1 => map.reserve(rng.random_range(1..=ROOM)),
            2..=4 => map.shrink_to_fit(),
            5 => map.insert(self.staying[rng.random_range(0..self.staying.len())], ()),
            6 => map.insert(passing, ()),
            _ => _ = map.remove(&passing),
        }
    }

    /// `between` runs after each entry, while the walk has no pin.
    fn walk(&self, mut between: impl FnMut()) {
        let keys = self.map.iter().map(|entry| *entry.key());
        // The bound makes a walk that goes round for ever fail.
        let mut met = Vec::from_iter(keys.inspect(|_| between()).take(1_000));
        met.retain(|&key| key < PASSING);
        met.sort_unstable();
        assert_eq!(met, self.staying, "the keys that the walk met");
    }
}

#[test]
fn with_rebuilds_between_its_entries() {
    let reshapes = Arc::new(Reshapes::default());
    let seen = Arc::clone(&reshapes);
    repeat(effort(if IS_TINY { 1_500 } else { 200 }), move |seed| {
        let (_case, rng) = (Case(seed), &mut SmallRng::seed_from_u64(seed as u64));
        let mut walked = Walked::new(rng);
        walked.walk(|| {
            if IS_TINY || rng.random_ratio(1, 4) {
                let before = walked.map.outline();
                walked.disturb(rng);
                seen.note(before, walked.map.outline());
            }
        });
        walked.map.audit(Hashing::Consistent);
    });
    reshapes.assert_each(10);
}

/// Under one pin a walk takes a bucket at a time, whose other keys may then be moved and replaced.
#[test]
fn with_rebuilds_within_a_pin() {
    repeat(effort(200), |seed| {
        let (_case, rng) = (Case(seed), &mut SmallRng::seed_from_u64(seed as u64));
        let mut walked = Walked::new(rng);
        walked.map.shrink_to_fit();
        let mut met = Vec::new();
        let mut meet = |key| {
            (0..2).for_each(|_| walked.disturb(rng));
            met.extend((key < PASSING).then_some(key));
            assert!(met.len() < 1_000, "the walk does not end");
        };
        match seed % 2 {
            0 => walked.map.pin().keys().copied().for_each(meet),
            _ => walked.map.retain(|&key, ()| (meet(key), true).1),
        }
        met.sort_unstable();
        assert_eq!(met, walked.staying, "the keys that the walk met");
        walked.map.audit(Hashing::Consistent);
    });
}

#[cfg(feature = "tiny")]
#[test]
fn under_seeded_schedules() {
    use crate::runtime::{bursts, explore, in_parallel, stepping};

    let reshapes = Arc::new(Reshapes::default());
    let seen = Arc::clone(&reshapes);
    let random = shuttle::scheduler::RandomScheduler::new_from_seed(1, effort(1_500));
    explore(random, move |seed| {
        let (_case, seen) = (Case(seed), Arc::clone(&seen));
        let rng = move |thread| SmallRng::seed_from_u64((4 * seed + thread) as u64);
        let walked = Arc::new(Walked::new(&mut rng(0)));
        let role = move |walked: &Walked, thread| {
            if thread > 0 {
                let rng = &mut rng(thread);
                return (0..2).for_each(|_| walked.disturb(rng));
            }
            // A rebuild takes as long as several walks.
            for _ in 0..4 {
                let before = walked.map.outline();
                walked.walk(|| ());
                seen.note(before, walked.map.outline());
            }
        };
        stepping(bursts(seed), || in_parallel(&walked, 3, role));
        let mut walked = Arc::into_inner(walked).unwrap();
        walked.map.audit(Hashing::Consistent);
    });
    reshapes.assert_each(10);
}
