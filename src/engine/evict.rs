//! Evicting the policy's victims, and changing a cache's bounds.

use std::hash::{BuildHasher, Hash};

use super::room::Room;
use super::write::Write;
use super::{Bound, CacheCore, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::eviction::{Limit, Need, Population};
use crate::raw::{Deadline, Exit, KeyHash, Moment, PinnedIndex, Scan, Slot};
use crate::sync::TINY;
use crate::unwind::FirstPanic;

/// Other evictors can take each victim just ahead of one search through all the slots.
const FULL_SEARCHES: usize = if TINY { 1 } else { 3 };

/// The write that room is wanted for. Its own key's entry is never the victim: a write that evicted
/// that would lose an update, or win an add that another has won.
pub(super) struct Writer<'a, K> {
    pub(super) hash: KeyHash,
    /// `None` if the room is for no write, but to meet a bound.
    pub(super) key: Option<&'a K>,
    /// Whether it is expired from the start.
    pub(super) is_expired: bool,
    pub(super) weight: u32,
}

impl<'a, K: Eq> Writer<'a, K> {
    const NONE: Self = Self {
        hash: KeyHash::from_bits(0),
        key: None,
        is_expired: false,
        weight: 0,
    };

    #[inline(always)]
    pub(super) fn new(write: Write<'_>, key: &'a K, deadline: Deadline) -> Self {
        Self {
            hash: write.hash,
            key: Some(key),
            is_expired: deadline.moment() == Moment::ZERO,
            weight: write.weight,
        }
    }

    #[inline(always)]
    pub(super) fn is_present<V>(&self, guard: &Guard<K, V>) -> bool {
        (self.key).is_some_and(|key| guard.find(self.hash, key).is_some())
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Offers `end` the policy's victims, with their hashes, until it ends one.
    #[inline(always)]
    pub(super) fn evict<'g, T>(
        &self,
        guard: &'g Guard<K, V>,
        need: Need,
        writer: &Writer<'_, K>,
        end: impl Fn(Entry<'g, K, V>, KeyHash) -> Option<T> + Copy,
    ) -> Option<T> {
        let try_evict = move |slot: Slot<'g>| {
            let meets_need =
                |entry: &Entry<'g, K, V>| need == Need::Entry || self.weight_of(*entry) > 0;
            let mut entry = guard.entry_at(slot).filter(meets_need)?;
            let hash = self.hash(entry.key());
            if writer.hash == hash && writer.key == Some(entry.key()) {
                return None;
            }
            loop {
                if let Some(ended) = end(entry, hash) {
                    return Some((hash, ended));
                }
                crate::cold::cold_path();
                entry = entry.reload().filter(meets_need)?;
            }
        };
        let (policy, thread) = (&self.bound.evicting()?.policy, &guard.local().eviction);
        if let Some(evicted) = policy.evict(guard.index(), thread, need, try_evict) {
            return Some(evicted);
        }
        // Its search is bounded, and may have met only entries in flight.
        out_of_line(move || {
            let search = |_| Self::search_all(guard.index(), need, &try_evict);
            Some((0..FULL_SEARCHES).find_map(search)?.1)
        })
    }

    /// Offers `visit` every slot whose entry may meet the need, until it returns something.
    fn search_all<'g, T>(
        index: PinnedIndex<'g>,
        need: Need,
        visit: &dyn Fn(Slot<'g>) -> Option<T>,
    ) -> Option<T> {
        let mut scan = Scan::from(0);
        match need {
            Need::Entry => index.segments().flat_map(|it| it.slots()).find_map(visit),
            Need::Weight => std::iter::from_fn(|| index.next_weighted(&mut scan))
                .flat_map(|(segment, bucket)| segment.slots_of(bucket))
                .find_map(visit),
        }
    }

