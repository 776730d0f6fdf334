//! What de-duplicated loading needs of the engine, and how writes overtake a load.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::{Total, add_to};
use super::write::{Postponed, Rule};
use super::{Bound, CacheCore, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::expiry::{Life, Ttl};
use crate::raw::{Exit, KeyHash, Upcoming};
use crate::sync::Raised;
use crate::watch::Watches;

/// A load that is storing its value.
pub(crate) trait Load {
    /// Whether a write has made the value out of date.
    fn is_overtaken(&self) -> bool;

    /// Called once the entry is visible or given up, before any callback. It may be called again.
    fn finish(&self);
}

/// A load, and the callbacks that are held back until it has finished, since one might wait for it.
struct Finishing<'g> {
    load: &'g dyn Load,
    held_back: std::cell::Cell<Option<Raised<'g>>>,
}

impl Load for Finishing<'_> {
    fn is_overtaken(&self) -> bool {
        self.load.is_overtaken()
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
        if self
            .bound
            .evicting()
            .is_some_and(|it| it.watches.overtake(hash, guard))
        {
            guard.abort_adds(hash);
        }
    }

    pub(super) fn overtake_all_loads(&self) {
        if let Some(evicting) = self.bound.evicting() {
            self.pinned(|guard| {
                evicting
                    .watches
                    .overtake_all(guard, |hash| guard.abort_adds(hash))
            });
        }
    }
}

impl<K, V, S> CacheCore<K, V, S> {
    pub(crate) fn watches(&self) -> &Watches {
        &self.bound.watches
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> CacheCore<K, V, S> {
    /// A counted get. A value that is due for a refresh is the error, unless it `will_do`.
    #[inline]
    pub(crate) fn get_for_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        will_do: impl FnOnce() -> bool,
    ) -> Result<V, Option<V>> {
        if self.expiry.fields() == 0 {
            return self
                .pin_for(Upcoming::Read(hash))
                .run(|guard| Some(self.get(guard, hash, key)?.value().clone()))
                .ok_or(None);
        }
        out_of_line(move || {
            let found = self.pinned(|guard| {
                let entry = self.get_judged(guard, hash, key, self.hooks.on_get.as_deref())?;
                Some((self.expiry.is_due_for_refresh(entry), entry.value().clone()))
            });
            match found.ok_or(None)? {
                (true, old) if !will_do() => Err(Some(old)),
                (_, value) => Ok(value),
            }
        })
    }

    /// Not a use, and not counted.
    pub(crate) fn peek_for_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<V> {
        self.pinned(|guard| Some(self.find(guard, hash, key)?.value().clone()))
    }

    /// Whether the key has an entry that needs no load. Runs no callback, and so leaves an expired
    /// one in place.
    pub(crate) fn holds_fresh<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) -> bool {
        let is_stale = |entry: Entry<'_, K, V>| {
            self.expiry.has_expired(entry) || self.expiry.is_due_for_refresh(entry)
        };
        self.pinned(|guard| guard.find(hash, key).is_some_and(|entry| !is_stale(entry)))
    }

    /// Adds a loaded entry, or replaces one that is due for a refresh, unless the load is overtaken.
    pub(crate) fn store_loaded(&self, hash: KeyHash, key: K, value: V, ttl: Ttl, load: &dyn Load) {
        let guard = &self.pin();
        {
            let mut postponed = Postponed::new(guard);
            let held_back = postponed.hold_back(&self.hooks).into();
            let load = Finishing { load, held_back };
            // The caller has its own copy of the value, so a refusal loses nothing.
            if let Ok(mut write) = self.begin_write(guard, hash, (key, value), Life::New(ttl)) {
                loop {
                    let found = self.find_to_write(guard, hash, write.draft.key());
                    // A write that overtakes it from here on replaces or removes what was found.
                    let is_done = load.is_overtaken()
                        || match found {
                            Some(old) if !self.expiry.is_due_for_refresh(old) => true,
                            Some(old) => self
                                .try_replace(&mut write, old, Rule::Load(&load))
                                .is_some(),
                            None => {
                                !matches!(self.try_add(&mut write, Rule::Load(&load)), Ok(None))
                            }
                        };
                    if is_done {
                        break;
                    }
                }
                write.permit = None;
                load.finish();
            }
        }
        self.sweep_if_due(guard);
    }

    /// Removes an entry that was due for a refresh, which has found that the source no longer has it.
    pub(crate) fn remove_if_due<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) {
        let guard = &self.pin();
        while let Some(entry) = self.find_to_write(guard, hash, key)
            && self.expiry.is_due_for_refresh(entry)
            && self.try_end(entry, Exit::Removed, Some(hash)).is_none()
        {}
    }

    pub(crate) fn count_load(&self, has_failed: bool) {
        if self.record_stats {
            self.pinned(|guard| {
                add_to(guard, Total::Loads, 1);
                add_to(guard, Total::LoadFailures, has_failed.into());
            });
        }
    }
}
