//! Checks what the engine keeps beside a store at rest. Only the build in `checks/` has it.

use std::hash::{BuildHasher, Hash};

use super::{Core, Evictor};
use crate::checks::Hashing;
use crate::raw::{Entry, KeyHash, Moment};

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Panics if an invariant is broken.
    pub(crate) fn audit(&mut self, hashing: Hashing) {
        let hash = |key: &K| KeyHash::new(self.hasher.hash_one(key));
        let consistent = hashing == Hashing::Consistent;
        let slots = self.store.audit(consistent.then_some(hash));
        let guard = self.pin();
        let entry_at = |slot| guard.scope().entry_at(slot).expect("it was just seen live");
        let entries: Vec<_> = slots.into_iter().map(entry_at).collect();

        let withheld = self.evictor().map_or(0, Evictor::withheld);
        let drawn = self.store.permits_in_use();
        assert_eq!(drawn, entries.len() + withheld, "permits drawn");
        assert!(drawn <= self.built_capacity, "{drawn} permits are too many");
        for entry in entries.iter().filter(|e| e.deadline() != Moment::NEVER) {
            let group = entry.slot().group();
            let hinted = self.deadlines.next_at_most(entry.deadline().bits(), group);
            assert_eq!(hinted, Some(group), "the hint for {:?}", entry.slot());
        }
        if let Some(evictor) = self.evictor() {
            self.audit_eviction(evictor, &entries);
        }
    }

    fn audit_eviction(&self, evictor: &Evictor<K, V>, entries: &[Entry<'_, K, V>]) {
        let (limit, withheld) = (evictor.limit(), evictor.withheld());
        assert!(entries.len() <= limit, "more entries than {limit}");
        // A write in flight that stored nothing may leave a permit for the next to withhold.
        assert!(withheld <= self.built_capacity - limit, "room is withheld");

        let slots = 0..self.store.geometry().slots();
        let ranked: Vec<_> = slots.filter(|&slot| evictor.policy.audit(slot)).collect();
        let filled: Vec<_> = entries.iter().map(|entry| entry.slot().number()).collect();
        assert_eq!(ranked, filled, "ranked slots and filled slots");

        if let Some(scale) = &evictor.scale {
            let weight = |entry: &Entry<'_, K, V>| u64::from(scale.weight_of(entry.id()));
            assert_eq!(scale.total(), entries.iter().map(weight).sum(), "weight");
        }
    }
}
