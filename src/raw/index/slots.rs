//! The index as expiry and eviction see it: slots and their bounds, but no key or value.

use super::min_tree::{Bound, UNBOUNDED};
use super::{Index, Order, Place, Scan, Segment, Usage};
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
    pub(crate) fn prefetch(self, place: Place<'g>) {
        self.confirm(place.segment);
        self.index.prefetch(self.pin, place, Access::Write);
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
    ) -> Option<Place<'g>> {
        let lane = segment.bounds[order as usize]
            .bound(bucket as usize)
            .witness();
        segment.places_in(bucket).find(|place| place.lane() == lane)
    }

    /// Sets a bucket's bound to its least value, if it is at most `limit`.
    pub(crate) fn correct(self, order: Order, segment: &'g Segment, bucket: u32, limit: u64) {
        self.confirm(segment);
        if segment.bounds[order as usize]
            .bound(bucket as usize)
            .value()
            <= limit
        {
            self.index
                .correct(self.pin, segment, bucket, order, Bound::NONE);
        }
    }

    /// The next bucket that may hold an entry with weight.
    pub(crate) fn next_weighted(self, scan: &mut Scan) -> Option<(&'g Segment, u32)> {
        self.next_at_most(Order::Weighted, UNBOUNDED - 1, scan)
    }

    /// Whether [`Self::next_weighted`] would stop at this bucket.
    #[inline]
    pub(crate) fn is_weighted(self, segment: &'g Segment, bucket: u32) -> bool {
        segment.bounds[Order::Weighted as usize]
            .bound(bucket as usize)
            .value()
            != UNBOUNDED
    }

    /// Accounts for the entry that a write has put in `place`, which may weigh more or less.
    pub(crate) fn note_weight(self, place: Place<'g>) {
        self.confirm(place.segment);
        self.index.note_ranking(self.pin, place, false);
    }

    /// Gives a slot a new stamp, of fewer than 60 bits.
    pub(crate) fn set_stamp(self, place: Place<'g>, stamp: u64) {
        self.confirm(place.segment);
        place.set_usage(Usage::Stamp(stamp));
        self.index.note_ranking(self.pin, place, false);
    }
}
