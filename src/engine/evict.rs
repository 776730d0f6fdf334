//! What only a cache does: evicting the policy's victims, and changing its capacity.

use std::hash::{BuildHasher, Hash};

use super::room::Writer;
use super::weight::Scale;
use super::{Core, Op};
use crate::aside::aside;
use crate::eviction::Policy;
use crate::load::Loads;
use crate::raw::{Entry, Exit, Intent, KeyHash, Permit, Slot};
use crate::sync::{AtomicUsize, Ordering::SeqCst, TINY};
use crate::unwind::FirstPanic;

/// Other evictors can take each victim just ahead of one search through all the slots.
const FULL_SEARCHES: usize = if TINY { 1 } else { 3 };

pub(crate) struct Evictor<K, V> {
    pub(super) policy: Policy,
    pub(super) scale: Option<Scale<K, V>>,
    pub(crate) loads: Loads<K, V>,
    /// The capacity that was last set. This and `withheld` are `SeqCst`, so that whoever changes
    /// one, or commits an add, and then reads both, misses no work that is left to do.
    limit: AtomicUsize,
    /// Permits kept out of use, to bring the built capacity down to the limit.
    withheld: AtomicUsize,
}

impl<K, V> Evictor<K, V> {
    pub(crate) fn new(capacity: usize, policy: Policy, scale: Option<Scale<K, V>>) -> Self {
        let (limit, withheld) = (AtomicUsize::new(capacity), AtomicUsize::new(0));
        Self {
            policy,
            scale,
            loads: Loads::default(),
            limit,
            withheld,
        }
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit.load(SeqCst)
    }

    #[inline]
    pub(super) fn withheld(&self) -> usize {
        self.withheld.load(SeqCst)
    }

    pub(crate) fn weight(&self) -> Option<u64> {
        self.scale.as_ref().map(Scale::total)
    }

    pub(super) fn bytes(&self, nodes: usize) -> usize {
        size_of::<Self>()
            + self.policy.bytes()
            + self.scale.as_ref().map_or(0, |_| nodes * size_of::<u32>())
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    pub(crate) fn set_capacity(&self, capacity: usize) {
        let Some(evictor) = self.evictor() else {
            return;
        };
        let limit = capacity.min(self.built_capacity);
        evictor.limit.store(limit, SeqCst);
        // A panic must not leave it over its limit.
        let (mut panic, mut stuck_at) = (FirstPanic::default(), None);
        loop {
            // One pin for each step lets the victims be recycled on the way.
            match panic.catch(|| self.op::<true>(self.pin().scope()).approach_limit(evictor)) {
                Some(true) => {}
                Some(false) => break,
                None if stuck_at.replace(evictor.withheld()) == Some(evictor.withheld()) => {
                    // The panics allow no progress, so settle for the capacity that was reached.
                    let reached = self.built_capacity - evictor.withheld();
                    let _ = evictor
                        .limit
                        .compare_exchange(limit, reached, SeqCst, SeqCst);
                    // An add may have withheld more meanwhile. Restoring runs no user code.
                    self.op::<true>(self.pin().scope())
                        .move_permits(evictor, false);
                    break;
                }
                None => {}
            }
        }
        panic.resume();
    }

    /// Keeps a load of the key that is under way from storing its result.
    #[inline(always)]
    pub(crate) fn overtake_load<const EVICTS: bool>(&self, hash: KeyHash) {
        if EVICTS
            && self
                .evictor()
                .is_some_and(|evictor| evictor.loads.overtake(hash))
        {
            std::hint::cold_path();
            aside(move || self.pin().scope().abort_tentative(hash));
        }
    }

    pub(super) fn overtake_all_loads(&self) {
        if let Some(evictor) = self.evictor() {
            evictor
                .loads
                .overtake_all(|hash| self.pin().scope().abort_tentative(hash));
        }
    }

    /// The claimed slots, from the most recently used to the least.
    pub(crate) fn slots_by_recency(&self) -> impl Iterator<Item = Slot> + use<K, V, S> {
        let recency = |slot: Slot| {
            self.evictor()
                .map(|evictor| evictor.policy.recency(slot.number()))
        };
        let mut ranked: Vec<_> = self
            .store
            .slots()
            .map(|slot| (recency(slot), slot))
            .collect();
        ranked.sort_unstable();
        ranked.into_iter().rev().map(|(_, slot)| slot)
    }
}

impl<K, V, S, const EVICTS: bool> Op<'_, K, V, S, EVICTS> {
    /// Starts fetching what the policy needs for a write of this key.
    #[inline(always)]
    pub(super) fn expect_write(self, hash: KeyHash) {
        if let Some(evictor) = self.evictor() {
            let home = self.core.store.geometry().home_slots(hash);
            evictor.policy.expect(hash.bits(), home);
        }
    }

    #[inline]
    pub(super) fn promote(self, slot: Slot) {
        if let Some(evictor) = self.evictor() {
            evictor.policy.touch(slot.number());
        }
    }

