//! A lossy record of evicted keys, so that one that comes back can be recognised.

use super::usage::Usage;
use crate::raw::{AllocError, Intent, Zeroed, prefetch};
use crate::sync::{AtomicBool, AtomicU32, Ordering::Relaxed, TINY};

/// Records that one key may use. With only one, two keys of a loop that share it would overwrite
/// each other on every pass, and neither would ever be recognised.
const WAYS: usize = 2;
/// Gives a cache of a few entries a useful memory.
const SPARE_SETS: usize = if TINY { 1 } else { 8 };

pub(super) struct History {
    /// The low half of each is a [`Usage`], the high half a fingerprint of the key.
    /// Relaxed: they are hints, and publish nothing.
    records: Zeroed<AtomicU32>,
    /// Saves arrivals a cache miss until the first eviction. Relaxed, like the records.
    is_blank: AtomicBool,
}

fn fingerprint(hash: u64) -> u32 {
    (hash as u32) << u16::BITS
}

impl History {
    /// One and a half records for each entry.
    pub(super) fn new(capacity: usize) -> Result<Self, AllocError> {
        let sets = capacity / 4 * 3 + SPARE_SETS;
        let records = Zeroed::new(sets.checked_mul(WAYS).ok_or(AllocError)?)?;
        let is_blank = AtomicBool::new(true);
        Ok(Self { records, is_blank })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.records)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        if !self.is_blank.load(Relaxed) {
            prefetch(self.set(hash), Intent::Read);
        }
    }

    /// Overwrites whichever of the key's records `chance` picks.
    #[inline]
    pub(super) fn record(&self, hash: u64, usage: Usage, chance: u32) {
        if self.is_blank.load(Relaxed) {
            self.is_blank.store(false, Relaxed);
        }
        self.set(hash)[chance as usize % WAYS]
            .store(fingerprint(hash) | u32::from(usage.0), Relaxed);
    }

    /// Forgets the key, and says how it stood when it was evicted.
    #[inline]
    pub(super) fn take(&self, hash: u64) -> Option<Usage> {
        if self.is_blank.load(Relaxed) {
            return None;
        }
        self.set(hash).iter().find_map(|record| {
            let usage = u16::try_from(record.load(Relaxed) ^ fingerprint(hash)).ok()?;
            record.store(0, Relaxed);
            Some(Usage(usage)).filter(|usage| usage.is_occupied())
        })
    }

    /// Chosen by the high bits, like a key's home, so the hand's victims are recorded in order.
    #[inline]
    fn set(&self, hash: u64) -> &[AtomicU32; WAYS] {
        let (sets, _) = self.records.as_chunks();
        &sets[((u128::from(hash) * sets.len() as u128) >> u64::BITS) as usize]
    }
}
