//! Removing entries.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Op;
use crate::raw::{Departure, Entry, Exit, KeyHash, Tier, View};

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline(never)]
    pub(crate) fn remove_if<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
        condemn: impl FnMut(&K, &V) -> bool,
    ) -> Option<View<'g, K, V>> {
        self.scope.tidy();
        self.remove_condemned(self.find(hash, key)?, Some(hash), condemn)
            .map(Entry::view)
    }

    /// Removes the entry if `condemn` says so, asking again about whatever replaces it first.
    pub(super) fn remove_condemned(
        self,
        mut seen: Entry<'g, K, V>,
        hash: Option<KeyHash>,
        mut condemn: impl FnMut(&K, &V) -> bool,
    ) -> Option<Entry<'g, K, V>> {
        while condemn(seen.key(), seen.value()) {
            match self.while_same(seen, |entry| self.try_end(entry, Exit::Removed, hash)) {
                Ok(removed) => return Some(removed),
                Err(replacement) => seen = replacement?,
            }
        }
        None
    }

    /// Ends the entry if it is still as it was seen. `hash` saves hashing its key again.
    #[inline(always)]
    pub(super) fn try_end(
        self,
        entry: Entry<'g, K, V>,
        exit: Exit,
        hash: Option<KeyHash>,
    ) -> Option<Entry<'g, K, V>> {
        let spilled = || self.core.store.geometry().tier(entry.slot()) != Tier::Primary;
        let hash = hash.or_else(|| spilled().then(|| self.core.hash(entry.key())));
        self.see_off(entry.end(exit, hash)?, exit);
        self.report_exit(entry, exit);
        Some(entry)
    }

    /// Gives back all that an ended entry held. Runs no user code.
    #[inline(always)]
    pub(super) fn see_off(self, departure: Departure<'g, K, V>, exit: Exit) {
        let entry = departure.entry();
        self.vacate(entry.slot());
        departure.finish();
        self.count(exit.into(), entry.slot());
        self.release_weight(entry.id(), 0);
    }
}
