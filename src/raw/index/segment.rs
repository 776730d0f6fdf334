//! A small three-tier table for one range of hashes: finding, claiming and releasing a slot.
//!
//! Within a segment keys never move and leave no tombstones. A key is first counted in each bucket
//! that it passes on its path, and is uncounted only after it has left, so a search may stop at a
//! counter of zero.

use std::ops::RangeInclusive;

use super::block::{Route, buckets_of};
use super::bucket::{Bucket, LANES, Lanes, SlotWord};
use super::column::Column;
use super::geometry::{Geometry, KeyHash, Tier};
use super::handover::Handover;
use super::min_tree::MinTree;
use super::status::AtomicStatus;

use crate::cold::out_of_line;
use crate::raw::platform::{Access, prefetch};
use crate::raw::pool::NodeId;
use crate::sync::{AtomicU16, AtomicU64, Counter, Tally};

/// Its buckets and columns follow it in its [block](super::block). Its first cache line has
/// what most calls read.
#[repr(C, align(64))]
pub(crate) struct Segment {
    pub(super) status: AtomicStatus<Handover>,
    /// The serial number of its store.
    pub(super) serial: u64,
    pub(super) geometry: Geometry,
    /// One for each slot if the eviction policy asked for them, as are the stamps.
    pub(super) ranks: Column<AtomicU16>,
    /// By [`Order`](super::Order), with a leaf for each bucket.
    pub(super) floors: [MinTree; 3],
    pub(super) stamps: Column<AtomicU64>,
    /// It has the hashes that share this many top bits with `start`.
    pub(super) depth: u32,
    pub(super) spill_limit: u32,
    pub(super) start: u64,
    /// How many keys it keeps room for, though it is nearly empty.
    pub(super) reserved: Tally,
    /// Starts a cache line, so that writes to the counters cost the readers of the rest nothing.
    pub(super) _apart: [Bucket; 0],
    /// The slots in use in the secondary and overflow tiers.
    pub(super) spilled: [Counter; 2],
    /// Keys that have left those tiers and are still counted in the buckets that they passed.
    pub(super) stale_spills: Counter,
    pub(super) shares: std::sync::atomic::AtomicUsize,
    /// Shows a model when it has been dropped.
    #[cfg(crossbeam_loom)]
    pub(in crate::raw) life: std::sync::Arc<()>,
}

/// A place for one entry. Slot numbers are in the order that settles races between adds.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'g> {
    pub(in crate::raw) segment: &'g Segment,
    /// In bytes: that of one of the segment's buckets, plus that of one of its lanes. One number
    /// takes one register, and leads straight to the slot's word.
    offset: usize,
}

/// The slots on a key's path that bear its tag. The first is nearly always the key's own.
pub(in crate::raw) struct Search<'g> {
    pub(in crate::raw) segment: &'g Segment,
    hash: KeyHash,
    bucket: u32,
    lanes: Lanes,
}

impl<'g> Search<'g> {
    /// # Safety
    ///
    /// `route` is that of a segment that lasts for `'g`.
    #[inline(always)]
    pub(super) unsafe fn new(route: Route, hash: KeyHash) -> Self {
        // SAFETY: as the caller promises, and a route has its segment's size.
        unsafe { Self::from_home(&*route.segment(), hash, route.home(hash)) }
    }

    /// # Safety
    ///
    /// `home` is one of the segment's buckets.
    #[inline(always)]
    unsafe fn from_home(segment: &'g Segment, hash: KeyHash, home: u32) -> Self {
        Self {
            segment,
            hash,
            bucket: home,
            // SAFETY: as the caller promises.
            lanes: unsafe { segment.bucket_unchecked(home) }.tagged(hash),
        }
    }

    /// The next slot, unless that takes another bucket.
    #[inline(always)]
    pub(in crate::raw) fn peek(&self) -> Option<Slot<'g>> {
        let lane = { self.lanes }.next()?;
        // SAFETY: it is a lane of a bucket on the path.
        Some(unsafe { Slot::new(self.segment, self.bucket, lane) })
    }

    #[inline(always)]
    pub(in crate::raw) fn skip_peeked(&mut self) {
        self.lanes.next();
    }

    /// Whether the key may be in a later bucket.
    #[inline(always)]
    pub(in crate::raw) fn goes_on(&self) -> bool {
        // SAFETY: it is on the key's path.
        unsafe { self.segment.bucket_unchecked(self.bucket) }.has_spilled(self.hash)
    }

    pub(in crate::raw) fn prefetch_secondary(&self) {
        for bucket in self.segment.geometry.secondary(self.hash) {
            prefetch(self.segment.bucket(bucket), Access::Read);
        }
    }
}

