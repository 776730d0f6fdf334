//! The operations that visit every entry.

use std::hash::{BuildHasher, Hash};

use super::{Bound, CacheCore, Core, Entry, Guard, Unbounded};
use crate::error::Full;
use crate::raw::{Bookmark, Fit, Walk};

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    pub(crate) fn next_entry<'g>(
        &self,
        guard: &'g Guard<K, V>,
        walk: &mut Walk,
    ) -> Option<Entry<'g, K, V>> {
        std::iter::from_fn(|| guard.next_entry(walk, &|key| self.hash(key)))
            .find_map(|it| self.unexpired(it))
    }

    pub(crate) fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.remove_unless(keep, Walk::default(), Fit::Roomy);
    }

    pub(crate) fn clear(&self) {
        self.remove_unless(|_, _| false, Walk::with_repeats(), Fit::Tight);
    }

    fn remove_unless(&self, mut keep: impl FnMut(&K, &V) -> bool, mut walk: Walk, fit: Fit) {
        let Some(bytes_before) = self.bytes_if_used() else {
            return;
        };
        self.overtake_all_loads();
        let (mut has_removed, mut last) = (false, None);
        // One pin for each entry lets the removed ones be recycled on the way.
        while let guard = self.pin()
            && let Some(entry) = self.next_entry(&guard, &mut walk)
        {
            // A segment shrinks when the walk has left it, and not while it empties. That frees more
            // memory than the lists of free nodes take.
            if let Some(left) = std::mem::replace(&mut last, walk.position())
                && has_removed
                && last != Some(left)
            {
                guard.shrink(left, fit, &|key| self.hash(key));
            }
            let end = |entry| self.try_remove_in_place(entry);
            has_removed |= self
                .end_if(entry, |key, value| !keep(key, value), end)
                .is_some();
        }

        if has_removed || fit == Fit::Tight {
            self.shrink_from(bytes_before, fit);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> CacheCore<K, V, S> {
    /// The claimed slots, from the most recently used to the least.
    pub(crate) fn slots_by_recency(&self) -> impl Iterator<Item = Bookmark> + use<K, V, S> {
        let mut ranked = self.pinned(|guard| {
            let places = guard
                .slots()
                .segments()
                .flat_map(|segment| segment.places());
            Vec::from_iter(places.map(|it| (self.bound.policy.recency(it), Bookmark::new(it))))
        });
        ranked.sort_unstable_by_key(|&(recency, _)| recency);
        ranked.into_iter().rev().map(|(_, bookmark)| bookmark)
    }

    pub(crate) fn entry_at<'g>(
        &self,
        guard: &'g Guard<K, V>,
        slot: &Bookmark,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(guard.entry_at_bookmark(slot)?)
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher + Clone> Core<K, V, S, Unbounded> {
    /// A core with the same settings, and the same entries with the same deadlines.
    pub(crate) fn try_clone(&self) -> Result<Self, Full<K, V>> {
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
            copy.pinned(|guard| {
                copy.finish_insert(copy.begin_write(guard, hash, parts, life)?)
                    .map(drop)
            })?;
        }
        Ok(copy)
    }
}
