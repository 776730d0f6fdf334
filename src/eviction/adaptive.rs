//! The default policy: a hand goes round the slots, and evicts an entry that was not used again.

use super::Need;
use crate::raw::{Guard, KeyHash, Local, Place};
use crate::sync::{Ordering::Relaxed, TINY, Tally};

const TOP_RANK: u16 = 3;
/// Buckets after which the hand takes any entry, and after which it gives up.
const PATIENCE: usize = if TINY { 4 } else { 64 };

/// What one thread keeps for one cache.
#[derive(Default)]
pub(crate) struct Hand {
    position: Tally,
    bucket: Tally,
}

/// Ranks are `Relaxed`: they are hints, and publish nothing.
#[derive(Default)]
pub(crate) struct Adaptive {}

impl Adaptive {
    #[inline]
    pub(super) fn admit<K, V, L: Local>(
        &self,
        _: &Guard<'_, K, V, L>,
        _: &Hand,
        _: KeyHash,
        _has_weight: bool,
    ) -> u16 {
        0
    }

    #[inline]
    pub(super) fn touch(&self, place: Place<'_>) {
        let rank = place.rank().load(Relaxed);
        if rank < TOP_RANK {
            place.rank().store(rank + 1, Relaxed);
        }
    }

    pub(super) fn evict<'g, K, V, L: Local>(
        &self,
        guard: &'g Guard<'g, K, V, L>,
        hand: &Hand,
        _: Need,
        mut try_evict: impl FnMut(Place<'g>) -> Option<KeyHash>,
    ) -> bool {
        for step in 0..2 * PATIENCE {
            let segment = guard.slots().segment(hand.position.get());
            let bucket = hand.bucket.get() as u32;
            if bucket >= segment.buckets() {
                hand.position.set(segment.range().end().wrapping_add(1));
                hand.bucket.set(0);
                continue;
            }
            hand.bucket.add(1);
            let mut unused = (segment.places_in(bucket))
                .filter(|place| step >= PATIENCE || place.rank().load(Relaxed) == 0);
            if unused.any(|place| try_evict(place).is_some()) {
                return true;
            }
            if let Some(place) = segment.places_in(bucket).next() {
                place
                    .rank()
                    .store(place.rank().load(Relaxed).saturating_sub(1), Relaxed);
            }
        }
        false
    }

    pub(super) fn recency(&self, place: Place<'_>) -> u64 {
        place.rank().load(Relaxed).into()
    }

    pub(super) fn bytes<K, V, L: Local>(&self, _: &Guard<'_, K, V, L>) -> usize {
        0
    }
}
