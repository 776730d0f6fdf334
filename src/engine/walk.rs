//! The operations that visit every entry.

use std::hash::{BuildHasher, Hash};

use super::remove::Judged;
use super::{Bound, CacheCore, Core, Entry, Guard, Refused, Unbounded};

use crate::raw::{Bookmark, Fit, Walk};

/// A walk that removes entries pins afresh after so many, which lets them be recycled on the way.
const ENTRIES_PER_PIN: usize = if crate::sync::TINY { 2 } else { 32 };

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[inline(always)]
    pub(crate) fn next_entry<'g>(
        &self,
        guard: &'g Guard<K, V>,
        walk: &mut Walk,
    ) -> Option<Entry<'g, K, V>> {
        loop {
            if let Some(entry) = self.unexpired(guard.next_entry(walk, self.rehash())?) {
                return Some(entry);
            }
        }
    }

    /// Takes a step of `extract_if`. The inner `None` is an entry that stays.
    pub(crate) fn extract_next<'g>(
        &self,
        guard: &'g Guard<K, V>,
        walk: &mut Walk,
        condition: impl FnMut(&K, &V) -> bool,
    ) -> Option<Option<Entry<'g, K, V>>> {
        if !walk.has_begun() {
            self.begin_bulk_removal();
        }
        let remove = |entry| self.try_remove(entry, None).then_some(entry);
        match self.end_if(self.next_entry(guard, walk)?, condition, remove) {
            Judged::Ended(entry) => Some(Some(entry)),
            Judged::Kept | Judged::Gone => Some(None),
        }
    }

    pub(crate) fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.remove_unless(keep, Walk::default(), Fit::Roomy);
    }

    pub(crate) fn clear(&self) {
        self.remove_unless(|_, _| false, Walk::with_repeats(), Fit::Tight);
    }

    fn remove_unless(&self, mut keep: impl FnMut(&K, &V) -> bool, mut walk: Walk, fit: Fit) {
        if self.store.pin_if_used().is_none() {
            return;
        }
        self.begin_bulk_removal();
        let (mut has_removed, mut last) = (false, None);
        'walk: loop {
            let guard = self.pin();
            for _ in 0..ENTRIES_PER_PIN {
                let Some(entry) = self.next_entry(&guard, &mut walk) else {
                    break 'walk;
                };
                let judged = self.end_if(
                    entry,
                    |key, value| !keep(key, value),
                    #[inline(always)]
                    |it| self.try_remove_in_place(it),
                );
                has_removed |= matches!(judged, Judged::Ended(()));
            }
            // A segment shrinks when the walk has left it, and not while it empties. That frees more
            // memory than the lists of free nodes take.
            if let Some(left) = std::mem::replace(&mut last, walk.position())
                && has_removed
                && last != Some(left)
            {
                guard.shrink(left, fit, self.rehash());
            }
        }
        if has_removed || fit == Fit::Tight {
            self.shrink(fit);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> CacheCore<K, V, S> {
    /// The claimed slots, from the most recently used to the least.
    pub(crate) fn slots_by_recency(&self) -> impl Iterator<Item = Bookmark> + use<K, V, S> {
        let mut ranked = self.pinned(|guard| {
            let slots = guard.slots().segments().flat_map(|segment| segment.slots());
            Vec::from_iter(slots.map(|it| (self.bound.policy.recency(it), Bookmark::new(it))))
        });
        ranked.sort_unstable_by_key(|&(recency, _)| recency);
        ranked.into_iter().rev().map(|(_, bookmark)| bookmark)
    }

    pub(crate) fn entry_at<'g>(
        &self,
        guard: &'g Guard<K, V>,
        slot: &Bookmark,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(guard.entry_at(slot.follow(guard.slots())?)?)
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher + Clone> Core<K, V, S, Unbounded> {
    /// A core with the same settings, and the same entries with the same deadlines.
    pub(crate) fn try_clone(&self) -> Result<Self, Refused> {
        let (hasher, expiry, hooks) =
            (self.hasher.clone(), self.expiry.clone(), self.hooks.clone());
        let copy = Self::assemble(
            self.store.options(),
            hasher,
            expiry,
            hooks,
            Unbounded,
            self.record_stats,
        );
        let mut walk = Walk::default();
        while let Some(guard) = self.store.pin_if_used()
            && let Some(entry) = self.next_entry(&guard, &mut walk)
        {
            let (hash, life) = (copy.hash(entry.key()), self.expiry.life_of(entry));
            let parts = (entry.key().clone(), entry.value().clone());
            copy.pinned(|guard| copy.insert(guard, hash, parts, life, &mut None).map(drop))?;
        }
        Ok(copy)
    }
}
