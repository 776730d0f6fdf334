//! What only a cache does: evicting the policy's victims, and changing its capacity.

use std::hash::{BuildHasher, Hash};

use super::weight::Scale;
use super::{Core, Op};
use crate::eviction::Policy;
use crate::load::Loads;
use crate::raw::{Entry, Exit, KeyHash, Permit, Slot};
use crate::sync::{AtomicUsize, Ordering::SeqCst};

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
        evictor
            .limit
            .store(capacity.min(self.built_capacity), SeqCst);
        // One pin for each step lets the victims be recycled on the way.
        while self.op::<true>(self.pin().scope()).approach_limit(evictor) {}
    }

    /// Keeps a load of the key that is under way from storing its result.
    #[inline]
    pub(crate) fn overtake_load<const EVICTS: bool>(&self, hash: KeyHash) {
        if EVICTS
            && self
                .evictor()
                .is_some_and(|evictor| evictor.loads.overtake(hash))
        {
            std::hint::cold_path();
            self.pin().scope().abort_tentative(hash);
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
            if self.remove_some_expired() != Some(true) {
                return self.evict(None);
            }
        }
        None
    }

    /// Evicts any entry but the one in `spare`.
    pub(super) fn evict(self, spare: Option<Slot>) -> Option<Entry<'g, K, V>> {
        let victim = self.end_victim(spare, false)?;
        self.report_exit(victim, Exit::Evicted);
        Some(victim)
    }

    /// Evicts an entry and takes over its permit, which no other thread can snatch in between.
    #[inline]
    pub(super) fn evict_for_permit(self) -> Option<Permit<'g>> {
        let victim = self.end_victim(None, true)?;
        let permit = self.scope.assume_permits(1);
        self.report_exit(victim, Exit::Evicted);
        Some(permit)
    }

    /// Evicts the least recently used entry in `slots`. `false` if they hold none.
    pub(super) fn evict_among(self, slots: impl Iterator<Item = Slot>) -> bool {
        let recency = |entry: &Entry<'g, K, V>| {
            self.evictor()
                .map(|evictor| evictor.policy.recency(entry.slot().number()))
        };
        let victim = slots
            .filter_map(|slot| self.scope.entry_at(slot))
            .min_by_key(recency);
        // A failure means that another thread has made progress, and the caller looks again.
        victim
            .map(|victim| self.try_end(victim, Exit::Evicted, None))
            .is_some()
    }

    /// Ends the policy's victim, whose exit callback is then the caller's to run.
    #[inline]
    fn end_victim(self, spare: Option<Slot>, keep_permit: bool) -> Option<Entry<'g, K, V>> {
        let evictor = self.evictor()?;
        if evictor.limit() == 0 && self.core.store.permits_in_use() <= evictor.withheld() {
            return None;
        }
        let mut victim = None;
        let mut try_evict = |slot: Slot| {
            let mut entry = self.scope.entry_at(slot).filter(|_| Some(slot) != spare)?;
            let hash = self.core.hash(entry.key());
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
        if !evictor.policy.evict(&self.lane().policy, |number| {
            try_evict(Slot::from_number(number))
        }) {
            // Its search is bounded, and may have met only entries in flight.
            std::hint::cold_path();
            self.core.store.slots().find_map(try_evict);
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
            self.approach_limit(evictor);
        }
    }

    /// Withholds or restores some permits. `false` if there is nothing more that can be done.
    #[cold]
    fn approach_limit(self, evictor: &Evictor<K, V>) -> bool {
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
            if withheld == target {
                return false;
            } else if withheld > target {
                if commit(target) {
                    drop(self.scope.assume_permits(withheld - target));
                }
                continue;
            }
            // An `on_del` that adds would otherwise come back here, one level deeper for each victim.
            let Some(_resizing) = self.lane().resizing.enter() else {
                return false;
            };
            let Ok(mut permit) = self.find_permit(target - withheld, || false) else {
                return false;
            };
            if commit(withheld + permit.count()) {
                permit.spend();
                self.scope.tidy();
                // The limit may have been raised meanwhile, by a call that found nothing to restore.
                if evictor.withheld() <= self.core.built_capacity - evictor.limit() {
                    return true;
                }
            }
        }
    }
}
