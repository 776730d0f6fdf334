//! Deadlines: moving them, enforcing them, and finding the entries that have passed theirs.

use std::hash::{BuildHasher, Hash};

use super::{Core, Op};
use crate::aside::aside;
use crate::min_tree::UNBOUNDED;
use crate::raw::{Entry, Exit, KeyHash, Moment, NodeId, Slot};
use crate::sync::Ordering;
use crate::ttl::Ttl;

/// Writes from one sweep to the next, unless the last was fruitful.
const SWEEP_INTERVAL: u64 = 16;
/// A sweep that removes this many entries has paid for the next at once.
const FRUITFUL: usize = 4;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Removes at most `budget` entries, and looks into at most `budget` groups.
    pub(crate) fn purge_expired<const EVICTS: bool>(&self, budget: usize) -> usize {
        let Some(now) = self.due() else { return 0 };
        // A bounded purge goes on from where the last stopped, so that no group is starved.
        let start = self
            .op::<EVICTS>(self.pin().scope())
            .lane()
            .sweep_from
            .get() as usize;
        let mut removed = 0;
        for group in self.due_groups(now, start).take(budget) {
            // One pin for each group lets the removed entries be recycled on the way.
            let guard = self.pin();
            removed += self
                .op::<EVICTS>(guard.scope())
                .sweep_group(group, now, budget - removed);
            guard.scope().tidy();
            if removed == budget {
                break;
            }
        }
        removed
    }

    /// The time, if some entry may have expired.
    #[inline]
    fn due(&self) -> Option<Moment> {
        self.time
            .has_passed(Moment::from_bits(self.deadlines.least()))
            .then(|| self.time.now())
    }

    /// Each group that may hold an expired entry, once round from `start`.
    fn due_groups(&self, now: Moment, start: usize) -> impl Iterator<Item = usize> {
        let from = move |mut next: usize| {
            std::iter::from_fn(move || {
                self.deadlines
                    .next_at_most(now.bits(), next)
                    .inspect(|group| next = group + 1)
            })
        };
        from(start).chain(from(0).take_while(move |&group| group < start))
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    /// The entry, or its replacement, unless it has expired.
    ///
    /// An expired entry is ended before it is treated as absent. Otherwise a racing refresh, or a
    /// clock that steps back, could revive it.
    #[inline]
    pub(super) fn unexpired(self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        if self.core.time.has_passed(entry.deadline()) {
            self.expire(entry)
        } else {
            Some(entry)
        }
    }

    #[cold]
    fn expire(self, mut entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        while self.try_end(entry, Exit::Expired, None).is_none() {
            entry = entry.reload()?;
            if !self.core.time.has_passed(entry.deadline()) {
                return Some(entry);
            }
        }
        None
    }

    pub(crate) fn set_ttl<Q: equivalent::Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
        ttl: Ttl,
    ) -> bool {
        let entry = self.find(hash, key);
        entry
            .and_then(|entry| self.reschedule(entry, |_| self.core.time.deadline(ttl)))
            .is_some()
    }

    /// Moves the deadline of the entry, or of whatever replaces it first.
    #[inline]
    pub(super) fn reschedule(
        self,
        mut entry: Entry<'g, K, V>,
        deadline: impl Fn(Moment) -> Moment,
    ) -> Option<Entry<'g, K, V>> {
        loop {
            if let Some(rescheduled) = self.try_reschedule(entry, deadline(entry.deadline())) {
                return Some(rescheduled);
            }
            entry = self.reload(entry)?;
        }
    }

    #[inline]
    pub(super) fn try_reschedule(
        self,
        entry: Entry<'g, K, V>,
        deadline: Moment,
    ) -> Option<Entry<'g, K, V>> {
        let deadline = deadline.min(self.ceiling(entry.id()));
        if deadline == entry.deadline() {
            return Some(entry);
        }
        // The clock reading behind the new deadline must be from before the old one.
        if self.core.time.has_passed(entry.deadline()) {
            return None;
        }
        let rescheduled = entry.set_deadline(deadline)?;
        self.hint(entry.slot(), deadline);
        Some(rescheduled)
    }

    /// Records a new deadline in a slot, even one later than the last: whoever set that may have
    /// stalled before recording it.
    #[inline(always)]
    pub(super) fn hint(self, slot: Slot, deadline: Moment) {
        if deadline != Moment::NEVER {
            self.core.deadlines.lower(slot.group(), deadline.bits());
        }
    }

    #[inline]
    fn ceiling(self, node: NodeId) -> Moment {
        // Relaxed, here and in `cap`: it is written before the node is published.
        let stored = self
            .core
            .ceilings
            .as_ref()
            .map(|ceilings| ceilings.get(node.get()).load(Ordering::Relaxed));
        stored.map_or(Moment::NEVER, Moment::from_bits)
    }

    /// The deadline for a draft that starts a life of `ttl`, or carries on that of `continued`.
    #[inline(always)]
    pub(super) fn deadline_for(
        self,
        draft: NodeId,
        ttl: Ttl,
        continued: Option<Entry<'g, K, V>>,
    ) -> Moment {
        let deadline = continued.map_or_else(|| self.core.time.deadline(ttl), Entry::deadline);
        self.cap(draft, deadline, continued)
    }

    /// Records the draft's maximum lifetime, if there is one, and keeps `deadline` within it.
    #[inline(always)]
    pub(super) fn cap(
        self,
        draft: NodeId,
        deadline: Moment,
        continued: Option<Entry<'g, K, V>>,
    ) -> Moment {
        let Some(ceilings) = &self.core.ceilings else {
            return deadline;
        };
        let time = &self.core.time;
        let ceiling = continued.map_or_else(|| time.ceiling(), |entry| self.ceiling(entry.id()));
        ceilings
            .get(draft.get())
            .store(ceiling.bits(), Ordering::Relaxed);
        deadline.min(ceiling)
    }

    /// A write's share of the housekeeping. It comes first, while the write holds nothing.
    #[inline(always)]
    pub(super) fn tend(self) {
        self.scope.tidy();
        if !self.core.deadlines.is_unbounded() {
            let wait = &self.lane().sweep_wait;
            match wait.get() {
                0 => aside(move || self.sweep_a_little()),
                _ => wait.sub(1),
            }
        }
    }

    #[cold]
    fn sweep_a_little(self) {
        let lane = self.lane();
        // An `on_expired` that writes must not start a sweep within a sweep, without end.
        let Some(_sweeping) = lane.sweeping.enter() else {
            return;
        };
        lane.sweep_wait.set(SWEEP_INTERVAL - 1);
        if let Some(now) = self.core.due()
            && let Some(group) = self
                .core
                .due_groups(now, lane.sweep_from.get() as usize)
                .next()
            && self.sweep_group(group, now, usize::MAX) >= FRUITFUL
        {
            lane.sweep_wait.set(0);
        }
    }

    /// Removes at least one expired entry if there is one, and says whether it did.
    #[inline]
    pub(super) fn remove_some_expired(self) -> bool {
        let Some(now) = self.core.due() else {
            return false;
        };
        let mut groups = self
            .core
            .due_groups(now, self.lane().sweep_from.get() as usize);
        groups.any(|group| self.sweep_group(group, now, usize::MAX) > 0)
    }

    /// Removes up to `budget` expired entries of a group, corrects its bound, and says how many.
    fn sweep_group(self, group: usize, now: Moment, budget: usize) -> usize {
        self.lane().sweep_from.set(group as u64 + 1);
        let mut removed = 0;
        self.core.deadlines.refresh(group, || {
            let mut earliest = Moment::NEVER;
            for slot in self.core.store.slots_in_group(group) {
                let mut found = self.scope.entry_at(slot);
                while let Some(entry) =
                    found.filter(|entry| entry.deadline() <= now && removed < budget)
                {
                    removed += usize::from(self.try_end(entry, Exit::Expired, None).is_some());
                    found = entry.reload();
                }
                earliest = earliest.min(found.map_or(Moment::NEVER, Entry::deadline));
            }
            if earliest == Moment::NEVER {
                UNBOUNDED
            } else {
                earliest.bits()
            }
        });
        removed
    }
}