    pub(super) fn evict_one<'g>(
        &self,
        guard: &'g Guard<K, V>,
        need: Need,
        writer: &Writer<'_, K>,
    ) -> Option<Entry<'g, K, V>> {
        self.evict(guard, need, writer, |entry, hash| {
            self.try_end(entry, Exit::Evicted, Some(hash))
                .then_some(entry)
        })
    }

    #[inline]
    pub(super) fn note_added(&self, entry: Entry<'_, K, V>) {
        if let (Some(policy), guard) = (self.adaptive(), entry.guard()) {
            let (thread, population) = (&guard.local().eviction, move || self.population(guard));
            policy.added(guard.index(), thread, entry.slot(), population);
        }
    }

    #[inline]
    pub(super) fn note_miss(&self, guard: &Guard<K, V>, hash: KeyHash) {
        if let Some(policy) = self.adaptive() {
            let population = move || self.population(guard);
            policy.missed(guard.index(), &guard.local().eviction, hash, population);
        }
    }

    /// Entries that weigh nothing are victims only for the capacity, so they count as that nears.
    fn population(&self, guard: &Guard<K, V>) -> Population {
        let all = self.len_under(guard);
        let weightless = self.bound.weights().map_or(0, |it| it.weightless());
        let spared = weightless.min(self.capacity().saturating_sub(all));
        Population {
            all,
            evictable: all.saturating_sub(spared),
        }
    }

    /// Has the policy give back what the present entries do not need.
    pub(super) fn shrink_policy(&self) {
        if let Some(policy) = self.adaptive()
            && let Some(guard) = self.store.pin_if_used()
        {
            policy.shrink(guard.index(), self.population(&guard).evictable);
        }
    }

    /// Whether the capacity has been lowered, and is not met yet.
    #[inline]
    pub(super) fn is_over_capacity(&self) -> bool {
        (self.bound.evicting()).is_some_and(|it| it.limit.is_exceeded())
    }

    /// The same for the weight.
    #[inline]
    pub(super) fn is_over_weight(&self) -> bool {
        (self.bound.weights()).is_some_and(|it| it.total() > it.bound())
    }

    /// Does a write's share of lowering a bound. Whoever lowered it cannot wait for the room of the
    /// writes in flight, so those writes make up for it.
    #[inline]
    pub(super) fn keep_to_bounds(&self, guard: &Guard<K, V>) {
        if self.is_over_capacity() || self.is_over_weight() {
            self.approach_bounds(guard, true);
        }
    }

    /// Takes a step towards each bound. `false` if there is nothing more that can be done.
    #[cold]
    pub(super) fn approach_bounds(&self, guard: &Guard<K, V>, is_write: bool) -> bool {
        let Some(evicting) = self.bound.evicting() else {
            return false;
        };
        // An `on_del` that adds would otherwise come back here, one level deeper for each victim.
        let outermost = guard.local().is_lowering.enter();
        let mut room = Room::new(guard);
        let _held_back = room.hold_back(&self.hooks);
        let mut progress = self.move_permits(guard, &evicting.limit, outermost.is_some());
        // One write may have brought the weight of many entries.
        while outermost.is_some()
            && self.is_over_weight()
            && (is_write || !progress)
            && (self.remove_one_expired(guard)
                || self.evict_one(guard, Need::Weight, &Writer::NONE).is_some())
        {
            progress = true;
        }
        progress
    }

    /// Withholds or restores some permits.
    fn move_permits(&self, guard: &Guard<K, V>, limit: &Limit, may_withhold: bool) -> bool {
        let mut progress = false;
        // Goes round again after withholding: the limit may have been raised meanwhile, by a call
        // that found nothing to restore.
        loop {
            let (withheld, target) = (limit.withheld(), limit.target());
            if withheld > target {
                if limit.change_withheld(withheld, target) {
                    drop(guard.permits().assume(withheld - target));
                }
            } else if withheld < target
                && may_withhold
                && !progress
                && let Ok(permit) = self.find_permit(guard, target - withheld, &Writer::NONE)
            {
                progress = limit.change_withheld(withheld, withheld + permit.count());
                if progress {
                    permit.spend();
                }
            } else {
                return progress;
            }
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> CacheCore<K, V, S> {
    pub(crate) fn evict_if_full<'g>(&'g self, guard: &'g Guard<K, V>) -> Option<Entry<'g, K, V>> {
        // Not by the length, which counts the permits that `set_capacity` is moving, and so would
        // count them twice against the new capacity.
        let need = || match self.bound.weights() {
            _ if guard.permits().in_use(|| 0) >= self.built_capacity() => Some(Need::Entry),
            Some(weights) if weights.total() >= weights.bound() => Some(Need::Weight),
            _ => None,
        };
        let mut room = Room::new(guard);
        let _held_back = room.hold_back(&self.hooks);
        while need().is_some() {
            if !self.remove_one_expired(guard) {
                return self.evict_one(guard, need()?, &Writer::NONE);
            }
        }
        None
    }

    pub(crate) fn weight(&self) -> u64 {
        (self.bound.weights()).map_or_else(|| self.len() as u64, |weights| weights.total())
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        let limit = &self.bound.limit;
        let target = limit.set(capacity);
        self.reach_bounds(|| {
            limit.settle(target);
            // An add may have withheld more meanwhile. Restoring runs no user code.
            self.pinned(|guard| self.move_permits(guard, limit, false));
        });
    }

    pub(crate) fn set_max_weight(&self, bound: u64) {
        let Some(weights) = self.bound.weights() else {
            return self.set_capacity(bound.try_into().unwrap_or(usize::MAX));
        };
        weights.set_bound(bound);
        self.reach_bounds(|| weights.set_bound(weights.total().max(bound)));
    }

    /// Evicts until the bounds hold, even if user code panics. If the panics allow no progress, it
    /// must `settle` for what was reached.
    fn reach_bounds(&self, settle: impl FnOnce()) {
        let weight = || self.bound.weights().map(|weights| weights.total());
        let reached = || (self.bound.limit.withheld(), weight());
        let (mut panic, mut stuck_at) = (FirstPanic::default(), None);
        loop {
            // One pin for each step lets the victims be recycled on the way.
            match panic.catch(|| self.pinned(|guard| self.approach_bounds(guard, false))) {
                Some(false) => break,
                None if stuck_at.replace(reached()) == Some(reached()) => {
                    panic.catch(settle);
                    break;
                }
                Some(true) | None => {}
            }
        }
        panic.catch(|| self.shrink_policy());
        panic.catch(|| self.reclaim());
        panic.resume();
    }
}