impl<'g> Iterator for Search<'g> {
    type Item = Slot<'g>;

    #[inline(always)]
    fn next(&mut self) -> Option<Slot<'g>> {
        if self.lanes.bits() == 0 && self.goes_on() {
            (self.bucket, self.lanes) = self.segment.next_tagged(self.hash, self.bucket);
        }
        self.peek().inspect(|_| self.skip_peeked())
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
            let (segment, home) = (
                Some(&*route.segment()).filter(|it| it.is_open())?,
                route.home(hash),
            );
            Some(Self::new(
                segment,
                home,
                segment.bucket_unchecked(home).claim(hash.tag())?,
            ))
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
            && home.tagged(hash).bits() == 1 << self.lane()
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

impl Segment {
    /// The hashes that it has.
    #[inline]
    pub(crate) fn range(&self) -> RangeInclusive<u64> {
        self.start..=self.start | u64::MAX >> self.depth
    }

    /// The first hash of the next segment, unless this is the last.
    #[inline]
    pub(in crate::raw) fn next_position(&self) -> Option<u64> {
        self.range().end().checked_add(1)
    }

    #[inline]
    pub(crate) fn buckets(&self) -> u32 {
        self.geometry.buckets
    }

    /// The buckets short of the overflow tier, unless that has keys.
    #[inline]
    pub(crate) fn buckets_in_use(&self) -> u32 {
        match self.spilled[1].get() {
            0 => self.geometry.overflow,
            _ => self.buckets(),
        }
    }

    /// # Safety
    ///
    /// It has a bucket with this number.
    #[inline]
    unsafe fn bucket_unchecked(&self, number: u32) -> &Bucket {
        // SAFETY: as the caller promises, and every segment is in a block.
        unsafe { &*buckets_of(self).add(number as usize) }
    }

    #[inline]
    pub(super) fn bucket(&self, number: u32) -> &Bucket {
        assert!(number < self.buckets());
        // SAFETY: that was just checked.
        unsafe { self.bucket_unchecked(number) }
    }

    /// The lanes of a bucket that are claimed.
    #[inline]
    pub(crate) fn occupied(&self, bucket: u32) -> Lanes {
        self.bucket(bucket).header().occupied()
    }

    /// The ranks of `N` slots from the start of `bucket` on. Panics unless there are so many.
    #[inline]
    pub(crate) fn ranks_from<const N: usize>(&self, bucket: u32) -> &[AtomicU16; N] {
        let ranks = self.ranks[bucket as usize * LANES..].first_chunk();
        ranks.expect("the slots are in range")
    }

    #[inline]
    pub(crate) fn slot(&self, bucket: u32, lane: u32) -> Option<Slot<'_>> {
        // SAFETY: both are checked first.
        (bucket < self.buckets() && lane < LANES as u32)
            .then(|| unsafe { Slot::new(self, bucket, lane) })
    }

