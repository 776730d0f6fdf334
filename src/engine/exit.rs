//! Removing entries, and the callbacks that mark an entry's arrival and departure.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Op;
use crate::raw::{Departure, Entry, Exit, KeyHash, Tier, View};
use crate::unwind::FirstPanic;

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
        drop(departure);
        self.count(exit.into(), entry.slot());
        self.release_weight(entry.id(), 0);
    }

    /// The exit callback for an entry that this thread ended. If `on_add` had not returned by
    /// then, it is left to the thread that is running that.
    #[inline(always)]
    pub(super) fn report_exit(self, entry: Entry<'g, K, V>, exit: Exit) {
        if self.core.hooks.hears_exits() && entry.was_heard() {
            self.core
                .hooks
                .report_exit(entry.key(), entry.value(), exit);
        }
    }

    /// Whether new entries must be marked as waiting for `on_add`.
    #[inline]
    pub(super) fn announces(self) -> bool {
        self.core.hooks.on_add.is_some()
    }

    /// Runs the callbacks for a write: the exit of what it `replaced`, then the `new` entry's
    /// `on_add`, then its exit if it has left already. Each runs even if an earlier one panics.
    #[inline(always)]
    pub(super) fn announce(
        self,
        new: Entry<'g, K, V>,
        replaced: Option<Entry<'g, K, V>>,
        panic: FirstPanic,
    ) {
        if self.announces() {
            self.announce_arrival(new, replaced, panic);
        } else if let Some(old) = replaced {
            self.report_exit(old, Exit::Replaced);
        } else {
            panic.resume();
        }
    }

    #[inline(never)]
    fn announce_arrival(
        self,
        new: Entry<'g, K, V>,
        replaced: Option<Entry<'g, K, V>>,
        mut panic: FirstPanic,
    ) {
        let hooks = &self.core.hooks;
        panic.catch(|| replaced.map(|old| self.report_exit(old, Exit::Replaced)));
        panic.catch(|| {
            hooks
                .on_add
                .as_ref()
                .map(|on_add| on_add(new.key(), new.value()))
        });
        if let Some(exit) = new.mark_heard() {
            panic.catch(|| hooks.report_exit(new.key(), new.value(), exit));
        }
        panic.resume();
    }
}
