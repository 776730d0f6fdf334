//! Removing the entries that have passed their deadline and that nobody asks for.

use std::hash::{BuildHasher, Hash};

use super::{Bound, Core, Entry, Guard, OwnedGuard};
use crate::raw::{Exit, Moment, Order, Scan};

/// The buckets that a write's sweep, or one unit of a purge's budget, looks into.
const BUCKETS_PER_SWEEP: usize = 4;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// A write's share of the housekeeping. It comes first, while the write holds nothing.
    #[inline]
    pub(super) fn sweep_if_due(&self, guard: &Guard<K, V>) {
        if guard.local().sweeper.is_due() {
            self.sweep(guard);
        }
    }

    #[cold]
    fn sweep(&self, guard: &Guard<K, V>) {
        let sweeper = &guard.local().sweeper;
        if let Some(_sweeping) = sweeper.begin()
            && let Some(now) = self.due(guard)
        {
            let mut scan = sweeper.scan();
            let steps = std::iter::from_fn(|| self.purge_next(guard, now, &mut scan, usize::MAX));
            let removed = steps.take(BUCKETS_PER_SWEEP).sum();
            sweeper.end(&scan, removed);
        }
    }

    /// Removes at most `budget` entries.
    pub(crate) fn purge_expired(&self, budget: usize) -> usize {
        let begin =
            |guard: OwnedGuard<'_, K, V>| Some((self.due(&guard)?, guard.local().sweeper.scan()));
        let Some((now, mut scan)) = self.store.pin_if_used().and_then(begin) else {
            return 0;
        };
        let mut removed = 0;
        for _ in 0..budget.saturating_mul(BUCKETS_PER_SWEEP) {
            // One pin for each bucket lets the removed entries be recycled on the way.
            let guard = self.pin();
            let step = self.purge_next(&guard, now, &mut scan, budget - removed);
            guard.local().sweeper.end(&scan, 0);
            removed += step.unwrap_or(0);
            if step.is_none() || removed == budget {
                break;
            }
        }
        removed
    }

    /// The time, if some entry may have expired.
    #[inline(always)]
    pub(super) fn due(&self, guard: &Guard<K, V>) -> Option<Moment> {
        let earliest = Moment::from_bits(guard.index().least(Order::Deadline)?);
        self.expiry.has_reached(earliest).then(|| self.expiry.now())
    }

    /// Removes up to `budget` entries from the next bucket that is due, and says how many.
    fn purge_next(
        &self,
        guard: &Guard<K, V>,
        now: Moment,
        scan: &mut Scan,
        budget: usize,
    ) -> Option<usize> {
        let mut removed = 0;
        self.visit_next_expired(guard, now, scan, &mut |entry| {
            removed += usize::from(self.try_end_apart(entry, Exit::Expired));
            removed < budget
        })?;
        Some(removed)
    }

    /// Removes an expired entry if there is one, and says whether it did.
    pub(super) fn remove_one_expired(&self, guard: &Guard<K, V>) -> bool {
        let end = |entry| self.try_end_apart(entry, Exit::Expired).then_some(());
        self.due(guard)
            .is_some_and(|now| self.end_one_expired(guard, now, end).is_some())
    }

    /// Offers `end` the entries that have expired by `now`, until it ends one.
    #[inline(never)]
    pub(super) fn end_one_expired<'g, T>(
        &self,
        guard: &'g Guard<K, V>,
        now: Moment,
        end: impl Fn(Entry<'g, K, V>) -> Option<T>,
    ) -> Option<T> {
        let (mut scan, mut ended) = (guard.local().sweeper.scan(), None);
        while ended.is_none() {
            self.visit_next_expired(guard, now, &mut scan, &mut |entry| {
                ended = end(entry);
                ended.is_none()
            })?;
        }
        guard.local().sweeper.end(&scan, 0);
        ended
    }

    /// Shows `end` each expired entry of the next bucket that is due, until it is gone or `end`
    /// says to stop. `None` if no bucket is left.
    fn visit_next_expired<'g>(
        &self,
        guard: &'g Guard<K, V>,
        now: Moment,
        scan: &mut Scan,
        end: &mut dyn FnMut(Entry<'g, K, V>) -> bool,
    ) -> Option<()> {
        let index = guard.index();
        let (segment, bucket) = index.next_at_most(Order::Deadline, now.bits(), scan)?;
        (segment.slots_of(bucket)).for_each(|slot| index.prefetch_to_write(slot));
        // The entry that holds the bucket's bound goes last, so that the bound is corrected once.
        let witness = index.witness(Order::Deadline, segment, bucket);
        let others = (segment.slots_of(bucket))
            .filter(|slot| witness.is_none_or(|it| it.number() != slot.number()));
        for slot in others.chain(witness) {
            let mut found = guard.entry_at(slot);
            while let Some(entry) = found.filter(|entry| entry.deadline().moment() <= now) {
                if !end(entry) {
                    return Some(());
                }
                found = entry.reload();
            }
        }
        index.correct_up_to(Order::Deadline, segment, bucket, now.bits());
        Some(())
    }
}
