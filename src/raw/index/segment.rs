//! A small three-tier table for one range of hashes: finding, claiming and releasing a slot.
//!
//! Within a segment keys never move and leave no tombstones. A key is first counted in each bucket
//! that it passes on its path, and is uncounted only after it has left, so a search may stop at a
//! counter of zero.

use std::ops::RangeInclusive;

use super::block::{Column, buckets_of};
use super::bucket::{Bucket, LANES, Lanes};
use super::geometry::{Geometry, KeyHash, Tier};
use super::handover::Handover;
use super::min_tree::MinTree;
use super::order::Order;
use super::slot::{Group, Slot};
use super::status::AtomicStatus;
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
    /// By [`Order`], with a leaf for each bucket.
    pub(super) floors: [Column<AtomicU64>; 3],
    pub(super) stamps: Column<AtomicU64>,
    /// A search finds them by address, without a load.
    pub(super) all_buckets: Column<Bucket>,
    /// Those of its block.
    pub(super) bytes: usize,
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

    #[inline]
    pub(super) fn bucket(&self, number: u32) -> &Bucket {
        assert!(number < self.buckets());
        // SAFETY: that was just checked, and every segment is in a block.
        unsafe { &*buckets_of(self).add(number as usize) }
    }

    #[inline]
    pub(super) fn floors(&self, order: Order) -> MinTree<'_> {
        let (words, leaves) = (&*self.floors[order as usize], self.buckets() as usize);
        MinTree { words, leaves }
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
    pub(crate) fn slots_of(&self, bucket: u32) -> Group<'_> {
        let lanes = self.occupied(bucket);
        // SAFETY: that has checked the bucket.
        let first = unsafe { Slot::new(self, bucket, 0) };
        Group { first, lanes }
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
    pub(super) fn uncount(&self, bucket: u32, hash: Option<KeyHash>) {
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
}
