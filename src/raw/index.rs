//! The three tiers of slots: finding the candidates for a hash, and claiming and releasing a slot.
//!
//! Keys never move and leave no tombstones. A key that goes on to a later tier is first counted in
//! the bucket that it passed (its home, then its first secondary bucket), and is uncounted only
//! after it has left, so a search may stop at a counter of zero.

use std::hint::select_unpredictable;

use super::bucket::{Bucket, LANES, Lanes, SlotWord};
use super::geometry::{Geometry, KeyHash, Slot, Tier};
use super::node::NodeId;
use super::platform::{Intent, prefetch};
use super::zeroed::{AllocError, Zeroed};

pub(super) struct Index {
    buckets: Zeroed<Bucket>,
    pub(super) geometry: Geometry,
}

/// A slot and its bucket, in the form that costs least between reading a tag and reading a node.
#[derive(Clone, Copy)]
pub(super) struct Place<'i> {
    bucket: &'i Bucket,
    number: u32,
    lane: u32,
}

impl<'i> Place<'i> {
    #[inline(always)]
    pub(super) fn word(self) -> &'i SlotWord {
        self.bucket.word(self.lane)
    }

    #[inline(always)]
    pub(super) fn slot(self) -> Slot {
        Slot::new(self.number, self.lane)
    }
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

    /// The number of a key's home bucket, and that bucket.
    #[inline(always)]
    fn home_bucket(&self, hash: KeyHash) -> (u32, &Bucket) {
        let home = self.geometry.home(hash);
        debug_assert!(home < self.geometry.buckets());
        // SAFETY: a home is in the primary tier, which is never empty, and `new` allocated every
        // bucket of this geometry.
        (home, unsafe { self.buckets.get_unchecked(home as usize) })
    }

    #[inline(always)]
    pub(super) fn word(&self, slot: Slot) -> &SlotWord {
        self.bucket(slot.bucket()).word(slot.lane())
    }

    #[inline]
    pub(super) fn node(&self, slot: Slot) -> Option<NodeId> {
        self.word(slot).node()
    }

    /// A key's home bucket, the lanes there that bear its tag, and whether it may have spilled.
    #[inline(always)]
    fn home(&self, hash: KeyHash) -> (u32, Lanes, bool) {
        let (home, bucket) = self.home_bucket(hash);
        let header = bucket.header();
        (
            home,
            header.tagged(hash.tag()),
            header.spills(hash.spill_class()) != 0,
        )
    }

    /// The first slot that bears the key's tag, which is nearly always the key's own. If the key
    /// may have left home and no slot there does, `beyond` decides.
    #[inline(always)]
    pub(super) fn first(
        &self,
        hash: KeyHash,
        beyond: impl FnOnce() -> Option<Slot>,
    ) -> Option<Place<'_>> {
        let (number, bucket) = self.home_bucket(hash);
        let header = bucket.header();
        if let Some(lane) = header.tagged(hash.tag()).next() {
            return Some(Place {
                bucket,
                number,
                lane,
            });
        }
        if header.spills(hash.spill_class()) == 0 {
            return None;
        }
        beyond().map(|slot| self.place(slot))
    }

    #[inline(always)]
    pub(super) fn place(&self, slot: Slot) -> Place<'_> {
        let (number, lane) = (slot.bucket(), slot.lane());
        // Checked here, the lane needs no check where this path joins the home bucket's.
        assert!(lane < LANES as u32);
        Place {
            bucket: self.bucket(number),
            number,
            lane,
        }
    }

    /// Whether no slot but `slot` bears the key's tag. Outside the primary tier it is always `false`.
    #[inline(always)]
    pub(super) fn is_alone(&self, hash: KeyHash, slot: Slot) -> bool {
        let (bucket, mut tagged, spilled) = self.home(hash);
        tagged.all(|lane| Slot::new(bucket, lane) == slot)
            && (!spilled || self.first_spilled(hash).is_none())
    }

    /// The first slot beyond the home bucket that bears the key's tag.
    pub(super) fn first_spilled(&self, hash: KeyHash) -> Option<Slot> {
        let [left, right] = self.geometry.secondary(hash);
        let headers = [left, right].map(|bucket| self.bucket(bucket).header());
        // Either is as likely as the other, so choose without a branch.
        match headers[0]
            .tagged(hash.tag())
            .first_of_either(headers[1].tagged(hash.tag()))
        {
            Some((in_right, lane)) => {
                Some(Slot::new(select_unpredictable(in_right, right, left), lane))
            }
            None if headers[0].spills(hash.spill_class()) == 0 => None,
            None => self.search_spilled(hash, Some),
        }
    }

    /// Offers `visit` each slot that bears the key's tag, until it returns something.
    #[inline(always)]
    pub(super) fn search<T>(
        &self,
        hash: KeyHash,
        mut visit: impl FnMut(Slot) -> Option<T>,
    ) -> Option<T> {
        let (bucket, tagged, spilled) = self.home(hash);
        for lane in tagged {
            if let Some(found) = visit(Slot::new(bucket, lane)) {
                return Some(found);
            }
        }
        if spilled {
            self.search_spilled(hash, visit)
        } else {
            None
        }
    }

    #[inline(never)]
    fn search_spilled<T>(
        &self,
        hash: KeyHash,
        mut visit: impl FnMut(Slot) -> Option<T>,
    ) -> Option<T> {
        let mut search =
            |bucket: u32, mut lanes: Lanes| lanes.find_map(|lane| visit(Slot::new(bucket, lane)));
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
                .map(move |lane| Slot::new(bucket, lane))
        })
    }

    #[inline(always)]
    pub(super) fn prefetch_home(&self, hash: KeyHash, intent: Intent) {
        prefetch(self.home_bucket(hash).1, intent);
    }

    #[inline]
    pub(super) fn prefetch_secondary(&self, hash: KeyHash) {
        for bucket in self.geometry.secondary(hash) {
            prefetch(self.bucket(bucket), Intent::Read);
        }
    }

    /// Takes a vacant slot among the key's places.
    #[inline(always)]
    pub(super) fn claim(&self, hash: KeyHash) -> Option<Slot> {
        let (home, bucket) = self.home_bucket(hash);
        match bucket.claim(hash.tag()) {
            Some(lane) => Some(Slot::new(home, lane)),
            None => self.claim_spilled(hash),
        }
    }

    #[inline(always)]
    fn claim_in(&self, bucket: u32, hash: KeyHash) -> Option<Slot> {
        Some(Slot::new(bucket, self.bucket(bucket).claim(hash.tag())?))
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
    #[inline(always)]
    pub(super) fn release(&self, slot: Slot, hash: Option<KeyHash>) {
        self.bucket(slot.bucket()).release(slot.lane());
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
