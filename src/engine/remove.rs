//! Removing entries.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::count_exit;
use super::{Bound, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::raw::{Credit, Exit, Fit, Item, KeyHash, Permit, Probe, Tier};
use crate::unwind::FirstPanic;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    const CREDIT: Credit = if B::IS_BOUNDED {
        Credit::Shared
    } else {
        Credit::Counted
    };

    #[inline(always)]
    pub(crate) fn remove<'g, Q: Equivalent<K> + ?Sized>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Item<'g, K, V>> {
        self.overtake_load(guard, hash);
        match guard.probe(hash, key, true) {
            Probe::Found(entry)
                if !self.expiry.has_expired(entry)
                    && self.try_end(entry, Exit::Removed, Some(hash)).is_some() =>
            {
                Some(entry.item())
            }
            Probe::Absent => None,
            _ => out_of_line(move || Some(self.remove_if(guard, hash, key, |_, _| true)?.item())),
        }
    }

    pub(crate) fn remove_if<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        condition: impl FnMut(&K, &V) -> bool,
    ) -> Option<Entry<'g, K, V>> {
        self.overtake_load(guard, hash);
        let found = self.find_to_write(guard, hash, key)?;
        self.end_if(found, condition, |entry| {
            self.try_end(entry, Exit::Removed, Some(hash))
        })
    }

    /// Has `end` remove the entry if `condition` holds, asking again about whatever replaces it.
    pub(super) fn end_if<'g, T>(
        &self,
        mut seen: Entry<'g, K, V>,
        mut condition: impl FnMut(&K, &V) -> bool,
        end: impl Fn(Entry<'g, K, V>) -> Option<T>,
    ) -> Option<T> {
        while condition(seen.key(), seen.value()) {
            match self.while_same(seen, &end) {
                Ok(ended) => return Some(ended),
                Err(replacement) => seen = replacement?,
            }
        }
        None
    }

    /// The key's live entry, for a thread that means to change it.
    #[inline]
    pub(super) fn find_to_write<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        guard.help(hash.bits(), &|key| self.hash(key));
        self.find(guard, hash, key)
    }

    /// Ends the entry if it is still as it was seen. `hash` saves hashing its key again.
    #[inline(always)]
    pub(super) fn try_end<'g>(
        &self,
        entry: Entry<'g, K, V>,
        exit: Exit,
        hash: Option<KeyHash>,
    ) -> Option<Entry<'g, K, V>> {
        let is_sparse = entry.end(exit, Self::CREDIT, self.hash_if_spilled(entry, hash))?;
        self.after_exit(entry, exit, is_sparse);
        Some(entry)
    }

    /// The same, for a caller that sees to the shrinking itself.
    pub(super) fn try_remove_in_place(&self, entry: Entry<'_, K, V>) -> Option<()> {
        entry.end(
            Exit::Removed,
            Self::CREDIT,
            self.hash_if_spilled(entry, None),
        )?;
        self.after_exit(entry, Exit::Removed, false);
        Some(())
    }

    /// Ends the entry and takes over its permit, which no other thread or callback can snatch.
    #[inline(always)]
    pub(super) fn try_take_over<'g>(
        &self,
        entry: Entry<'g, K, V>,
        exit: Exit,
        hash: Option<KeyHash>,
    ) -> Option<Permit<'g>> {
        let is_sparse = entry.end(exit, Credit::Kept, self.hash_if_spilled(entry, hash))?;
        let permit = entry.guard().assume_permits(1);
        self.after_exit(entry, exit, is_sparse);
        Some(permit)
    }

    #[inline]
    fn hash_if_spilled(&self, entry: Entry<'_, K, V>, hash: Option<KeyHash>) -> Option<KeyHash> {
        hash.or_else(|| (entry.place().tier() != Tier::Primary).then(|| self.hash(entry.key())))
    }

    #[inline(always)]
    fn after_exit(&self, entry: Entry<'_, K, V>, exit: Exit, is_sparse: bool) {
        if is_sparse || !self.is_silent || self.bound.weights().is_some() {
            out_of_line(move || self.report_exit(entry, exit, is_sparse));
        }
    }

    fn report_exit(&self, entry: Entry<'_, K, V>, exit: Exit, is_sparse: bool) {
        let (guard, mut panic) = (entry.guard(), FirstPanic::default());
        self.release_weight(entry, 0);
        count_exit(guard, exit, entry.place().tier(), || self.weight_of(entry));
        self.hooks.queue_exit(entry, exit);
        self.hooks.drain(guard, &guard.local().nesting, &mut panic);
        panic.resume();
        if is_sparse {
            guard.shrink(entry.place().position(), Fit::Roomy, &|key| self.hash(key));
        }
    }
}
