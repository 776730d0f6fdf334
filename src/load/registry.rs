//! The calls in flight, by hash. No user code runs under these locks, which other keys need.

use super::call::{Call, SharedCall};
use crate::cold::cold_path;
use crate::engine::CacheCore;
use crate::raw::{KeyHash, OnceBox};
use crate::sync::blocking::{Mutex, lock};
use crate::watch::{SHARDS, WatchMap, Watches, shard_of};

/// A cache's calls in flight. It allocates at the first.
pub(crate) struct Loads<K, V>(OnceBox<[Mutex<Listings<K, V>>; SHARDS]>);

impl<K, V> Default for Loads<K, V> {
    fn default() -> Self {
        Self(OnceBox::default())
    }
}

impl<K, V> Loads<K, V> {
    #[inline]
    pub(super) fn shard(&self, hash: KeyHash) -> &Mutex<Listings<K, V>> {
        let empty = |_| {
            let (map, calls, spare) = Default::default();
            Mutex::new(Listings { map, calls, spare })
        };
        &self.0.get_or_init(|| std::array::from_fn(empty))[shard_of(hash)]
    }

    /// Whether a key with this hash has a load that no write has overtaken.
    pub(super) fn is_loading(&self, hash: KeyHash) -> bool {
        (lock(self.shard(hash)).map.find(hash)).any(|(_, is_marked)| !is_marked)
    }
}

/// How a caller treats a load of its key that a write has overtaken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    /// It starts a load beside it, as `fetch` does.
    Concurrent,
    /// It waits for another of its kind to end, as `get_or_load` does.
    Exclusive,
}

/// A call that has not ended, and so has a caller: this is never the last share in it.
struct Listing<K, V> {
    call: SharedCall<K, V>,
    mode: Mode,
    /// It may have an unfinished add, which every write has to find and abort.
    is_storing: bool,
}

pub(super) struct Listings<K, V> {
    pub(super) map: WatchMap,
    /// At the same places as their watches.
    calls: Vec<Option<Listing<K, V>>>,
    /// A call with no key and no company, which saves the next an allocation.
    pub(super) spare: Option<SharedCall<K, V>>,
}

impl<K, V> Listings<K, V> {
    /// A call that a caller might join, and whether it is overtaken. An overtaken one comes first,
    /// lest the caller take over another and load beside it.
    #[inline(always)]
    pub(super) fn candidate(
        &mut self,
        watches: &Watches,
        (hash, mode): (KeyHash, Mode),
        passed: &[SharedCall<K, V>],
    ) -> Option<(SharedCall<K, V>, bool)> {
        let (mut best, mut spent) = (None, None);
        for (place, mut is_marked) in self.map.find(hash) {
            cold_path();
            let listing = self.calls[place].as_ref().expect("a watch has a call");
            // Left unmarked, it could later replace what this caller loads.
            if listing.call.bulk_removals.get() != watches.bulk_removals() {
                self.map.mark(place);
                is_marked = true;
            }
            let is_passed = |call| SharedCall::ptr_eq(call, &listing.call);
            if is_marked && listing.mode == Mode::Concurrent {
                spent = spent.or((!listing.is_storing).then_some(place));
            } else if (!is_marked || mode == Mode::Exclusive) && !passed.iter().any(is_passed) {
                best = best.max(Some((is_marked, place)));
            }
        }
        // Otherwise a key that is often written while its loads hang would fill the shard.
        if let Some(place) = spent {
            self.unlist(watches, hash, place);
        }
        let (is_marked, place) = best?;
        Some((self.calls[place].as_ref()?.call.clone(), is_marked))
    }

    /// The map must not be full.
    #[inline(always)]
    pub(super) fn list(
        &mut self,
        watches: &Watches,
        (hash, mode): (KeyHash, Mode),
        call: &SharedCall<K, V>,
    ) {
        let (place, call, is_storing) = (self.map.insert(watches, hash), call.clone(), false);
        call.set_place(place);
        call.bulk_removals.set(watches.bulk_removals());
        self.calls[place] = Some(Listing {
            call,
            mode,
            is_storing,
        });
    }

    #[inline(always)]
    pub(super) fn unlist(&mut self, watches: &Watches, hash: KeyHash, place: usize) {
        if let Some(listing) = self.calls.get_mut(place).and_then(Option::take) {
            listing.call.set_place(usize::MAX);
            self.map.remove(watches, hash, place);
        }
    }

    /// Whether a write has come since the call was listed, or a bulk removal if it `is_add`. It stays
    /// listed from now until its end.
    #[inline]
    pub(super) fn is_overtaken(
        &mut self,
        watches: &Watches,
        call: &Call<K, V>,
        is_add: bool,
    ) -> bool {
        let Some(Some(listing)) = self.calls.get_mut(call.place()) else {
            return true;
        };
        listing.is_storing = true;
        self.map.is_marked(call.place())
            || (is_add && call.bulk_removals.get() != watches.bulk_removals())
    }

    #[cold]
    pub(super) fn resize<S>(shard: &Mutex<Self>, core: &CacheCore<K, V, S>, hash: KeyHash) {
        // Pinned outside the lock, since joining the store calls the allocator.
        core.pin().run_quietly(|guard| {
            let Self { map, calls, .. } = &mut *lock(shard);
            if map.is_full() || map.is_sparse() {
                let moves = map.resize(core.watches(), hash, guard.index());
                let mut old = std::mem::replace(calls, (0..map.places()).map(|_| None).collect());
                for (from, to) in moves {
                    calls[to] = old[from].take().inspect(|it| it.call.set_place(to));
                }
            }
        });
    }
}
