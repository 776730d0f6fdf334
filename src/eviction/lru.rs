//! Exact LRU without a list: a use stamps its slot, and the index's bounds lead to the oldest stamp
//! in logarithmic time.

use super::Need;
use crate::raw::{Order, PinnedIndex, Scan, Slot};
use crate::sync::{Apart, AtomicU64, Ordering::Relaxed, TINY};

/// How often an eviction corrects the bounds, or meets an entry in flight, before it gives up.
const PATIENCE: usize = if TINY { 6 } else { 256 };

#[derive(Default)]
pub(crate) struct Lru {
    /// Relaxed: uses that do not overlap are ordered by whatever keeps them apart.
    latest: Apart<AtomicU64>,
}

impl Lru {
    pub(super) fn next_stamp(&self) -> u64 {
        self.latest.fetch_add(1, Relaxed) + 1
    }

    #[cold]
    #[inline(never)]
    pub(super) fn touch<'g>(&self, index: PinnedIndex<'g>, slot: Slot<'g>) {
        if slot.stamp() != self.latest.load(Relaxed) {
            index.set_stamp(slot, self.next_stamp());
        }
    }

    pub(super) fn evict<'g, T>(
        &self,
        index: PinnedIndex<'g>,
        need: Need,
        try_evict: impl Fn(Slot<'g>) -> Option<T>,
    ) -> Option<T> {
        let order = match need {
            Need::Entry => Order::Stamp,
            Need::Weight => Order::Weighted,
        };
        let mut restamped = None;
        for _ in 0..PATIENCE {
            let least = index.least(order)?;
            let Some((segment, bucket)) = index.next_at_most(order, least, &mut Scan::from(0))
            else {
                continue;
            };
            match index.witness(order, segment, bucket) {
                Some(slot) if slot.stamp() <= least => {
                    if let Some(evicted) = try_evict(slot) {
                        return Some(evicted);
                    }
                    if restamped == Some(least) {
                        // It is the oldest although it was just used, so it is alone.
                        return None;
                    }
                    // It is in the middle of a write, which is a use.
                    index.set_stamp(slot, *restamped.insert(self.next_stamp()));
                }
                _ => index.correct_up_to(order, segment, bucket, least),
            }
        }
        None
    }
}
