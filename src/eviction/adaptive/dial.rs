//! Every slot's [`Usage`], and the hand that goes round the occupied ones.
//!
//! Threads take stretches of the dial from one shared hand, and walk them privately. A stretch
//! that its thread abandons is merely passed over until the next lap.

use crossbeam_utils::CachePadded;

use super::occupancy::Occupancy;
use super::usage::{Time, Usage};
use crate::raw::{AllocError, Intent, Zeroed, prefetch};
use crate::sync::{AtomicU16, AtomicUsize, Ordering::*, TINY, Tally};

/// Slots that are read together, and share one bit of [`Occupancy`].
pub(super) const BLOCK: usize = if TINY { 2 } else { 16 };
/// The most blocks that one search visits.
const REACH: usize = 1024;

/// One thread's place on the dial.
#[derive(Default)]
pub(super) struct Cursor {
    next_block: Tally,
    stretch_end: Tally,
    /// How many stretches make a lap.
    pub(super) stretches: Tally,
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

    #[cfg(tierhash_checks)]
    pub(super) fn audit(&self, slot: usize) -> bool {
        let (occupied, block) = (self.get(slot) != Usage::VACANT, slot / BLOCK);
        let hidden = occupied && self.occupancy.next(block) != Some(block);
        assert!(!hidden, "the hand would skip slot {slot}");
        occupied
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.usages) + self.occupancy.bytes()
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: usize) {
        prefetch(self.usages.as_ptr().wrapping_add(slot), Intent::Read);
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

    /// Moves the last use of an entry, unless its slot has changed.
    #[cold]
    pub(super) fn restamp(&self, slot: usize, old: Usage, used: Time) {
        if old.is_occupied() {
            self.revise(slot, old, Usage::new(used, old.rank()));
        }
    }

    #[inline]
    pub(super) fn vacate(&self, slot: usize) {
        self.usages[slot].store(Usage::VACANT.0, Relaxed);
    }

    /// How often to call [`Dial::step`] at most: enough for a lap, if that is not far.
    #[inline]
    pub(super) fn reach(&self, cursor: &Cursor) -> usize {
        REACH.min(self.blocks().len() + cursor.stretches.get() as usize + 1)
    }

    /// Moves to the next block that may be occupied, or else to a new stretch.
    #[inline]
    pub(super) fn step(&self, cursor: &Cursor) -> Option<usize> {
        let next = self.occupancy.next(cursor.next_block.get() as usize);
        let block = next.filter(|&block| (block as u64) < cursor.stretch_end.get());
        match block {
            Some(block) => cursor.next_block.set(block as u64 + 1),
            None => self.take_stretch(cursor),
        }
        block
    }

    /// A copy, which unlike atomics can be judged with vector instructions.
    #[inline]
    pub(super) fn read(&self, block: usize) -> [Usage; BLOCK] {
        let usages = &self.blocks()[block];
        std::array::from_fn(|at| Usage(usages[at].load(SeqCst)))
    }

    /// Lets the hand pass over `block` if it is still empty.
    #[cold]
    pub(super) fn skip(&self, block: usize) {
        let is_empty = || self.read(block) == [Usage::VACANT; BLOCK];
        self.occupancy.unmark(block, is_empty);
    }

    #[inline]
    fn blocks(&self) -> &[[AtomicU16; BLOCK]] {
        self.usages.as_chunks().0
    }

    #[cold]
    fn take_stretch(&self, cursor: &Cursor) {
        let stretches = cursor.stretches.get() as usize;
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
}
