//! What the engine keeps for each thread, so that bookkeeping writes no shared line.

use super::{Core, Op};
use crate::eviction;
use crate::raw::{Exit, Slot};
use crate::sync::Tally;

/// Something that happens to an entry in a slot.
#[derive(Clone, Copy)]
pub(super) enum Event {
    Hit,
    Add,
    Duplicate,
    Replacement,
    Removal,
    Expiration,
    Eviction,
}

const EVENTS: usize = Event::Eviction as usize + 1;

impl From<Exit> for Event {
    #[inline]
    fn from(exit: Exit) -> Self {
        match exit {
            Exit::Removed => Self::Removal,
            Exit::Replaced => Self::Replacement,
            Exit::Evicted => Self::Eviction,
            Exit::Expired => Self::Expiration,
        }
    }
}

/// Aligned so that two threads' lanes never share a pair of cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Lane {
    /// Writes to go before the next sweep.
    pub(super) sweep_wait: Tally,
    /// The group at which the next sweep starts.
    pub(super) sweep_from: Tally,
    pub(super) sweeping: Tally,
    pub(super) resizing: Tally,
    pub(super) crowded_out: Tally,
    pub(super) callback_depth: Tally,
    /// How many of the postponed exit callbacks belong to enclosing drains.
    pub(super) callback_floor: Tally,
    /// The weight of the entries removed since a grace period was last hastened.
    pub(super) retired_weight: Tally,
    pub(super) policy: eviction::Lane,
    /// By tier.
    pub(super) events: [[Tally; EVENTS]; 3],
    pub(super) misses: Tally,
    pub(super) refusals: Tally,
}

impl<'g, K, V, S, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline]
    pub(super) fn lane(self) -> &'g Lane {
        self.core.lanes.get_or(self.scope.seat(), Lane::default)
    }

    #[inline(always)]
    pub(super) fn count(self, event: Event, slot: Slot) {
        if self.core.record_stats {
            self.core.count(self.scope.seat(), event, slot);
        }
    }

    pub(super) fn record(self, counter: impl FnOnce(&Lane) -> &Tally) {
        if self.core.record_stats {
            counter(self.lane()).add(1);
        }
    }
}

impl<K, V, S> Core<K, V, S> {
    #[cold]
    fn count(&self, seat: u32, event: Event, slot: Slot) {
        let lane = self.lanes.get_or(seat, Lane::default);
        lane.events[self.store.geometry().tier(slot) as usize][event as usize].add(1);
    }
}
