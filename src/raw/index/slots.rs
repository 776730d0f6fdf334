//! The index as expiry and eviction see it: slots and their floors, but no key or value.

use super::min_tree::{Floor, UNBOUNDED};
use super::{Index, Order, Scan, Segment, Slot};
use crate::raw::epoch::Pin;
use crate::raw::platform::Access;

#[derive(Clone, Copy)]
pub(crate) struct Slots<'g> {
    pub(in crate::raw) index: &'g Index,
    pub(in crate::raw) pin: Pin<'g>,
}

impl<'g> Slots<'g> {
    /// Panics unless `segment` is of this store.
    #[inline]
    pub(in crate::raw) fn confirm(self, segment: &Segment) {
        assert!(segment.serial == self.index.serial);
    }

    /// The segment that has the hashes around `position`.
    #[inline]
    pub(crate) fn segment(self, position: u64) -> &'g Segment {
        self.index.segment(self.pin, position)
    }

    pub(crate) fn segments(self) -> impl Iterator<Item = &'g Segment> {
        self.index.segments(self.pin)
    }

    /// Starts fetching the node in a slot, which is about to be changed.
    #[inline]
    pub(crate) fn prefetch(self, slot: Slot<'g>) {
        self.confirm(slot.segment);
        self.index.prefetch(self.pin, slot, Access::Write);
    }

    /// A lower bound on every value, unless there is none.
    #[inline]
    pub(crate) fn least(self, order: Order) -> Option<u64> {
        Some(self.index.least(self.pin, order)).filter(|&least| least != UNBOUNDED)
    }

    /// The next bucket that may hold a value of at most `limit`. A pass meets each bucket that
    /// holds one throughout.
    pub(crate) fn next_at_most(
        self,
        order: Order,
        limit: u64,
        scan: &mut Scan,
    ) -> Option<(&'g Segment, u32)> {
        self.index.next_at_most(self.pin, order, limit, scan)
    }

    /// The slot that is said to hold a bucket's least value.
    pub(crate) fn witness(
        self,
        order: Order,
        segment: &'g Segment,
        bucket: u32,
    ) -> Option<Slot<'g>> {
        let lane = segment.floors[order as usize]
            .floor(bucket as usize)
            .witness();
        segment
            .slot(bucket, lane)
            .filter(|_| segment.occupied(bucket).bits() >> lane & 1 != 0)
    }

    /// Sets a bucket's floor to its least value, if it is at most `limit`.
    pub(crate) fn correct(self, order: Order, segment: &'g Segment, bucket: u32, limit: u64) {
        self.confirm(segment);
        if segment.floors[order as usize]
            .floor(bucket as usize)
            .value()
            <= limit
        {
            self.index
                .correct(self.pin, segment, bucket, order, Floor::NONE);
        }
    }

    /// The next bucket that may hold an entry with weight.
    pub(crate) fn next_weighted(self, scan: &mut Scan) -> Option<(&'g Segment, u32)> {
        self.next_at_most(Order::Weighted, UNBOUNDED - 1, scan)
    }

    /// Whether [`Self::next_weighted`] would stop at this bucket.
    #[inline]
    pub(crate) fn is_weighted(self, segment: &'g Segment, bucket: u32) -> bool {
        segment.floors[Order::Weighted as usize]
            .floor(bucket as usize)
            .value()
            != UNBOUNDED
    }

    /// Accounts for the entry that a write has put in `slot`, which may weigh more or less.
    #[inline]
    pub(crate) fn note_weight(self, slot: Slot<'g>, has_weight: bool) {
        self.confirm(slot.segment);
        self.index.note_weight(self.pin, slot, has_weight);
    }

    /// Gives a slot a new stamp, of fewer than 60 bits.
    #[inline]
    pub(crate) fn set_stamp(self, slot: Slot<'g>, stamp: u64) {
        self.confirm(slot.segment);
        slot.set_usage(stamp);
        self.index.note(self.pin, slot, Order::Stamp, stamp);
        if self.index.orders.len() > 2 {
            let has_weight = self.index.value_at(self.pin, slot, Order::Weighted) != UNBOUNDED;
            self.note_weight(slot, has_weight);
        }
    }
}