    /// For a slot that this thread is about to give up.
    #[inline]
    pub(super) fn vacate(self, slot: Slot) {
        if let Some(evictor) = self.evictor() {
            evictor.policy.vacate(slot.number(), &self.lane().policy);
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    pub(crate) fn evict_if_full(self) -> Option<Entry<'g, K, V>> {
        self.scope.tidy();
        let is_full =
            || self.core.len() >= self.core.capacity() || self.scale().is_some_and(Scale::is_full);
        while is_full() {
            if !self.remove_some_expired() && is_full() {
                return self.evict(None);
            }
        }
        None
    }

    /// Evicts any entry but the writer's.
    pub(super) fn evict(self, writer: Writer<'_, K>) -> Option<Entry<'g, K, V>> {
        let victim = self.end_victim(writer, false)?;
        self.report_exit(victim, Exit::Evicted);
        Some(victim)
    }

    /// Evicts an entry and takes over its permit, which no other thread can snatch in between.
    #[inline]
    pub(super) fn evict_for_permit(self, writer: Writer<'_, K>) -> Option<Permit<'g>> {
        let victim = self.end_victim(writer, true)?;
        let permit = self.scope.assume_permits(1);
        self.report_exit(victim, Exit::Evicted);
        Some(permit)
    }

    /// Evicts the least recently used entry in `slots` that is not `key`'s. `false` if there is none.
    pub(super) fn evict_among(self, slots: impl Iterator<Item = Slot>, key: &K) -> bool {
        let recency = |entry: &Entry<'g, K, V>| {
            self.evictor()
                .map(|evictor| evictor.policy.recency(entry.slot().number()))
        };
        let victim = slots
            .filter_map(|slot| self.scope.entry_at(slot))
            .filter(|entry| key != entry.key())
            .min_by_key(recency);
        // A failure means that another thread has made progress, and the caller looks again.
        victim
            .map(|victim| self.try_end(victim, Exit::Evicted, None))
            .is_some()
    }

    /// Ends the policy's victim, whose exit callback is then the caller's to run.
    #[inline]
    fn end_victim(self, writer: Writer<'_, K>, keep_permit: bool) -> Option<Entry<'g, K, V>> {
        let evictor = self.evictor()?;
        if evictor.limit() == 0 && self.core.store.permits_in_use() <= evictor.withheld() {
            return None;
        }
        let mut victim = None;
        let mut try_evict = |slot: Slot| {
            let mut entry = self.scope.entry_at(slot)?;
            let hash = self.core.hash(entry.key());
            if writer == Some((hash, entry.key())) {
                return None;
            }
            let departure = loop {
                let end = if keep_permit {
                    Entry::end_keeping_permit
                } else {
                    Entry::end
                };
                match end(entry, Exit::Evicted, Some(hash)) {
                    Some(departure) => break departure,
                    None => entry = entry.reload()?,
                }
            };
            self.see_off(departure, Exit::Evicted);
            victim = Some(entry);
            Some(hash.bits())
        };
        let foresee = |number| {
            self.core
                .store
                .prefetch_slot(Slot::from_number(number), Intent::Write)
        };
        if !evictor
            .policy
            .evict(&self.lane().policy, foresee, |number| {
                try_evict(Slot::from_number(number))
            })
        {
            // Its search is bounded, and may have met only entries in flight.
            std::hint::cold_path();
            (0..FULL_SEARCHES)
                .flat_map(|_| self.core.store.slots())
                .find_map(try_evict);
        }
        victim
    }

    /// Does an add's share of lowering the capacity. `set_capacity` cannot wait for the permits
    /// of adds in flight, so those adds make up for them.
    #[inline]
    pub(super) fn keep_to_limit(self) {
        if let Some(evictor) = self.evictor()
            && evictor.withheld() < self.core.built_capacity - evictor.limit()
        {
            std::hint::cold_path();
            aside(move || self.approach_limit(evictor));
        }
    }

    /// Withholds or restores some permits. `false` if there is nothing more that can be done.
    #[cold]
    fn approach_limit(self, evictor: &Evictor<K, V>) -> bool {
        // An `on_del` that adds would otherwise come back here, one level deeper for each victim.
        let outermost = self.lane().resizing.enter();
        let progress = self.then_report(|| {
            let _hush = self.hush();
            self.move_permits(evictor, outermost.is_some())
        });
        self.scope.tidy();
        progress
    }

    fn move_permits(self, evictor: &Evictor<K, V>, may_withhold: bool) -> bool {
        let mut progress = false;
        // Goes round again after withholding: the limit may have been raised meanwhile, by a call
        // that found nothing to restore.
        loop {
            let (withheld, target) = (
                evictor.withheld(),
                self.core.built_capacity - evictor.limit(),
            );
            let commit = |to: usize| {
                evictor
                    .withheld
                    .compare_exchange(withheld, to, SeqCst, SeqCst)
                    .is_ok()
            };
            if withheld > target {
                if commit(target) {
                    drop(self.scope.assume_permits(withheld - target));
                }
            } else if withheld < target
                && may_withhold
                && !progress
                && let Ok(mut permit) = self.find_permit(target - withheld, None)
            {
                progress = commit(withheld + permit.count());
                if progress {
                    permit.spend();
                }
            } else {
                return progress;
            }
        }
    }
}
