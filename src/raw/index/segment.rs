//! A small three-tier table for one range of hashes: finding, claiming and releasing a slot.
//!
//! Within a segment keys never move and leave no tombstones. A key that goes on to a later tier is
//! first counted in the bucket that it passed (its home, then its first secondary bucket), and is
//! uncounted only after it has left, so a search may stop at a counter of zero.

use std::ops::RangeInclusive;
use std::ptr;
use std::sync::Arc;

use super::bucket::{Bucket, LANES, Lanes, SlotWord};
use super::change::Change;
use super::geometry::{Geometry, KeyHash, Tier};
use super::min_tree::MinTree;
use super::status::AtomicStatus;
use crate::cold::out_of_line;
use crate::raw::platform::{Access, prefetch};
use crate::raw::pool::NodeId;
use crate::sync::{AtomicU16, AtomicU64, Counter, Tally};

/// The most keys that may share one hash: as many as nine buckets hold.
const MOST_COLLISIONS: usize = 108;

/// Lookups read only its first cache line, and nothing that writes change often.
#[repr(C, align(64))]
pub(crate) struct Segment {
    pub(super) buckets: Box<[Bucket]>,
    pub(super) geometry: Geometry,
    pub(super) status: AtomicStatus<Change>,
    /// One for each slot if the eviction policy asked for them, as are the stamps.
    pub(super) ranks: Box<[AtomicU16]>,
    /// By [`Order`](super::Order), with a leaf for each bucket.
    pub(super) bounds: [MinTree; 3],
    pub(super) stamps: Box<[AtomicU64]>,
    /// The serial number of its store.
    pub(super) serial: u64,
    /// It has the hashes that share this many top bits with `start`.
    pub(super) depth: u32,
    pub(super) start: u64,
    pub(super) spill_limit: u32,
    /// How many keys it keeps room for, though it is nearly empty.
    pub(super) reserved: Tally,
    /// The slots in use in the secondary and overflow tiers.
    pub(super) spilled: [Counter; 2],
    /// Keys that have left those tiers and are still counted in the buckets that they passed.
    pub(super) stale_spills: Counter,
}

/// A slot of a segment. Slot numbers are in the order that settles races between adds.
#[derive(Clone, Copy)]
pub(crate) struct Place<'g> {
    pub(in crate::raw) segment: &'g Segment,
    /// One of the segment's.
    bucket: &'g Bucket,
    /// Less than [`LANES`].
    lane: usize,
}

/// See [`Segment::at_home`].
pub(in crate::raw) struct AtHome<'g> {
    segment: &'g Segment,
    bucket: &'g Bucket,
    lanes: Lanes,
}

impl<'g> AtHome<'g> {
    /// It is nearly always the key's own, so a search pays for `skip` only if it is not.
    #[inline]
    pub(in crate::raw) fn first(&self) -> Option<Place<'g>> {
        Some(Place {
            segment: self.segment,
            bucket: self.bucket,
            lane: { self.lanes }.next()? as usize,
        })
    }

    #[inline]
    pub(in crate::raw) fn skip(&mut self) {
        self.lanes.next();
    }

    /// Whether the key may be in a later tier.
    #[inline]
    pub(in crate::raw) fn has_spilled(&self, hash: KeyHash) -> bool {
        self.bucket.has_spilled(hash)
    }
}

/// Why a segment gave no slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    /// It should be rebuilt first.
    Crowded,
    Collisions,
}

