//! The hand that goes round the buckets in search of entries that are due.
//!
//! Threads take two strides at a time from one shared position, and judge them one by one. Buckets
//! that a thread takes and abandons are merely passed over until the next lap.

use super::BUCKETFUL;
use super::cell::Cell16;
use super::rank::{Limits, Rank};
use crate::eviction::Need;
use crate::raw::{LANES, PinnedIndex, Slot, equal_bytes};
use crate::sync::{AtomicU16, Ordering::Relaxed, TINY, Tally};

/// The buckets that are judged at once. No segment has fewer, and their ranks fill six vectors.
pub(super) const STRIDE: u32 = if TINY { 2 } else { 4 };
const SLOTS: usize = STRIDE as usize * LANES;
const BUCKET_MASK: u64 = u32::MAX as u64;
/// The thread has taken the next stride too.
const HAS_NEXT: u64 = 1 << SLOTS;

#[derive(Default)]
pub(super) struct Hand {
    /// The high half is that of a hash, and picks a segment. The low half is a bucket of it.
    /// Threads that race take the same buckets, which costs only time. Each [`Need`] has its own,
    /// since a search for weight skips buckets.
    positions: [Tally; 2],
    /// How many entries of a bucket with weight are likely to be spared for having none.
    weightless: Cell16,
}

/// The slots that were due in the buckets that one thread took last.
#[derive(Default)]
pub(super) struct Candidates {
    /// Where the hand was.
    start: Tally,
    /// A bit for each, and [`HAS_NEXT`].
    slots: Tally,
}

impl Hand {
    pub(super) fn set_density(&self, evictable: usize, all: usize) {
        let weightless = (all - evictable) as u64 * u64::from(BUCKETFUL) / (all as u64 + 1);
        self.weightless.set(weightless as u16);
    }

    /// Moves on and refills `candidates`. Says about how many entries it passed that would meet the
    /// need, or `None` if there are none anywhere.
    #[inline]
    pub(super) fn advance(
        &self,
        index: PinnedIndex<'_>,
        limits: Limits,
        need: Need,
        candidates: &Candidates,
    ) -> Option<u16> {
        let position = &self.positions[need as usize];
        let is_taken = need == Need::Entry && candidates.slots.get() & HAS_NEXT != 0;
        let mut start = match is_taken {
            true => candidates.start.get() + u64::from(STRIDE),
            false => position.get(),
        };
        let (mut bucketful, mut taken) = (BUCKETFUL, 2 * STRIDE);
        if need == Need::Weight {
            let (segment, bucket) = index.next_weighted_from(index.segment(start), start as u32)?;
            start = segment.range().start() & !BUCKET_MASK | u64::from(bucket);
            bucketful -= self.weightless.get();
            taken = STRIDE;
        }
        let (segment, first) = (index.segment(start), start as u32);
        let mut has_next = false;
        if !is_taken {
            let left = segment.buckets_in_use().saturating_sub(first);
            position.set(if taken < left {
                start + u64::from(taken)
            } else {
                (segment.range().end() | BUCKET_MASK).wrapping_add(1)
            });
            has_next = taken.min(left) > STRIDE;
        }
        // The last move in a segment may overlap the one before.
        let first = first.min(segment.buckets() - STRIDE);

        let (mut occupied, mut passed) = (0, 0);
        for bucket in 0..STRIDE {
            if need == Need::Weight && !index.is_weighted(segment, first + bucket) {
                continue;
            }
            let lanes = segment.occupied(first + bucket).bits();
            occupied |= u64::from(lanes) << (bucket as usize * LANES);
            passed += u16::from(lanes != 0);
        }
        (candidates.start).set(start & !BUCKET_MASK | u64::from(first));
        let due = occupied & due_among(segment.ranks_from(first), limits);
        (candidates.slots).set(due | if has_next { HAS_NEXT } else { 0 });
        Some(passed * bucketful)
    }
}

/// One bit for each rank that is due, the first lowest. It is written in steps that the compiler
/// vectorises.
#[inline]
fn due_among(ranks: &[AtomicU16; SLOTS], limits: Limits) -> u64 {
    // Relaxed: hints publish nothing.
    let ranks: [u16; SLOTS] = std::array::from_fn(|slot| ranks[slot].load(Relaxed));
    // From memory they load a vector at a time. Otherwise each would be shuffled in on its own.
    let ranks = *std::hint::black_box(&ranks);
    let mut flags = [0; SLOTS.next_multiple_of(16)];
    for (flag, rank) in flags.iter_mut().zip(ranks) {
        *flag = u8::from(limits.time_left(Rank(rank)) == 0);
    }
    flags.as_chunks().0.iter().rev().fold(0, |due, &flags| {
        let flags = u128::from_le_bytes(flags);
        due << 16 | u64::from(equal_bytes([flags as u64, (flags >> 64) as u64], 1))
    })
}

impl Candidates {
    /// The slot may have been used, refilled or rebuilt since it was found.
    #[inline]
    pub(super) fn pop<'g>(&self, index: PinnedIndex<'g>) -> Option<Slot<'g>> {
        let due = self.slots.get();
        if due & !HAS_NEXT == 0 {
            return None;
        }
        self.slots.set(due & (due - 1));
        let (start, bit) = (self.start.get(), due.trailing_zeros());
        (index.segment(start)).slot(start as u32 + bit / LANES as u32, bit % LANES as u32)
    }
}
