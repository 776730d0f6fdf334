//! The three tiers of slots: finding the candidates for a hash, and claiming and releasing a slot.
//!
//! Keys never move and leave no tombstones. A key that goes on to a later tier is first counted in
//! the bucket that it passed (its home, then its first secondary bucket), and is uncounted only
//! after it has left, so a search may stop at a counter of zero.

use super::bucket::{Bucket, Lanes};
use super::geometry::{Geometry, KeyHash, Slot, Tier};
use super::node::NodeId;
use super::platform::prefetch;
use super::zeroed::{AllocError, Zeroed};

pub(super) struct Index {
    buckets: Zeroed<Bucket>,
    pub(super) geometry: Geometry,
}

/// What the header of a key's home bucket said. Reading it needs no pin.
#[derive(Clone, Copy)]
pub(crate) struct Glance {
    pub(crate) hash: KeyHash,
    pub(super) home: u32,
    pub(super) tagged: Lanes,
    pub(super) spilled: bool,
}

impl Index {
    pub(super) fn new(geometry: Geometry) -> Result<Self, AllocError> {
        Ok(Self {
            buckets: Zeroed::new(geometry.buckets() as usize)?,
            geometry,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    #[inline]
    pub(super) fn bucket(&self, number: u32) -> &Bucket {
        &self.buckets[number as usize]
    }

    #[inline]
    pub(super) fn node(&self, slot: Slot) -> Option<NodeId> {
        self.bucket(slot.bucket).node(slot.lane)
    }

    #[inline]
    pub(super) fn glance(&self, hash: KeyHash) -> Glance {
        let home = self.geometry.home(hash);
        let header = self.bucket(home).header();
        let spilled = header.spills(hash.spill_class()) != 0;
        Glance {
            hash,
            home,
            tagged: header.tagged(hash.tag()),
            spilled,
        }
    }

    /// Offers `visit` each slot that bears the key's tag, until it returns something.
    #[inline]
    pub(super) fn search<T>(
        &self,
        glance: Glance,
        mut visit: impl FnMut(Slot) -> Option<T>,
    ) -> Option<T> {
        for lane in glance.tagged {
            if let Some(found) = visit(Slot {
                bucket: glance.home,
                lane,
            }) {
                return Some(found);
            }
        }
        if glance.spilled {
            self.search_spilled(glance.hash, visit)
        } else {
            None
        }
    }

    #[inline(never)]
    pub(super) fn search_spilled<T>(
        &self,
        hash: KeyHash,
        mut visit: impl FnMut(Slot) -> Option<T>,
    ) -> Option<T> {
        let mut search =
            |bucket: u32, mut lanes: Lanes| lanes.find_map(|lane| visit(Slot { bucket, lane }));
        let [left, right] = self.geometry.secondary(hash);
        let (left_header, right_header) = (self.bucket(left).header(), self.bucket(right).header());
        let found = search(left, left_header.tagged(hash.tag()))
            .or_else(|| search(right, right_header.tagged(hash.tag())));
        if found.is_some() || left_header.spills(hash.spill_class()) == 0 {
            return found;
        }
        let mut window = self.geometry.overflow(hash);
        window.find_map(|bucket| search(bucket, self.bucket(bucket).header().tagged(hash.tag())))
    }

    /// The claimed slots of `buckets`.
    #[inline]
    pub(super) fn occupied(
        &self,
        buckets: impl Iterator<Item = u32>,
    ) -> impl Iterator<Item = Slot> {
        buckets.flat_map(|bucket| {
            self.bucket(bucket)
                .header()
                .occupied()
                .map(move |lane| Slot { bucket, lane })
        })
    }

    #[inline]
    pub(super) fn prefetch_home(&self, hash: KeyHash) {
        prefetch(self.bucket(self.geometry.home(hash)));
    }

    #[inline]
    pub(super) fn prefetch_secondary(&self, hash: KeyHash) {
        for bucket in self.geometry.secondary(hash) {
            prefetch(self.bucket(bucket));
        }
    }

    /// Takes a vacant slot among the key's places.
    #[inline]
    pub(super) fn claim(&self, hash: KeyHash) -> Option<Slot> {
        self.claim_in(self.geometry.home(hash), hash)
            .or_else(|| self.claim_spilled(hash))
    }

    #[inline]
    fn claim_in(&self, bucket: u32, hash: KeyHash) -> Option<Slot> {
        Some(Slot {
            bucket,
            lane: self.bucket(bucket).claim(hash.tag())?,
        })
    }

    fn claim_spilled(&self, hash: KeyHash) -> Option<Slot> {
        let [left, right] = self.geometry.secondary(hash);
        let load = |bucket: u32| self.bucket(bucket).header().load();
        let emptier_first = if load(right) < load(left) {
            [right, left]
        } else {
            [left, right]
        };

        self.bucket(self.geometry.home(hash))
            .count_spill(hash.spill_class());
        let slot = emptier_first
            .into_iter()
            .find_map(|bucket| self.claim_in(bucket, hash));
        if slot.is_some() {
            return slot;
        }
        self.bucket(left).count_spill(hash.spill_class());
        let slot = self
            .geometry
            .overflow(hash)
            .find_map(|bucket| self.claim_in(bucket, hash));
        if slot.is_none() {
            self.uncount(hash, Tier::Overflow);
        }
        slot
    }

    /// Gives up a claimed slot that is empty. `hash` is needed only outside the primary tier.
    #[inline]
    pub(super) fn release(&self, slot: Slot, hash: Option<KeyHash>) {
        self.bucket(slot.bucket).release(slot.lane);
        let tier = self.geometry.tier(slot);
        if let (Tier::Secondary | Tier::Overflow, Some(hash)) = (tier, hash) {
            self.uncount(hash, tier);
        }
    }

    fn uncount(&self, hash: KeyHash, tier: Tier) {
        if tier == Tier::Overflow {
            self.bucket(self.geometry.secondary(hash)[0])
                .uncount_spill(hash.spill_class());
        }
        self.bucket(self.geometry.home(hash))
            .uncount_spill(hash.spill_class());
    }
}
