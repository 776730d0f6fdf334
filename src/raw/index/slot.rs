//! A place for one entry, and some of a bucket's places.

use super::block::{Route, buckets_of};
use super::bucket::{Bucket, LANES, Lanes, SlotWord};
use super::geometry::{KeyHash, Tier};
use super::segment::Segment;
use crate::raw::pool::NodeId;
use crate::sync::AtomicU16;

/// Slot numbers are in the order that settles races between adds.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'g> {
    pub(in crate::raw) segment: &'g Segment,
    /// In bytes: that of one of the segment's buckets, plus that of one of its lanes. One number
    /// takes one register, and leads straight to the slot's word.
    offset: usize,
}

/// Some slots of one bucket.
#[derive(Clone)]
pub(crate) struct Group<'g> {
    /// The bucket's first slot, which need not be among them.
    pub(super) first: Slot<'g>,
    pub(super) lanes: Lanes,
}

impl<'g> Iterator for Group<'g> {
    type Item = Slot<'g>;

    #[inline(always)]
    fn next(&mut self) -> Option<Slot<'g>> {
        let offset = self.first.offset + self.lanes.next()? as usize * size_of::<SlotWord>();
        Some(Slot {
            offset,
            ..self.first
        })
    }
}

impl<'g> Slot<'g> {
    /// # Safety
    ///
    /// The segment has such a bucket, and the lane is less than [`LANES`].
    #[inline(always)]
    pub(super) unsafe fn new(segment: &'g Segment, bucket: u32, lane: u32) -> Self {
        let offset = bucket as usize * size_of::<Bucket>() + lane as usize * size_of::<SlotWord>();
        Self { segment, offset }
    }

    /// # Safety
    ///
    /// The segment lasts for `'a`.
    #[inline(always)]
    pub(super) unsafe fn extend<'a>(self) -> Slot<'a> {
        Slot {
            // SAFETY: as the caller promises.
            segment: unsafe { &*std::ptr::from_ref(self.segment) },
            offset: self.offset,
        }
    }

    #[inline(always)]
    pub(super) fn bucket_number(self) -> u32 {
        (self.offset / size_of::<Bucket>()) as u32
    }

    #[inline(always)]
    pub(super) fn lane(self) -> u32 {
        (self.offset % size_of::<Bucket>() / size_of::<SlotWord>()) as u32
    }

    #[inline(always)]
    pub(super) fn bucket(self) -> &'g Bucket {
        // SAFETY: a slot's bucket is in range.
        unsafe { &*buckets_of(self.segment).add(self.offset / size_of::<Bucket>()) }
    }

    #[inline(always)]
    pub(super) fn word(self) -> &'g SlotWord {
        // SAFETY: a slot's bucket and lane are in range.
        unsafe {
            &*buckets_of(self.segment)
                .byte_add(Bucket::FIRST_SLOT + self.offset)
                .cast()
        }
    }

    #[inline]
    pub(in crate::raw) fn node(self) -> Option<NodeId> {
        self.word().node()
    }

    /// Its position among the slots of its segment.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.offset / size_of::<Bucket>() * LANES + self.lane() as usize
    }

    /// A hash that its segment has.
    #[inline]
    pub(crate) fn position(self) -> u64 {
        self.segment.start
    }

    #[inline]
    pub(crate) fn tier(self) -> Tier {
        self.segment.geometry.tier(self.bucket_number())
    }

    /// Panics unless the store was built with ranks.
    #[inline]
    pub(crate) fn rank(self) -> &'g AtomicU16 {
        &self.segment.ranks[self.number()]
    }

    /// Takes a vacant slot in a key's home bucket, if the segment was open just before.
    ///
    /// # Safety
    ///
    /// `route` is that of a segment that lasts for `'g`.
    #[inline(always)]
    pub(super) unsafe fn claim_home(route: Route, hash: KeyHash) -> Option<Self> {
        // SAFETY: as the caller promises, a route has its segment's size, and a claim gives a lane.
        unsafe {
            let first = Self::new(&*route.segment(), route.home(hash), 0);
            first.segment.is_open().then_some(())?;
            let lane = first.bucket().claim(hash.tag())?;
            Some(Self::new(first.segment, first.bucket_number(), lane))
        }
    }

    /// Empties the slot of a store that is being taken apart.
    pub(in crate::raw) fn take(self) -> Option<NodeId> {
        self.node().inspect(|_| self.word().empty())
    }

    /// Fills the slot, which the caller has claimed.
    #[inline]
    pub(in crate::raw) fn publish(self, node: NodeId) {
        self.word().publish(node);
    }

    /// Whether no other slot on the key's path bears its tag, as this one does.
    #[inline(always)]
    pub(in crate::raw) fn is_alone(self, hash: KeyHash) -> bool {
        let home = self.bucket();
        let is_alone_at_home = self.tier() == Tier::Primary
            && home.tagged(hash).bits().is_power_of_two()
            && !home.has_spilled(hash);
        is_alone_at_home || self.segment.count_tagged(hash) == 1
    }

    /// Gives up the slot of a dead node. Outside the primary tier, lookups go on paying for it
    /// until the next rebuild unless `hash` is given.
    #[inline(always)]
    pub(super) fn release(self, hash: Option<KeyHash>) {
        self.word().empty();
        self.bucket().release(self.lane());
        if self.tier() != Tier::Primary {
            self.segment.uncount(self.bucket_number(), hash);
        }
    }
}
