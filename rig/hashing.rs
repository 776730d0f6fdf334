//! Hashers from good to hostile, as one type.

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::FixedState;

#[derive(Clone, Copy, Debug)]
pub enum Hashing {
    Good,
    /// The key times this. 1 is the identity, and a large power of two leaves only high bits.
    Stride(u64),
    /// The key's bits from the top down.
    Reversed,
    Constant,
    /// One of three hashes for each key, in turn.
    Inconsistent,
}

#[derive(Debug)]
pub struct IdHasher(Hashing, u64);

impl BuildHasher for Hashing {
    type Hasher = IdHasher;

    fn build_hasher(&self) -> IdHasher {
        IdHasher(*self, 0)
    }
}

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = u64::from_ne_bytes(bytes.try_into().expect("keys hash as one u64"));
    }

    fn finish(&self) -> u64 {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let Self(hashing, id) = *self;
        match hashing {
            Hashing::Good => FixedState::default().hash_one(id),
            Hashing::Stride(stride) => id.wrapping_mul(stride),
            Hashing::Reversed => id.reverse_bits(),
            Hashing::Constant => 7,
            Hashing::Inconsistent => id.wrapping_add(CALLS.fetch_add(1, Relaxed) % 3),
        }
    }
}
