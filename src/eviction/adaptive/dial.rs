//! Every slot's [`Usage`], and the hand that goes round the occupied ones.
//!
//! Threads take stretches of the dial from one shared hand, and walk them privately. A stretch
//! that its thread abandons is merely passed over until the next lap.

use crossbeam_utils::CachePadded;

use super::occupancy::Occupancy;
use super::usage::Usage;
use crate::raw::{AllocError, Zeroed, prefetch};
use crate::sync::{AtomicU16, AtomicUsize, Ordering::*, TINY, Tally};

/// Slots that are read together, and share one bit of [`Occupancy`].
const BLOCK: usize = if TINY { 2 } else { 16 };
/// The most blocks that one walk visits.
const REACH: usize = 1024;

/// One thread's place on the dial.
#[derive(Default)]
pub(super) struct Cursor {
    next_block: Tally,
    stretch_end: Tally,
    /// A bit for each slot yet to be visited in the block before `next_block`.
    pending: Tally,
}

pub(super) struct Dial {
    /// Relaxed, as hints that publish nothing, except where [`Occupancy`] needs `SeqCst`.
    usages: Zeroed<AtomicU16>,
    occupancy: Occupancy,
    /// The block at which the next stretch starts. Relaxed: it only divides the work.
    hand: CachePadded<AtomicUsize>,
}

impl Dial {
    pub(super) fn new(slots: usize) -> Result<Self, AllocError> {
        let padded = slots.checked_next_multiple_of(BLOCK).ok_or(AllocError)?;
        Ok(Self {
            usages: Zeroed::new(padded)?,
            occupancy: Occupancy::new(padded / BLOCK)?,
            hand: CachePadded::default(),
        })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.usages) + self.occupancy.bytes()
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: usize) {
        prefetch(&self.usages[slot]);
    }

    #[inline]
    pub(super) fn get(&self, slot: usize) -> Usage {
        Usage(self.usages[slot].load(Relaxed))
    }

    #[inline]
    pub(super) fn occupy(&self, slot: usize, usage: Usage) {
        self.usages[slot].store(usage.0, SeqCst);
        self.occupancy.mark(slot / BLOCK);
    }

    /// Does nothing if the slot has changed: a plain store could bring a vacated one back.
    #[inline]
    pub(super) fn revise(&self, slot: usize, old: Usage, new: Usage) {
        let _ = self.usages[slot].compare_exchange(old.0, new.0, Relaxed, Relaxed);
    }

    #[inline]
    pub(super) fn vacate(&self, slot: usize) {
        self.usages[slot].store(Usage::VACANT.0, Relaxed);
    }

    /// The next occupied slots, for about a lap at most. A lap is cut into `stretches`.
    #[inline]
    pub(super) fn walk<'a>(&'a self, cursor: &'a Cursor, stretches: usize) -> Walk<'a> {
        Walk {
            dial: self,
            cursor,
            stretches,
            reach: REACH.min(self.blocks().len() + stretches + 1),
        }
    }

    #[inline]
    fn blocks(&self) -> &[[AtomicU16; BLOCK]] {
        self.usages.as_chunks().0
    }

    /// A bit for each occupied slot, found without a branch that could be mispredicted.
    #[inline]
    fn occupied_in(&self, block: usize) -> u64 {
        self.blocks()[block].iter().rfold(0, |bits, usage| {
            bits << 1 | u64::from(Usage(usage.load(SeqCst)) != Usage::VACANT)
        })
    }

    fn take_stretch(&self, cursor: &Cursor, stretches: usize) {
        let blocks = self.blocks().len();
        let mut start = self.hand.load(Relaxed);
        let end = loop {
            let end = blocks.min(start + blocks.div_ceil(stretches));
            match self
                .hand
                .compare_exchange(start, end % blocks, Relaxed, Relaxed)
            {
                Ok(_) => break end,
                Err(current) => start = current,
            }
        };
        cursor.next_block.set(start as u64);
        cursor.stretch_end.set(end as u64);
    }

    /// Moves to the next block that may be occupied, or else to a new stretch.
    fn advance(&self, cursor: &Cursor, stretches: usize) {
        let next = self.occupancy.next(cursor.next_block.get() as usize);
        let Some(block) = next.filter(|&block| (block as u64) < cursor.stretch_end.get()) else {
            return self.take_stretch(cursor, stretches);
        };
        let occupied = self.occupied_in(block);
        if occupied == 0 {
            self.occupancy
                .unmark(block, || self.occupied_in(block) == 0);
        }
        cursor.next_block.set(block as u64 + 1);
        cursor.pending.set(occupied);
    }
}

/// See [`Dial::walk`].
pub(super) struct Walk<'a> {
    dial: &'a Dial,
    cursor: &'a Cursor,
    stretches: usize,
    reach: usize,
}

impl Iterator for Walk<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.cursor.pending.get() == 0 {
            self.reach = self.reach.checked_sub(1)?;
            self.dial.advance(self.cursor, self.stretches);
        }
        let pending = self.cursor.pending.get();
        self.cursor.pending.set(pending & (pending - 1));
        let block = self.cursor.next_block.get() as usize - 1;
        Some(block * BLOCK + pending.trailing_zeros() as usize)
    }
}
