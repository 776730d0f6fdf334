//! The default policy: a clock hand over small use counts, which new entries enter at the bottom.

use crate::raw::{AllocError, Zeroed};
use crate::sync::{AtomicU8, Ordering::Relaxed, Tally};

const VACANT: u8 = 0;
const UNUSED: u8 = 1;
const HOTTEST: u8 = 3;

#[derive(Default)]
pub(crate) struct Lane {
    hand: Tally,
}

pub(crate) struct Adaptive {
    /// Relaxed: ranks are hints, and publish nothing.
    ranks: Zeroed<AtomicU8>,
}

impl Adaptive {
    pub(super) fn new(_capacity: usize, slots: usize) -> Result<Self, AllocError> {
        Ok(Self {
            ranks: Zeroed::new(slots)?,
        })
    }

    #[inline]
    pub(super) fn admit(&self, slot: usize, _hash: u64, _lane: &Lane) {
        self.ranks[slot].store(UNUSED, Relaxed);
    }

    #[inline]
    pub(super) fn touch(&self, slot: usize) {
        let rank = self.ranks[slot].load(Relaxed);
        if (UNUSED..HOTTEST).contains(&rank) {
            let _ = self.ranks[slot].compare_exchange(rank, rank + 1, Relaxed, Relaxed);
        }
    }

    #[inline]
    pub(super) fn vacate(&self, slot: usize, _lane: &Lane) {
        self.ranks[slot].store(VACANT, Relaxed);
    }

    pub(super) fn evict(
        &self,
        lane: &Lane,
        mut try_evict: impl FnMut(usize) -> Option<u64>,
    ) -> bool {
        (0..self.ranks.len() * usize::from(HOTTEST)).any(|_| {
            let slot = lane.hand.get() as usize % self.ranks.len();
            lane.hand.add(1);
            match self.ranks[slot].load(Relaxed) {
                VACANT => false,
                UNUSED => try_evict(slot).is_some(),
                rank => {
                    let _ = self.ranks[slot].compare_exchange(rank, rank - 1, Relaxed, Relaxed);
                    false
                }
            }
        })
    }

    pub(super) fn recency(&self, slot: usize) -> u64 {
        self.ranks[slot].load(Relaxed).into()
    }

    pub(super) fn bytes(&self) -> usize {
        self.ranks.len()
    }
}