impl<'g> Place<'g> {
    #[inline]
    pub(super) fn bucket(self) -> &'g Bucket {
        self.bucket
    }

    #[inline]
    pub(super) fn word(self) -> &'g SlotWord {
        // SAFETY: a place's lane is in range.
        unsafe { self.bucket.slots().get_unchecked(self.lane) }
    }

    #[inline]
    pub(in crate::raw) fn node(self) -> Option<NodeId> {
        self.word().node()
    }

    #[inline]
    pub(super) fn bucket_number(self) -> usize {
        let offset = ptr::from_ref(self.bucket).addr() - self.segment.buckets.as_ptr().addr();
        offset / size_of::<Bucket>()
    }

    #[inline]
    pub(super) fn lane(self) -> u32 {
        self.lane as u32
    }

    /// Its position among the slots of its segment.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.bucket_number() * LANES + self.lane
    }

    /// A hash that its segment has.
    pub(crate) fn position(self) -> u64 {
        self.segment.start
    }

    #[inline]
    pub(crate) fn tier(self) -> Tier {
        self.segment.geometry.tier(self.bucket_number() as u32)
    }

    /// Panics unless the store was built with ranks.
    #[inline]
    pub(crate) fn rank(self) -> &'g AtomicU16 {
        &self.segment.ranks[self.number()]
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

    /// Whether no other slot bears the key's tag, if this one is in the key's home bucket.
    #[inline]
    pub(in crate::raw) fn is_alone_at_home(self, hash: KeyHash) -> bool {
        self.bucket.tagged(hash).bits() == 1 << self.lane && !self.bucket.has_spilled(hash)
    }

    /// Whether no other slot bears the key's tag.
    #[inline(never)]
    pub(in crate::raw) fn is_alone(self, hash: KeyHash) -> bool {
        let is_other = |it: Place<'_>| (!ptr::eq(it.word(), self.word())).then_some(());
        self.segment.search(hash, is_other).is_none()
    }

    /// Gives up the slot of a dead node. Outside the primary tier, lookups go on paying for it
    /// until the next rebuild unless `hash` is given.
    #[inline]
    pub(super) fn release(self, hash: Option<KeyHash>) {
        self.word().empty();
        self.bucket().release(self.lane());
        if self.bucket_number() >= self.segment.geometry.homes() as usize {
            out_of_line(move || self.segment.uncount(self.tier(), hash));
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
        self.buckets.len() as u32
    }

    /// The buckets short of the overflow tier, unless that has keys.
    #[inline]
    pub(crate) fn buckets_in_use(&self) -> u32 {
        match self.spilled[1].get() {
            0 => self.geometry.overflow().start,
            _ => self.buckets(),
        }
    }

    /// The lanes of a bucket that are claimed.
    #[inline]
    pub(crate) fn occupied(&self, bucket: u32) -> Lanes {
        self.buckets[bucket as usize].header().occupied()
    }

    /// The ranks of `N` slots from the start of `bucket` on. Panics unless there are so many.
    #[inline]
    pub(crate) fn ranks_from<const N: usize>(&self, bucket: u32) -> &[AtomicU16; N] {
        self.ranks[bucket as usize * LANES..]
            .first_chunk()
            .expect("the slots are in range")
    }

    #[inline]
    pub(crate) fn place(&self, bucket: u32, lane: u32) -> Place<'_> {
        self.try_place(bucket, lane).expect("the slot is in range")
    }

    #[inline]
    pub(crate) fn try_place(&self, bucket: u32, lane: u32) -> Option<Place<'_>> {
        let bucket = self.buckets.get(bucket as usize)?;
        (lane < LANES as u32).then_some(Place {
            segment: self,
            bucket,
            lane: lane as usize,
        })
    }

    pub(in crate::raw) fn place_at(&self, number: usize) -> Place<'_> {
        self.place((number / LANES) as u32, (number % LANES) as u32)
    }

    /// The first claimed slot whose number is at least `from`.
    pub(in crate::raw) fn next_place(&self, from: usize) -> Option<Place<'_>> {
        let buckets = (from / LANES) as u32..self.buckets();
        (buckets.flat_map(|bucket| self.places_in(bucket))).find(|place| place.number() >= from)
    }

    /// The claimed slots of a bucket.
    #[inline]
    pub(crate) fn places_in(&self, bucket: u32) -> impl Iterator<Item = Place<'_>> {
        self.occupied(bucket)
            .map(move |lane| self.place(bucket, lane))
    }

    /// Every claimed slot.
    pub(crate) fn places(&self) -> impl Iterator<Item = Place<'_>> {
        (0..self.buckets()).flat_map(|bucket| self.places_in(bucket))
    }

    /// The claimed slots of the buckets that a key may use.
    pub(crate) fn places_for(&self, hash: KeyHash) -> impl Iterator<Item = Place<'_>> {
        (self.geometry.places(hash)).flat_map(|bucket| self.places_in(bucket))
    }

    pub(super) fn len(&self) -> usize {
        (self
            .buckets
            .iter()
            .map(|bucket| bucket.header().load() as usize))
        .sum()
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
    fn home(&self, hash: KeyHash) -> &Bucket {
        // SAFETY: a home is in the primary tier, which is never empty.
        unsafe { self.buckets.get_unchecked(self.geometry.home(hash)) }
    }

    #[inline]
    pub(in crate::raw) fn prefetch_home(&self, hash: KeyHash, access: Access) {
        prefetch(self.home(hash), access);
    }

    /// The slots in the key's home bucket that bear its tag.
    #[inline]
    pub(in crate::raw) fn at_home(&self, hash: KeyHash) -> AtHome<'_> {
        let bucket = self.home(hash);
        AtHome {
            segment: self,
            bucket,
            lanes: bucket.tagged(hash),
        }
    }

    /// The first slot beyond the home bucket that bears the key's tag.
    #[inline]
    pub(in crate::raw) fn first_spilled(&self, hash: KeyHash) -> Option<Place<'_>> {
        // Two words come back in registers.
        let (bucket, lane) = self.search_spilled(hash, |it| Some((it.bucket, it.lane)))?;
        Some(Place {
            segment: self,
            bucket,
            lane,
        })
    }

    pub(in crate::raw) fn prefetch_secondary(&self, hash: KeyHash) {
        for bucket in self.geometry.secondary(hash) {
            prefetch(&raw const self.buckets[bucket as usize], Access::Read);
        }
    }

    /// Offers `visit` each slot that bears the key's tag, until it returns something.
    #[inline]
    pub(in crate::raw) fn search<'g, T>(
        &'g self,
        hash: KeyHash,
        mut visit: impl FnMut(Place<'g>) -> Option<T>,
    ) -> Option<T> {
        let bucket = self.home(hash);
        let at_home = |lane| {
            visit(Place {
                segment: self,
                bucket,
                lane: lane as usize,
            })
        };
        let found = bucket.tagged(hash).find_map(at_home);
        found.or_else(|| {
            bucket
                .has_spilled(hash)
                .then(|| self.search_spilled(hash, visit))?
        })
    }

    #[inline(never)]
    fn search_spilled<'g, T>(
        &'g self,
        hash: KeyHash,
        mut visit: impl FnMut(Place<'g>) -> Option<T>,
    ) -> Option<T> {
        // SAFETY: both are in the secondary tier.
        let secondary = |number: u32| unsafe { self.buckets.get_unchecked(number as usize) };
        let [left, right] = self.geometry.secondary(hash).map(secondary);
        // Either is as likely as the other, so they are searched as one.
        for position in left.tagged(hash).joined(right.tagged(hash)) {
            let bucket = std::hint::select_unpredictable(position < 16, left, right);
            if let Some(found) = visit(Place {
                segment: self,
                bucket,
                lane: position as usize % 16,
            }) {
                return Some(found);
            }
        }
        if !left.has_spilled(hash) {
            return None;
        }
        out_of_line(move || {
            let tagged = |bucket: u32| {
                (self.buckets[bucket as usize].tagged(hash))
                    .map(move |lane| self.place(bucket, lane))
            };
            self.geometry.overflow().flat_map(tagged).find_map(visit)
        })
    }

    /// Takes a vacant slot in the key's home bucket.
    #[inline]
    pub(super) fn claim_home(&self, hash: KeyHash) -> Option<Place<'_>> {
        let bucket = self.home(hash);
        Some(Place {
            segment: self,
            bucket,
            lane: bucket.claim(hash.tag())? as usize,
        })
    }

    /// Takes a vacant slot beyond the home bucket. Only if it is to `insist` does it go past the
    /// limit on spills, and only if it is to `collide` past the limit on collisions.
    pub(super) fn claim_spilled(
        &self,
        hash: KeyHash,
        insist: bool,
        collide: bool,
    ) -> Result<Place<'_>, Refusal> {
        let spilled = self.spilled[0].get() + self.spilled[1].get() + self.stale_spills.get();
        let bucket = |number: u32| &self.buckets[number as usize];
        if self.spilled[1].get() > 0 && !collide {
            let namesakes = |number| bucket(number).tagged(hash).count();
            if self.geometry.places(hash).map(namesakes).sum::<usize>() >= MOST_COLLISIONS {
                return Err(Refusal::Collisions);
            }
        }
        if spilled >= self.spill_limit as usize && !insist {
            return Err(Refusal::Crowded);
        }
        if self.reserved.get() > 0 && 4 * spilled > self.geometry.homes() as usize {
            // The room that was asked for has been used, and need not be kept any longer.
            self.reserved.set(0);
        }
        let claim = |number: u32| Some(self.place(number, bucket(number).claim(hash.tag())?));
        let [left, right] = self.geometry.secondary(hash);
        let is_right_emptier = bucket(right).header().load() < bucket(left).header().load();
        let [first, second] = if is_right_emptier {
            [right, left]
        } else {
            [left, right]
        };
        self.home(hash).count_spill(hash.spill_class());
        if let Some(place) = claim(first).or_else(|| claim(second)) {
            self.spilled[0].add(1);
            return Ok(place);
        }
        bucket(left).count_spill(hash.spill_class());
        self.spilled[1].add(1);
        self.geometry.overflow().find_map(claim).ok_or_else(|| {
            self.uncount(Tier::Overflow, Some(hash));
            Refusal::Crowded
        })
    }

    fn uncount(&self, tier: Tier, hash: Option<KeyHash>) {
        self.spilled[tier as usize - 1].sub(1);
        let Some(hash) = hash else {
            return self.stale_spills.add(1);
        };
        if tier == Tier::Overflow {
            let left = self.geometry.secondary(hash)[0];
            self.buckets[left as usize].uncount_spill(hash.spill_class());
        }
        self.home(hash).uncount_spill(hash.spill_class());
    }

    /// A share in it that outlasts the pin.
    pub(in crate::raw) fn share(&self) -> Arc<Self> {
        // Through its address, since a reference reaches only the segment and not the counts.
        let this: *const Self = ptr::with_exposed_provenance(ptr::from_ref(self).addr());
        // SAFETY: every segment that is seen outside a rebuild is in an `Arc`, whose pointer was
        // exposed, and which lasts while it is borrowed.
        unsafe {
            Arc::increment_strong_count(this);
            Arc::from_raw(this)
        }
    }

    pub(in crate::raw) fn bytes(&self) -> usize {
        let columns = size_of_val(&*self.ranks) + size_of_val(&*self.stamps);
        let bounds: usize = self.bounds.iter().map(MinTree::bytes).sum();
        align_of::<Self>() + size_of::<Self>() + size_of_val(&*self.buckets) + columns + bounds
    }
}
