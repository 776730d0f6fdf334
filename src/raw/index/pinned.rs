//! The index during one pin, and what it shows expiry and eviction: slots and their floors, but no
//! key or value.

use std::ops::Deref;

use super::min_tree::{Floor, UNBOUNDED};
use super::{Index, Order, Scan, Segment, Slot};
use crate::raw::epoch::{Pin, Swap};
use crate::raw::platform::Access;

#[derive(Clone, Copy)]
pub(crate) struct PinnedIndex<'g> {
    pub(in crate::raw) index: &'g Index,
    pub(in crate::raw) pin: Pin<'g>,
}

impl Deref for PinnedIndex<'_> {
    type Target = Index;

    #[inline]
    fn deref(&self) -> &Index {
        self.index
    }
}

impl<'g> PinnedIndex<'g> {
    /// Panics unless `segment` is of this store.
    #[inline]
    pub(in crate::raw) fn confirm(self, segment: &Segment) {
        assert!(segment.serial == self.index.serial);
    }

    /// Panics if `swap` has been used with another store.
    #[inline]
    pub(crate) fn load<T>(self, swap: &'g Swap<T>) -> Option<&'g T> {
        swap.owner.confirm(self.index.serial);
        swap.load(self.pin)
    }

    /// Puts `new` in `swap` if `old`, which owns about `bytes`, is still there. Says whether it was.
    pub(crate) fn replace<T: Send + 'static>(
        self,
        swap: &Swap<T>,
        old: Option<&T>,
        new: T,
        bytes: usize,
    ) -> bool {
        swap.owner.confirm(self.index.serial);
        swap.replace(self.pin, old, new, bytes)
    }

    /// Starts fetching the node in a slot, which is about to be changed.
    #[inline]
    pub(crate) fn prefetch_to_write(self, slot: Slot<'g>) {
        self.confirm(slot.segment);
        self.prefetch(slot, Access::Write);
    }

    /// A lower bound on every value, unless there is none.
    #[inline]
    pub(crate) fn least(self, order: Order) -> Option<u64> {
        self.directory().floors(order).root().bound()
    }

    /// The slot that is said to hold a bucket's least value.
    pub(crate) fn witness(
        self,
        order: Order,
        segment: &'g Segment,
        bucket: u32,
    ) -> Option<Slot<'g>> {
        let lane = segment.floors(order).floor(bucket as usize).witness();
        segment
            .slot(bucket, lane)
            .filter(|_| segment.occupied(bucket).bits() >> lane & 1 != 0)
    }

    /// Sets a bucket's floor to its least value, if it is at most `limit`.
    pub(crate) fn correct_up_to(self, order: Order, segment: &'g Segment, bucket: u32, limit: u64) {
        self.confirm(segment);
        if segment.floors(order).floor(bucket as usize).value() <= limit {
            self.correct(segment, bucket, order, Floor::NONE);
        }
    }

    /// The next bucket that may hold an entry with weight.
    pub(crate) fn next_weighted(self, scan: &mut Scan) -> Option<(&'g Segment, u32)> {
        self.next_at_most(Order::Weighted, UNBOUNDED - 1, scan)
    }

    /// The same, from this bucket on and once round.
    #[inline]
    pub(crate) fn next_weighted_from(
        self,
        segment: &'g Segment,
        bucket: u32,
    ) -> Option<(&'g Segment, u32)> {
        match bucket < segment.buckets() && self.is_weighted(segment, bucket) {
            true => Some((segment, bucket)),
            false => self.next_weighted(&mut Scan::from_bucket(segment, bucket)),
        }
    }

    /// Whether [`Self::next_weighted`] would stop at this bucket.
    #[inline]
    pub(crate) fn is_weighted(self, segment: &'g Segment, bucket: u32) -> bool {
        let floor = segment.floors(Order::Weighted).floor(bucket as usize);
        floor.bound().is_some()
    }

    /// Gives a slot a new stamp, of fewer than 60 bits.
    #[inline]
    pub(crate) fn set_stamp(self, slot: Slot<'g>, stamp: u64) {
        self.confirm(slot.segment);
        slot.set_usage(stamp);
        self.note(slot, Order::Stamp, stamp);
        if self.index.orders.len() > 2 {
            let has_weight = self.value_at(slot, Order::Weighted) != UNBOUNDED;
            self.note_weight(slot, has_weight);
        }
    }
}
