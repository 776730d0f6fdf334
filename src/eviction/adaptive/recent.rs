//! The slots of the last few keys that one thread added.
//!
//! The hand cannot hold probation to less than a lap. When no probation pays, as in a loop, the
//! oldest of these is the victim instead, so all but a few entries stay where they are.

use super::cell::{Cell8, Cell32};
use crate::raw::{LANES, PinnedIndex, Slot};

/// A new key is evicted by this many later ones at the soonest.
pub(super) const LENGTH: usize = 7;
/// Enough for the slots of a segment of the usual size.
const NUMBER_MASK: u32 = (1 << 14) - 1;

/// Each is the top bits of a hash that picks the segment, over the slot's number plus one. A wrong
/// slot, as after a rebuild, costs a hit at worst.
#[derive(Default)]
#[repr(transparent)]
pub(super) struct Recent([Cell32; LENGTH]);

impl Recent {
    #[inline]
    pub(super) fn push(&self, oldest: &Cell8, slot: Slot<'_>) {
        let index = oldest.get();
        let segment = (slot.position() >> u32::BITS) as u32 & !NUMBER_MASK;
        self.0[usize::from(index)].set(segment | (slot.number() as u32 + 1) & NUMBER_MASK);
        oldest.set(if index == 0 { LENGTH as u8 } else { index } - 1);
    }

    /// Gives a slot once between two pushes.
    #[inline]
    pub(super) fn take<'g>(&self, oldest: &Cell8, index: PinnedIndex<'g>) -> Option<Slot<'g>> {
        let slot = self.0[usize::from(oldest.get())].take();
        let number = (slot & NUMBER_MASK).checked_sub(1)?;
        let segment = index.segment(u64::from(slot & !NUMBER_MASK) << u32::BITS);
        segment.slot(number / LANES as u32, number % LANES as u32)
    }
}
