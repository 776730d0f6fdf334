//! Exact LRU without a list: a use stamps its slot, and a tree of the oldest stamp in each group
//! of slots leads to the victim in logarithmic time.
//!
//! Whoever takes away a group's oldest stamp corrects the tree at once, so an eviction finds it
//! exact, unless threads raced. Stamps are `SeqCst`, as [`MinTree`] requires of its values.

use crossbeam_utils::CachePadded;

use crate::min_tree::{MinTree, UNBOUNDED};
use crate::raw::{AllocError, Zeroed};
use crate::sync::{AtomicU64, Ordering::*, TINY};

/// Slots under one leaf of the tree.
const GROUP: usize = if TINY { 2 } else { 16 };
/// How often an eviction corrects the tree before it settles for an entry that is merely old, and
/// how many entries it then tries.
const PATIENCE: usize = if TINY { 3 } else { 256 };
const VACANT: u64 = 0;

pub(crate) struct Lru {
    stamps: Zeroed<AtomicU64>,
    oldest: MinTree,
    /// Relaxed: uses that do not overlap are ordered by whatever keeps them apart.
    latest: CachePadded<AtomicU64>,
}

impl Lru {
    pub(super) fn new(slots: usize) -> Result<Self, AllocError> {
        Ok(Self {
            stamps: Zeroed::new(slots)?,
            oldest: MinTree::new(slots.div_ceil(GROUP))?,
            latest: CachePadded::default(),
        })
    }

    pub(super) fn admit(&self, slot: usize) {
        let stamp = self.next_stamp();
        self.stamps[slot].store(stamp, SeqCst);
        self.oldest.lower(slot / GROUP, stamp);
    }

    #[inline(never)]
    pub(super) fn touch(&self, slot: usize) {
        let old = self.recency(slot);
        // If the exchange fails, the slot was just used by another thread, or vacated.
        if old != VACANT
            && old != self.latest.load(Relaxed)
            && self.stamps[slot]
                .compare_exchange(old, self.next_stamp(), SeqCst, SeqCst)
                .is_ok()
        {
            self.forget(slot, old);
        }
    }

    pub(super) fn vacate(&self, slot: usize) {
        self.forget(slot, self.stamps[slot].swap(VACANT, SeqCst));
    }

    pub(super) fn evict(&self, mut try_evict: impl FnMut(usize) -> Option<u64>) -> bool {
        let mut refused = None;
        for round in 0..2 * PATIENCE {
            let least = self.oldest.least();
            if least == UNBOUNDED {
                return false;
            }
            let group = self.oldest.least_leaf();
            match self.oldest_in(group) {
                Some((stamp, slot)) if stamp <= least || round >= PATIENCE => {
                    if try_evict(slot).is_some() {
                        return true;
                    }
                    if refused.replace(slot) == Some(slot) {
                        // It is the oldest although it was just used, so it is alone.
                        return false;
                    }
                    // It is in the middle of a write, which is a use.
                    self.touch(slot);
                }
                _ => self.correct(group),
            }
        }
        false
    }

    pub(super) fn recency(&self, slot: usize) -> u64 {
        self.stamps[slot].load(SeqCst)
    }

    #[cfg(tierhash_checks)]
    pub(super) fn audit(&self, slot: usize) -> bool {
        let (stamp, group) = (self.recency(slot), slot / GROUP);
        let hidden = stamp != VACANT && self.oldest.next_at_most(stamp, group) != Some(group);
        assert!(!hidden, "the tree hides the stamp of slot {slot}");
        stamp != VACANT
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.stamps) + self.oldest.bytes()
    }

    fn next_stamp(&self) -> u64 {
        self.latest.fetch_add(1, Relaxed) + 1
    }

    /// Accounts for `stamp` having left `slot`.
    fn forget(&self, slot: usize, stamp: u64) {
        if stamp <= self.oldest.leaf_bound(slot / GROUP) {
            self.correct(slot / GROUP);
        }
    }

    fn correct(&self, group: usize) {
        self.oldest.refresh(group, || {
            self.oldest_in(group).map_or(UNBOUNDED, |(stamp, _)| stamp)
        });
    }

    /// The oldest stamp of a group, and its slot.
    fn oldest_in(&self, group: usize) -> Option<(u64, usize)> {
        let slots = group * GROUP..self.stamps.len().min((group + 1) * GROUP);
        slots
            .map(|slot| (self.recency(slot), slot))
            .filter(|&(stamp, _)| stamp != VACANT)
            .min()
    }
}
