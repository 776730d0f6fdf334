//! Removing entries.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::count;
use super::{Bound, Core, Entry, Guard};
use crate::cold::{cold_path, out_of_line};
use crate::hooks::EXITS;
use crate::raw::{Credit, Exit, Fit, KeyHash, Permit, Tier};

/// How the caller of [`Core::end_if`] found the key.
pub(super) enum Judged<T> {
    Ended(T),
    Kept,
    Gone,
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    const CREDIT: Credit = if B::IS_BOUNDED {
        Credit::Shared
    } else {
        Credit::Counted
    };

    #[inline(always)]
    pub(crate) fn remove<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.overtake_load(guard, hash);
        let entry = self.find_to_write(guard, hash, key)?;
        if self.try_end(entry, Exit::Removed, Some(hash)) {
            return Some(entry);
        }
        out_of_line(move || {
            let mut entry = self.reload(entry)?;
            while !self.try_end_apart(entry, Exit::Removed) {
                entry = self.reload(entry)?;
            }
            Some(entry)
        })
    }

    pub(crate) fn remove_if<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        mut condition: impl FnMut(&K, &V) -> bool,
    ) -> Option<Entry<'g, K, V>> {
        let mut is_overtaken = self.bound.evicting().is_none();
        loop {
            let found = self.find_to_write(guard, hash, key);
            let remove = |entry| self.try_remove(entry, Some(hash)).then_some(entry);
            match found.map(|entry| self.end_if(entry, &mut condition, remove)) {
                Some(Judged::Ended(entry)) => return Some(entry),
                Some(Judged::Kept) => return None,
                _ if is_overtaken => return None,
                // What is being loaded cannot be judged. It may be stored just before this.
                _ => self.overtake_load(guard, hash),
            }
            is_overtaken = true;
        }
    }

    /// Has `end` remove the entry if `condition` holds, asking again about whatever replaces it.
    #[inline(always)]
    pub(super) fn end_if<'g, T>(
        &self,
        mut seen: Entry<'g, K, V>,
        mut condition: impl FnMut(&K, &V) -> bool,
        end: impl Fn(Entry<'g, K, V>) -> Option<T> + Copy,
    ) -> Judged<T> {
        while condition(seen.key(), seen.value()) {
            match self.while_same(seen, end) {
                Ok(ended) => return Judged::Ended(ended),
                Err(Some(replacement)) => seen = replacement,
                Err(None) => return Judged::Gone,
            }
        }
        Judged::Kept
    }

    /// Carries out [`Verdict::Remove`](crate::Verdict::Remove).
    pub(super) fn remove_judged(&self, seen: Entry<'_, K, V>) {
        seen.help(self.rehash());
        let _ = self.while_same(seen, |entry| self.try_remove(entry, None).then_some(()));
    }

    /// Removes an entry that user code has judged, unless it has changed or expired meanwhile.
    #[inline(always)]
    pub(super) fn try_remove(&self, entry: Entry<'_, K, V>, hash: Option<KeyHash>) -> bool {
        match hash {
            Some(hash) => self.overtake_load(entry.guard(), hash),
            // A load may have begun just before the entry was written.
            None if self.bound.evicting().is_some() => {
                self.overtake_load(entry.guard(), self.hash(entry.key()))
            }
            None => {}
        }
        !self.expiry.has_expired(entry) && self.try_end(entry, Exit::Removed, hash)
    }

    /// Ends the entry if it is still as it was seen. `hash` saves hashing its key again.
    #[inline(always)]
    pub(super) fn try_end(
        &self,
        entry: Entry<'_, K, V>,
        exit: Exit,
        hash: Option<KeyHash>,
    ) -> bool {
        let ended = entry.end(exit, Self::CREDIT, self.hash_if_spilled(entry, hash));
        if let Some(may_shrink) = ended {
            self.after_exit(entry, exit, may_shrink);
        }
        ended.is_some()
    }

    /// The same, as one function for the callers that are not hot.
    #[inline(never)]
    pub(super) fn try_end_apart(&self, entry: Entry<'_, K, V>, exit: Exit) -> bool {
        self.try_end(entry, exit, None)
    }

    /// Removes the entry, for a caller that sees to loads and to the shrinking itself.
    #[inline(always)]
    pub(super) fn try_remove_in_place(&self, entry: Entry<'_, K, V>) -> Option<()> {
        if self.expiry.has_expired(entry) {
            return None;
        }
        let hash = self.hash_if_spilled(entry, None);
        entry.end(Exit::Removed, Self::CREDIT, hash)?;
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
        let may_shrink = entry.end(exit, Credit::Kept, self.hash_if_spilled(entry, hash))?;
        let permit = entry.guard().permits().assume(1);
        self.after_exit(entry, exit, may_shrink);
        Some(permit)
    }

    #[inline(always)]
    fn hash_if_spilled(&self, entry: Entry<'_, K, V>, hash: Option<KeyHash>) -> Option<KeyHash> {
        hash.or_else(|| (entry.slot().tier() != Tier::Primary).then(|| self.hash(entry.key())))
    }

    #[inline(always)]
    fn after_exit(&self, entry: Entry<'_, K, V>, exit: Exit, may_shrink: bool) {
        let guard = entry.guard();
        self.release_weight(entry, 0);
        count(
            guard,
            #[inline(always)]
            |it| it.exit(exit, entry.slot().tier(), || self.weight_of(entry)),
        );
        if self.hooks.hears(EXITS) {
            cold_path();
            self.hooks.queue_exit(entry, exit);
            self.hooks.drained(guard, &guard.local().nesting).resume();
        }
        if may_shrink {
            guard.shrink(entry.slot().position(), Fit::Roomy, self.rehash());
        }
    }
}
