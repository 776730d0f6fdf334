//! Checks what the engine keeps beside a store at rest. Only the build in `checks/` has it.

use std::hash::{BuildHasher, Hash};

use super::{Bound, Core};

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    pub(crate) fn outline(&self) -> (usize, usize) {
        self.store.outline()
    }

    /// Panics if an invariant is broken.
    pub(crate) fn audit(&mut self, is_hashing_consistent: bool) {
        let (rehash, guard) = (self.rehash(), self.pin());
        let entries = guard.audit(is_hashing_consistent.then_some(rehash));
        let withheld = self.withheld();
        assert_eq!(
            guard.permits().in_use(|| 0),
            entries.len() + withheld,
            "permits drawn"
        );
        assert!(
            entries.len() <= self.capacity(),
            "more entries than the capacity"
        );
        if let Some(evicting) = self.bound.evicting() {
            // A write in flight that stored nothing may leave a permit for the next to withhold.
            assert!(withheld <= evicting.limit.target(), "room is withheld");
        }
        if let Some(weights) = self.bound.weights() {
            let sum = entries.iter().map(|&entry| u64::from(entry.weight())).sum();
            assert_eq!(weights.total(), sum, "weight");
        }
    }
}
