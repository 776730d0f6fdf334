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
    /// The bucket's number above the lane's four bits. Both are in range.
    slot: usize,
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
        // SAFETY: a place's bucket is in range.
        unsafe { self.segment.buckets.get_unchecked(self.slot / 16) }
    }

    #[inline]
    pub(super) fn word(self) -> &'g SlotWord {
        if size_of::<Bucket>() != 16 * size_of::<SlotWord>() || LANES != 12 {
            return &self.bucket().slots()[self.lane() as usize];
        }
        // SAFETY: a bucket is then sixteen words, the last twelve its slots, and this one is in range.
        unsafe {
            &*self
                .segment
                .buckets
                .as_ptr()
                .cast::<SlotWord>()
                .add(self.slot + 4)
        }
    }

    /// From the first slot of a bucket to one of the lanes that its header gave.
    #[inline]
    fn in_lane(self, lane: u32) -> Self {
        debug_assert!(self.lane() == 0 && lane < LANES as u32);
        Self {
            slot: self.slot + lane as usize,
            ..self
        }
    }

    #[inline]
    pub(in crate::raw) fn node(self) -> Option<NodeId> {
        self.word().node()
    }

    #[inline]
    pub(super) fn bucket_number(self) -> u32 {
        (self.slot / 16) as u32
    }

    #[inline]
    pub(super) fn lane(self) -> u32 {
        (self.slot % 16) as u32
    }

    /// Its position among the slots of its segment.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.slot - self.slot / 16 * (16 - LANES)
    }

    /// A hash that its segment has.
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

    /// Empties the slot of a store that is being taken apart.
    pub(in crate::raw) fn take(self) -> Option<NodeId> {
        self.node().inspect(|_| self.word().empty())
    }

    /// Fills the slot, which the caller has claimed.
    #[inline]
    pub(in crate::raw) fn publish(self, node: NodeId) {
        self.word().publish(node);
    }

    /// Whether no other slot bears the key's tag.
    #[inline]
    pub(in crate::raw) fn is_alone(self, hash: KeyHash) -> bool {
        let header = self.segment.home(hash).bucket().header();
        let is_home = self.tier() == Tier::Primary;
        (is_home
            && header.tagged(hash.tag()).bits() == 1 << self.lane()
            && header.spills(hash.spill_class()) == 0)
            || out_of_line(move || {
                self.segment
                    .search(hash, |it| (it.slot != self.slot).then_some(()))
                    .is_none()
            })
    }

    /// Gives up the slot of a dead node. Outside the primary tier, lookups go on paying for it
    /// until the next rebuild unless `hash` is given.
    #[inline]
    pub(super) fn release(self, hash: Option<KeyHash>) {
        self.word().empty();
        self.bucket().release(self.lane());
        if self.bucket_number() >= self.segment.geometry.homes() {
            self.segment.uncount(self.tier(), hash);
        }
    }
}

impl Segment {
    /// The hashes that it has.
    #[inline]
    pub(crate) fn range(&self) -> RangeInclusive<u64> {
        self.start..=self.start | u64::MAX >> self.depth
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
        // SAFETY: both are in range.
        (bucket < self.buckets() && lane < LANES as u32)
            .then(|| unsafe { self.place_unchecked(bucket, lane) })
    }

    /// # Safety
    ///
    /// Both are in range.
    #[inline]
    unsafe fn place_unchecked(&self, bucket: u32, lane: u32) -> Place<'_> {
        Place {
            segment: self,
            slot: bucket as usize * 16 + lane as usize,
        }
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

    /// The first slot of a key's home bucket.
    #[inline]
    fn home(&self, hash: KeyHash) -> Place<'_> {
        // SAFETY: a home is in the primary tier, which is never empty.
        unsafe { self.place_unchecked(self.geometry.home(hash), 0) }
    }

    #[inline]
    pub(in crate::raw) fn prefetch_home(&self, hash: KeyHash, access: Access) {
        prefetch(self.home(hash).bucket(), access);
    }

    /// The first slot at home that bears the key's tag, which is nearly always the key's own. If
    /// there is none, says whether the key may have spilled.
    #[inline]
    pub(in crate::raw) fn first(&self, hash: KeyHash) -> Result<Place<'_>, bool> {
        let home = self.home(hash);
        let header = home.bucket().header();
        match header.tagged(hash.tag()).next() {
            Some(lane) => Ok(home.in_lane(lane)),
            None => Err(header.spills(hash.spill_class()) != 0),
        }
    }

    /// The first slot beyond the home bucket that bears the key's tag.
    #[inline]
    pub(in crate::raw) fn first_spilled(&self, hash: KeyHash) -> Option<Place<'_>> {
        self.search_spilled(hash, Some)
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
        let home = self.home(hash);
        let header = home.bucket().header();
        for lane in header.tagged(hash.tag()) {
            if let Some(found) = visit(home.in_lane(lane)) {
                return Some(found);
            }
        }
        if header.spills(hash.spill_class()) == 0 {
            return None;
        }
        self.search_spilled(hash, visit)
    }

    #[inline(never)]
    fn search_spilled<'g, T>(
        &'g self,
        hash: KeyHash,
        mut visit: impl FnMut(Place<'g>) -> Option<T>,
    ) -> Option<T> {
        let header = |bucket: u32| self.buckets[bucket as usize].header();
        let [left, right] = self.geometry.secondary(hash);
        let (left_header, tag) = (header(left), hash.tag());
        // Either is as likely as the other, so they are searched as one.
        let both = left_header.tagged(tag).joined(header(right).tagged(tag));
        for position in both {
            let bucket = std::hint::select_unpredictable(position < 16, left, right);
            let lane = position % 16;
            if let Some(found) = visit(self.place(bucket, lane)) {
                return Some(found);
            }
        }
        if left_header.spills(hash.spill_class()) == 0 {
            return None;
        }
        std::hint::cold_path();
        let tagged =
            |bucket| (header(bucket).tagged(tag)).map(move |lane| self.place(bucket, lane));
        self.geometry.overflow().flat_map(tagged).find_map(visit)
    }

    /// Takes a vacant slot in the key's home bucket.
    #[inline]
    pub(super) fn claim_home(&self, hash: KeyHash) -> Option<Place<'_>> {
        let home = self.home(hash);
        let lane = home.bucket().claim(hash.tag())?;
        Some(home.in_lane(lane))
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
            let namesakes = |number| bucket(number).header().tagged(hash.tag()).count();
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
        self.home(hash).bucket().count_spill(hash.spill_class());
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
        self.home(hash).bucket().uncount_spill(hash.spill_class());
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
