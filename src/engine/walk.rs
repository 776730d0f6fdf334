//! The operations that visit every entry.

use std::hash::{BuildHasher, Hash};

use super::remove::Judged;
use super::{Bound, CacheCore, Core, Entry, Guard, Refused, Unbounded};
use crate::raw::{Bookmark, Fit, Pace, Walk};

/// A walk that removes entries pins afresh after so many buckets, which lets them be recycled on the way.
const BUCKETS_PER_PIN: usize = if crate::sync::TINY { 2 } else { 4 };

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[inline(always)]
    pub(crate) fn next_entry<'g>(
        &self,
        guard: &'g Guard<K, V>,
        walk: &mut Walk,
    ) -> Option<Entry<'g, K, V>> {
        loop {
            let found = guard.next_entries(walk, Pace::Slot, self.rehash())?.next();
            if let Some(entry) = found.and_then(
                #[inline(always)]
                |it| self.unexpired(it),
            ) {
                return Some(entry);
            }
        }
    }

    /// A whole walk under one pin.
    #[inline]
    pub(crate) fn entries<'g>(
        &self,
        guard: &'g Guard<K, V>,
    ) -> impl Iterator<Item = Entry<'g, K, V>> {
        let (mut walk, mut entries) = (Walk::default(), None);
        std::iter::from_fn(
            #[inline(always)]
            move || loop {
                match entries.as_mut().and_then(Iterator::next) {
                    None => {
                        entries =
                            Some(guard.next_entries(&mut walk, Pace::Unhindered, self.rehash())?)
                    }
                    Some(entry) => {
                        if let Some(entry) = self.unexpired(entry) {
                            return Some(entry);
                        }
                    }
                }
            },
        )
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
        let (mut has_removed, mut last, mut pace) = (false, None, Pace::Bucket);
        'walk: loop {
            let guard = self.pin();
            for _ in 0..BUCKETS_PER_PIN {
                let Some(entries) = guard.next_entries(&mut walk, pace, self.rehash()) else {
                    break 'walk;
                };
                let mut removed = 0;
                for entry in entries {
                    let Some(entry) = self.unexpired(entry) else {
                        continue;
                    };
                    let judged = self.end_if(
                        entry,
                        |key, value| !keep(key, value),
                        #[inline(always)]
                        |it| self.try_remove_in_place(it),
                    );
                    removed += usize::from(matches!(judged, Judged::Ended(())));
                }
                has_removed |= removed > 0;
                pace = if removed > 1 {
                    Pace::Bucket
                } else {
                    Pace::Unhindered
                };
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
            let slots = guard.index().segments().flat_map(|segment| segment.slots());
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
        self.unexpired(guard.entry_at(slot.follow(guard.index())?)?)
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher + Clone> Core<K, V, S, Unbounded> {
    /// A core with the same settings, and the same entries with the same deadlines.
    pub(crate) fn try_clone(&self) -> Result<Self, Refused> {
        let (options, hasher) = (self.store.options(), self.hasher.clone());
        let (expiry, hooks) = (self.expiry.clone(), self.hooks.clone());
        let copy = Self::assemble(options, hasher, expiry, hooks, Unbounded, self.record_stats);
        let mut walk = Walk::default();
        while let Some(guard) = self.store.pin_if_used()
            && let Some(entry) = self.next_entry(&guard, &mut walk)
        {
            let (hash, life) = (copy.hash(entry.key()), self.expiry.copy_of(entry));
            let parts = (entry.key().clone(), entry.value().clone());
            copy.pinned(|guard| copy.insert(guard, hash, parts, life, &mut None).map(drop))?;
        }
        Ok(copy)
    }
}