    /// Panics unless it has a slot with this number.
    pub(in crate::raw) fn slot_at(&self, number: usize) -> Slot<'_> {
        let slot = self.slot((number / LANES) as u32, (number % LANES) as u32);
        slot.expect("the slot is in range")
    }

    /// The first claimed slot whose number is at least `from`.
    pub(in crate::raw) fn next_claimed(&self, from: usize) -> Option<Slot<'_>> {
        let buckets = (from / LANES) as u32..self.buckets();
        (buckets.flat_map(|bucket| self.slots_of(bucket))).find(|slot| slot.number() >= from)
    }

    /// The claimed slots of a bucket.
    #[inline]
    pub(crate) fn slots_of(&self, bucket: u32) -> impl Iterator<Item = Slot<'_>> {
        // SAFETY: they are lanes of a bucket that is in range.
        (self.occupied(bucket)).map(move |lane| unsafe { Slot::new(self, bucket, lane) })
    }

    /// Every claimed slot.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        (0..self.buckets()).flat_map(|bucket| self.slots_of(bucket))
    }

    pub(super) fn len(&self) -> usize {
        (0..self.buckets()).map(|it| self.occupied(it).len()).sum()
    }

    pub(in crate::raw) fn slots_in(&self, tier: Tier) -> usize {
        self.geometry.buckets_in(tier) as usize * LANES
    }

    pub(in crate::raw) fn spilled(&self) -> [usize; 2] {
        [self.spilled[0].get(), self.spilled[1].get()]
    }

    #[inline]
    pub(in crate::raw) fn is_open(&self) -> bool {
        self.status.is_open()
    }

    #[inline]
    pub(in crate::raw) fn search(&self, hash: KeyHash) -> Search<'_> {
        // SAFETY: a home is in the primary tier.
        unsafe { Search::from_home(self, hash, self.geometry.size.home(hash)) }
    }

    #[inline(never)]
    pub(super) fn count_tagged(&self, hash: KeyHash) -> usize {
        self.search(hash).count()
    }

    /// The next bucket on the key's path that bears its tag, and in which lanes: none if the search
    /// is over.
    #[inline(never)]
    fn next_tagged(&self, hash: KeyHash, mut number: u32) -> (u32, Lanes) {
        let stop_at = |number: u32| {
            // SAFETY: it is on the key's path.
            let bucket = unsafe { self.bucket_unchecked(number) };
            let lanes = bucket.tagged(hash);
            (lanes.bits() != 0 || !bucket.has_spilled(hash)).then_some((number, lanes))
        };
        if number < self.geometry.homes {
            let [left, right] = self.geometry.secondary(hash);
            // Either is as likely as the other, so both are fetched at once.
            prefetch(buckets_of(self).wrapping_add(right as usize), Access::Read);
            if let Some(found) = stop_at(left).or_else(|| stop_at(right)) {
                return found;
            }
            number = right;
        }
        out_of_line(move || {
            let mut rest =
                std::iter::successors(Some(number), |&it| self.geometry.after(hash, it)).skip(1);
            rest.find_map(stop_at).unwrap_or((number, Lanes::default()))
        })
    }

    /// Takes a vacant slot beyond the home bucket, unless the segment should be rebuilt first.
    /// Only if it is to `insist` does it go past the limit on spills.
    pub(super) fn claim_spilled(&self, hash: KeyHash, insist: bool) -> Option<Slot<'_>> {
        let geometry = &self.geometry;
        let spilled = self.spilled[0].get() + self.spilled[1].get() + self.stale_spills.get();
        if spilled >= self.spill_limit as usize && !insist {
            return None;
        }
        if self.reserved.get() > 0 && 4 * spilled > geometry.homes as usize {
            // The room that was asked for has been used, and need not be kept any longer.
            self.reserved.set(0);
        }
        let [left, right] = geometry.secondary(hash);

        let is_right_emptier = self.occupied(right).len() < self.occupied(left).len();
        self.bucket(geometry.size.home(hash)).count_spill(hash);
        let mut next = Some(left);
        while let Some(bucket) = next {
            if !(bucket == left && is_right_emptier)
                && let Some(lane) = self.bucket(bucket).claim(hash.tag())
            {
                self.spilled[geometry.tier(bucket) as usize - 1].add(1);
                return self.slot(bucket, lane);
            }
            self.bucket(bucket).count_spill(hash);
            next = geometry.after(hash, bucket);
        }
        (geometry.path(hash)).for_each(|passed| self.bucket(passed).uncount_spill(hash));
        None
    }

    /// Accounts for a key that has left `bucket`, which is beyond its home.
    #[inline(never)]
    fn uncount(&self, bucket: u32, hash: Option<KeyHash>) {
        let geometry = &self.geometry;
        self.spilled[geometry.tier(bucket) as usize - 1].sub(1);
        let Some(hash) = hash else {
            return self.stale_spills.add(1);
        };
        self.bucket(geometry.size.home(hash)).uncount_spill(hash);
        // Only an inconsistent hasher can give a path that misses the bucket.
        let mut passed = geometry.secondary(hash)[0];
        while passed != bucket && geometry.tier(passed) <= geometry.tier(bucket) {
            self.bucket(passed).uncount_spill(hash);
            let Some(next) = geometry.after(hash, passed) else {
                return;
            };
            passed = next;
        }
    }

    pub(in crate::raw) fn bytes(&self) -> usize {
        let columns = size_of_val(&*self.ranks) + size_of_val(&*self.stamps);
        let floors: usize = self.floors.iter().map(MinTree::bytes).sum();
        size_of::<Self>() + self.buckets() as usize * size_of::<Bucket>() + columns + floors
    }
}
