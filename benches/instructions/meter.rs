//! Counts work, and lists each count on standard output.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::ops::RangeInclusive;

use foldhash::quality::FixedState;

pub const OPERATIONS: u64 = 15_000;

/// The share of a job's operations that must find their key, if it is to mean what its name says.
pub type Share = RangeInclusive<f64>;
pub const ALL: Share = 1.0..=1.0;
pub const HALF: Share = 0.4..=0.6;
pub const NONE: Share = 0.0..=0.0;

/// What an operation that has no value to give returns, to count as found.
pub const DONE: Option<u64> = Some(0);

/// Whose count it is. Each job is compared with the last peer before it.
#[derive(Clone, Copy)]
pub enum Side<'a> {
    Peer(&'a str),
    Job(&'a str),
}

impl Side<'_> {
    /// Counts `work`, which does so many operations.
    pub fn count(self, operations: u64, work: &mut dyn FnMut()) {
        counted(work);
        match self {
            Self::Peer(name) => println!("peer\t{name}\t{operations}"),
            Self::Job(name) => println!("job\t{name}\t{operations}"),
        }
    }

    /// Counts `operation` on random numbers, after as many others to warm up.
    pub fn repeat(self, found: Share, operation: &dyn Fn(u64) -> Option<u64>) {
        pass(&draws(1), operation);
        let (draws, mut hits) = (draws(2), 0);
        self.count(OPERATIONS, &mut || hits = pass(&draws, operation));
        self.check(hits as f64 / OPERATIONS as f64, found);
    }

    pub fn check(self, share: f64, found: Share) {
        let (Self::Peer(name) | Self::Job(name)) = self;
        assert!(
            found.contains(&share),
            "{name}: {share} is not in {found:?}"
        );
    }
}

pub fn scramble(number: u64) -> u64 {
    FixedState::with_seed(1).hash_one(number)
}

pub fn draws(round: u64) -> Vec<u64> {
    (round << 32..)
        .take(OPERATIONS as usize)
        .map(scramble)
        .collect()
}

/// Returns the hits.
#[inline(never)]
fn pass(draws: &[u64], operation: &dyn Fn(u64) -> Option<u64>) -> usize {
    // Hidden from the compiler, so that it cannot leave out the read of a value.
    let operation = black_box(operation);
    draws.iter().filter_map(|&draw| operation(draw)).count()
}

#[inline(never)]
fn counted(work: &mut dyn FnMut()) {
    work();
    // Without this the call would be a jump, and callgrind would never see it return.
    black_box(());
}
