//! What de-duplicated loading needs of the engine, and how writes overtake a load.
//!
//! A thread that leads a load pins quietly, since a value's destructor might wait for that load.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::{Total, count};
use super::room::Room;
use super::write::Rule;
use super::{Bound, CacheCore, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::expiry::{Life, Ttl};
use crate::raw::{Exit, KeyHash, Upcoming};
use crate::sync::Raised;
use crate::watch::Watches;

/// A load that is storing its value.
pub(crate) trait Load {
    /// Whether the value is too old to be added, or else to replace the key's entry.
    fn is_overtaken(&self, is_add: bool) -> bool;

    /// Called once the entry is visible or given up, before any callback. It may be called again.
    fn finish(&self);
}

/// A load, and the callbacks that are held back until it has finished, since one might wait for it.
struct Finishing<'g> {
    load: &'g dyn Load,
    held_back: std::cell::Cell<Option<Raised<'g>>>,
}

impl Load for Finishing<'_> {
    fn is_overtaken(&self, is_add: bool) -> bool {
        self.load.is_overtaken(is_add)
    }

    fn finish(&self) {
        self.held_back.take();
        self.load.finish();
    }
}

impl Drop for Finishing<'_> {
    fn drop(&mut self) {
        self.finish();
    }
}

impl<K, V, S, B: Bound<K, V>> Core<K, V, S, B> {
    /// Keeps a load of the key that is under way from storing its result.
    #[inline]
    pub(super) fn overtake_load(&self, guard: &Guard<K, V>, hash: KeyHash) {
        if let Some(evicting) = self.bound.evicting()
            && evicting.watches.overtake(hash, guard.index())
        {
            guard.abort_adds(hash);
        }
    }

    /// Whether a published add must be abandoned. Any but a load's goes ahead, and marks the loads
    /// that began since its write looked for them: one could outlive a bulk removal to replace it.
    pub(super) fn veto(&self, guard: &Guard<K, V>, hash: KeyHash, rule: Rule<'_>) -> bool {
        if let Rule::Load(load) = rule {
            return load.is_overtaken(true);
        }
        if let Some(evicting) = self.bound.evicting() {
            evicting.watches.overtake(hash, guard.index());
        }
        false
    }

    /// Keeps each load that is under way from adding a key that the caller's walk might not judge.
    pub(super) fn begin_bulk_removal(&self) {
        if let Some(evicting) = self.bound.evicting() {
            let guard = self.pin();
            (evicting.watches).begin_bulk_removal(guard.index(), |hash| guard.abort_adds(hash));
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Overtakes any load of a key that was absent. Gives the entry, if it has been stored since.
    #[inline(always)]
    pub(super) fn overtake_absent<'g>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Option<Entry<'g, K, V>> {
        self.bound.evicting()?;
        self.overtake_load(guard, hash);
        self.find_to_write(guard, hash, key)
    }
}

impl<K, V, S> CacheCore<K, V, S> {
    pub(crate) fn watches(&self) -> &Watches {
        &self.bound.watches
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> CacheCore<K, V, S> {
    /// A counted get. The error says whether there is a value that is due for a refresh, which is a
    /// miss unless it `will_do`.
    #[inline(always)]
    pub(crate) fn get_for_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        will_do: impl FnOnce() -> bool,
    ) -> Result<V, bool> {
        let found = self.pin_for(Upcoming::Read(hash)).run(
            #[inline(always)]
            |guard| {
                let entry = self.get(guard, hash, key)?;
                Some((self.expiry.is_due_for_refresh(entry), entry.value().clone()))
            },
        );
        match found.ok_or(false)? {
            (true, _) if !out_of_line(will_do) => Err(true),
            (_, value) => Ok(value),
        }
    }

    /// Not a use, and not counted.
    pub(crate) fn peek_for_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<V> {
        self.pinned(|guard| Some(self.find(guard, hash, key)?.value().clone()))
    }

    /// `None` if the key has an entry that needs no load. Otherwise it gives what stands for the
    /// default TTL in that load. Runs no callback, and so leaves an expired entry in place.
    pub(crate) fn lifetime_to_load(&self, hash: KeyHash, key: &K) -> Option<Ttl> {
        self.pin_for(Upcoming::Any)
            .run_quietly(|guard| match guard.find(hash, key) {
                Some(old) if !self.expiry.has_expired(old) => {
                    (self.expiry.is_due_for_refresh(old)).then(|| self.expiry.lifetime_of(old))
                }
                _ => Some(Ttl::Default),
            })
    }

    /// Adds a loaded entry, or replaces one that is due for a refresh, unless the load is overtaken.
    /// `inherited` is from [`lifetime_to_load`](Self::lifetime_to_load), in case that one has expired.
    pub(crate) fn store_loaded(
        &self,
        hash: KeyHash,
        key: K,
        value: V,
        (ttl, inherited): (Ttl, Ttl),
        load: &dyn Load,
    ) {
        let (guard, refused) = (&self.pin_for(Upcoming::Any), &mut None);
        // The caller has its own copy of the value, so a refusal loses nothing.
        let draft = Self::draft(guard, &mut Some((key, value)), refused);
        {
            let mut room = Room::new(guard);
            let held_back = room.hold_back(&self.hooks).into();
            let load = Finishing { load, held_back };
            let Ok(mut draft) = draft else { return };
            let mut write = self.write_of(&draft, hash, Life::New(ttl), Rule::Load(&load));
            let inherits = matches!(write.life, Life::New(Ttl::Default));
            let mut found = self.find_to_write(guard, hash, draft.key());
            // A write that overtakes it after the search replaces or removes what was found.
            while found.is_none_or(|old| self.expiry.is_due_for_refresh(old))
                && !load.is_overtaken(found.is_none())
            {
                if inherits {
                    let ttl = found.map_or(inherited, |old| self.expiry.lifetime_of(old));
                    write.life = Life::New(ttl);
                }
                let tried = self.try_again(&mut draft, &mut room, write, found);
                let Ok(None) = self.conclude(&mut draft, &mut room, write, tried, refused) else {
                    break;
                };
                found = self.find_again(&draft, &mut room, hash);
            }
            room.release_permit();
            load.finish();
        }
        self.sweep_if_due(guard);
    }

    /// Removes an entry that was due for a refresh, which has found that the source no longer has it.
    pub(crate) fn remove_if_due<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) {
        let guard = &self.pin();
        while let Some(entry) = self.find_to_write(guard, hash, key)
            && self.expiry.is_due_for_refresh(entry)
            && !self.try_end_apart(entry, Exit::Removed)
        {}
    }

    pub(crate) fn count_load(&self, has_failed: bool) {
        if self.record_stats {
            self.pin().run_quietly(|guard| {
                count(guard, |it| {
                    it.add(Total::Loads, 1);
                    it.add(Total::LoadFailures, has_failed.into());
                });
            });
        }
    }
}
