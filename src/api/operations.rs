//! The methods that `Map`, `Table`, `Cache` and their pinned views share, written once.
//!
//! They are macros and not a trait or a generic type so that users import nothing, and read plain
//! signatures in the documentation and in compiler errors.

/// The single-key operations.
///
/// The type supplies `core`, and `run` and `try_lend`, which work under a new pin or the view's.
/// - `entry`: what `try_lend` gives.
/// - `written`: a macro that, given a type, names the result of a write, and given
///   `with refused => result`, converts the engine's to it.
macro_rules! keyed_operations {
    (bound: $bound:ty, entry: $entry:ty, written: $written:ident) => {
        /// Stores the entry only if the key is absent, and says whether it did.
        ///
        /// Of racing adds of one key exactly one wins. Meeting a live entry counts as a use of it:
        /// `on_hit` runs and `reset_ttl` applies.
        #[doc = $written!(errors)]
        #[inline]
        #[doc(alias = "try_insert", alias = "or_insert")]
        pub fn add(&self, key: K, value: V) -> $written!(bool) {
            self.add_judged(key, value, $crate::Ttl::Default, &self.core.hooks().on_hit)
        }

        /// [`add`](Self::add), with a lifetime of its own.
        #[doc = $written!(errors)]
        #[inline]
        pub fn add_with_ttl(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>) -> $written!(bool) {
            self.add_judged(key, value, ttl.into(), &self.core.hooks().on_hit)
        }

        /// [`add_with_ttl`](Self::add_with_ttl), with `on_hit` standing in for the table-wide
        /// callback in this call.
        #[doc = $written!(errors)]
        #[inline]
        pub fn add_or(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>, on_hit: impl FnOnce(&K, &V) -> $crate::Verdict) -> $written!(bool) {
            self.add_judged(key, value, ttl.into(), $crate::hooks::Given(on_hit))
        }

        #[inline(always)]
        fn add_judged(&self, key: K, value: V, ttl: $crate::Ttl, on_hit: impl $crate::hooks::Judge<K, V>) -> $written!(bool) {
            let (hash, refused) = (self.core.hash(&key), &mut None);
            $written!(with refused => self.run(Upcoming::Write(hash), #[inline(always)] |core, guard| core.add(guard, hash, (key, value), ttl, on_hit, refused).map(|(stored, _)| stored)))
        }

        /// Stores the entry, replacing any that the key has.
        ///
        /// The key is never absent in between, and the new entry has its own deadline. Replacing
        /// needs no free room.
        #[doc = $written!(errors)]
        #[inline]
        pub fn insert(&self, key: K, value: V) -> $written!(()) {
            self.insert_for(key, value, $crate::Ttl::Default)
        }

        /// [`insert`](Self::insert), with a lifetime of its own.
        #[doc = $written!(errors)]
        #[inline]
        #[doc(alias = "expire_after")]
        pub fn insert_with_ttl(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>) -> $written!(()) {
            self.insert_for(key, value, ttl.into())
        }

        #[inline(always)]
        fn insert_for(&self, key: K, value: V, ttl: $crate::Ttl) -> $written!(()) {
            let (hash, life, refused) = (self.core.hash(&key), $crate::expiry::Life::New(ttl), &mut None);
            $written!(with refused => self.run(Upcoming::Write(hash), #[inline(always)] |core, guard| core.insert(guard, hash, (key, value), life, refused).map(drop)))
        }

        /// [`insert`](Self::insert), returning the entry that it replaced.
        #[doc = $written!(errors)]
        #[inline]
        pub fn swap(&self, key: K, value: V) -> $written!(Option<$entry>) {
            let (hash, life, refused) = (self.core.hash(&key), $crate::expiry::Life::New($crate::Ttl::Default), &mut None);
            let old = self.try_lend(Upcoming::Write(hash), #[inline(always)] |core, guard| core.insert(guard, hash, (key, value), life, refused).map_err(Some)?.ok_or(None));
            $written!(with refused => old.map(Some).or_else(|full: Option<$crate::engine::Refused>| full.map_or(Ok(None), Err)))
        }

        /// The key's entry.
        ///
        /// This counts as a use: `on_get` runs, `reset_ttl` applies, and a cache ranks the entry
        /// higher. The key may be any borrowed form, such as `&str` for a `String`.
        #[inline]
        pub fn get<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let hash = self.core.hash(key);
            self.lend(Upcoming::Read(hash), #[inline(always)] |core, guard| Some(core.get(guard, hash, key)?.item()))
        }

        /// [`get`](Self::get), returning a clone of the value, which can be kept for any time.
        #[inline]
        pub fn get_cloned<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
        where
            V: Clone,
        {
            let hash = self.core.hash(key);
            self.run(Upcoming::Read(hash), #[inline(always)] |core, guard| Some(core.get(guard, hash, key)?.value().clone()))
        }

        /// [`get`](Self::get), with `on_get` standing in for the table-wide callback in this call.
        /// Says whether there was an entry.
        #[inline]
        pub fn get_and<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, on_get: impl FnOnce(&K, &V) -> $crate::Verdict) -> bool {
            let hash = self.core.hash(key);
            self.run(Upcoming::Read(hash), #[inline(always)] |core, guard| core.get_judged(guard, hash, key, $crate::hooks::Given(on_get)).is_some())
        }

        /// [`get`](Self::get) for each key in order, giving `visit` the key's position and value.
        ///
        /// The memory fetches of up to 32 keys overlap, which on a large table is much faster than
        /// a loop. It is not a snapshot: each get takes effect on its own.
        pub fn get_many<'q, Q: Hash + $crate::Equivalent<K> + ?Sized + 'q>(&self, keys: impl IntoIterator<Item = &'q Q>, visit: impl FnMut(usize, Option<&V>)) {
            self.core.get_many(keys.into_iter(), visit);
        }

        /// The key's entry, without using it: no `on_get`, no reset and no change of rank.
        #[inline]
        pub fn peek<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let hash = self.core.hash(key);
            self.lend(Upcoming::Read(hash), #[inline(always)] |core, guard| Some(core.find(guard, hash, key)?.item()))
        }

        /// Whether the key has a live entry. Like [`peek`](Self::peek), this is not a use.
        #[inline]
        pub fn contains_key<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
            self.peek(key).is_some()
        }

        /// Removes the key's entry and returns it. Of racing removes exactly one gets it.
        #[inline]
        #[doc(alias = "invalidate")]
        pub fn remove<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let hash = self.core.hash(key);
            self.lend(Upcoming::Write(hash), #[inline(always)] |core, guard| Some(core.remove(guard, hash, key)?.item()))
        }

        /// Removes the key's entry if `condition` holds for it, and returns what it removed.
        ///
        /// If the entry is replaced meanwhile, `condition` runs again on the new one. A change to an
        /// atomic or a lock inside the value is no replacement, and can be lost.
        pub fn remove_if<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, condition: impl FnMut(&K, &V) -> bool) -> Option<$entry> {
            let hash = self.core.hash(key);
            self.lend(Upcoming::Write(hash), #[inline(always)] |core, guard| Some(core.remove_if(guard, hash, key, condition)?.item()))
        }

        /// Atomically replaces the key's value with one computed from it, keeping the deadline.
        /// Returns the new entry, or `None` if the key is absent.
        ///
        /// If another write gets in first, `compute` runs again. The key cannot be moved, so the
        /// entry takes two nodes from then on; [`upsert`](Self::upsert) brings a key and needs one.
        #[doc(alias = "and_modify")]
        #[inline]
        pub fn update<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, compute: impl FnMut(&V) -> V) -> Option<$entry> {
            let hash = self.core.hash(key);
            self.lend(Upcoming::Write(hash), #[inline(always)] |core, guard| core.update(guard, hash, key, compute))
        }

        /// [`update`](Self::update), or if the key is absent, adds `compute(None)` with the default
        /// TTL. Returns the new entry.
        #[doc = $written!(errors)]
        #[doc(alias = "update_or_insert", alias = "and_upsert_with")]
        #[inline]
        pub fn upsert(&self, key: K, mut compute: impl FnMut(Option<&V>) -> V) -> $written!($entry) {
            let (hash, refused) = (self.core.hash(&key), &mut None);
            $written!(with refused => self.try_lend(Upcoming::Write(hash), #[inline(always)] |core, guard| {
                let outcome = core.compute(guard, hash, key, move |old| $crate::Change::Amend(compute(old)), refused);
                outcome.map(|[_, after]| after.expect("a value was given"))
            }))
        }

        /// Decides, in one atomic step, whether to keep, change or remove the key's entry.
        ///
        /// `decide` is shown the value, or `None` if the key is absent. If another write gets in
        /// first, it runs again, so act on the result and not inside it.
        /// [`Change::Keep`](crate::Change::Keep) is not a use.
        ///
        /// ```
        /// use std::sync::mpsc::{Sender, TryRecvError, channel};
        /// use tierhash::{Change, Map};
        ///
        /// // Subscribers by topic. A topic goes with its last subscriber.
        /// let topics: Map<&str, Vec<(u64, Sender<String>)>> = Map::new();
        /// let unsubscribe = |topic, id| {
        ///     topics.compute(topic, |list| {
        ///         let mut rest = list.cloned().unwrap_or_default();
        ///         rest.retain(|(subscriber, _)| *subscriber != id);
        ///         if rest.is_empty() { Change::Remove } else { Change::Amend(rest) }
        ///     })
        /// };
        ///
        /// let (sender, messages) = channel();
        /// topics.insert("news", vec![(1, sender.clone()), (2, sender)]);
        /// assert_eq!(unsubscribe("news", 1).after().map(Vec::len), Some(1));
        /// assert!(unsubscribe("news", 2).after().is_none() && topics.is_empty());
        ///
        /// // The old lists are dropped a little later, unless this hurries them.
        /// topics.reclaim();
        /// assert_eq!(messages.try_recv(), Err(TryRecvError::Disconnected));
        /// ```
        #[doc = $written!(errors)]
        #[doc(alias = "and_compute_with")]
        #[inline]
        pub fn compute(&self, key: K, decide: impl FnMut(Option<&V>) -> $crate::Change<V>) -> $written!($crate::Computed<'_, K, V>) {
            let (hash, refused) = (self.core.hash(&key), &mut None);
            let held = self.core.pin_for(Upcoming::Write(hash)).hold_pair(&self.core, #[inline(always)] |core, guard| core.compute(guard, hash, key, decide, refused));
            $written!(with refused => held.map($crate::Computed::new))
        }

        /// [`get`](Self::get), and on a miss, [`add`](Self::add) of what `compute` returns.
        ///
        /// It never waits, so racing callers may each compute a value. All get the winner's entry.
        #[doc = $written!(errors)]
        #[inline]
        #[doc(alias = "or_insert_with")]
        pub fn get_or_insert_with(&self, key: K, compute: impl FnOnce() -> V) -> $written!($entry) {
            let hash = self.core.hash(&key);
            if let Some(found) = self.lend(Upcoming::Read(hash), #[inline(always)] |core, guard| Some(core.get(guard, hash, &key)?.item())) {
                let found = $crate::unwind::discarding((key, compute), found);
                return $written!(with None::<$crate::Full<K, V>> => Ok::<_, $crate::engine::Refused>(found));
            }
            // Computed outside the pin, since it may be slow.
            let (value, refused, on_hit) = (compute(), &mut None, &self.core.hooks().on_hit);
            $written!(with refused => self.try_lend(Upcoming::Write(hash), #[inline(always)] |core, guard| core.add(guard, hash, (key, value), $crate::Ttl::Default, on_hit, refused).map(|(_, entry)| entry)))
        }

        /// Gives the key's entry a new deadline, and says whether there was one. This is not a use.
        #[inline]
        pub fn set_ttl<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, ttl: impl Into<$crate::Ttl>) -> bool {
            let (hash, ttl) = (self.core.hash(key), ttl.into());
            self.run(Upcoming::Read(hash), #[inline(always)] |core, guard| core.set_ttl(guard, hash, key, ttl))
        }

        /// Removes each entry for which `keep` is false.
        ///
        /// A key that is present throughout is judged once, and again if it is replaced before its
        /// removal takes effect. A change to an atomic or a lock inside the value is no replacement.
        #[doc(alias = "invalidate_entries_if")]
        pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
            self.core.retain(keep);
        }

        /// Removes every entry, one by one, and then does what [`shrink_to_fit`](Self::shrink_to_fit)
        /// does. Keys that are added meanwhile may stay.
        #[doc(alias = "invalidate_all")]
        pub fn clear(&self) {
            self.core.clear();
        }

        /// Removes the entries that have expired, calls [`reclaim`](Self::reclaim), and says how
        /// many it removed. It takes constant time if no deadline has come.
        ///
        /// Writes do this a little at a time. Call it now and then if the writes may stop, or if
        /// `on_expired` must be prompt.
        #[doc(alias = "run_pending_tasks")]
        pub fn purge_expired(&self) -> usize {
            let removed = self.purge_expired_bounded(usize::MAX);
            self.reclaim();
            removed
        }

        /// A bounded share of [`purge_expired`](Self::purge_expired), for a frame or an event loop.
        ///
        /// It removes at most `budget` entries and looks at no more than 48 slots for each unit of
        /// budget, so it can return less while some remain. The next call goes on from there.
        pub fn purge_expired_bounded(&self, budget: usize) -> usize {
            self.core.purge_expired(budget)
        }

        /// Makes room for `additional` more entries, so that adding them rebuilds nothing. It goes
        /// no further than the capacity, where there is one.
        ///
        /// The room is kept until it has been used, or until [`shrink_to_fit`](Self::shrink_to_fit).
        ///
        /// # Panics
        ///
        /// If the memory cannot be had. What is stored stays as it is.
        #[track_caller]
        pub fn reserve(&self, additional: usize) {
            $crate::api::operations::expect_room(self.core.reserve(additional), additional);
        }

        /// Gives back the memory that the present entries do not need.
        ///
        /// The index shrinks by itself as entries leave. This also fits it tightly, and frees each
        /// block of nodes that holds no entry. Entries never move, so scattered ones keep their
        /// blocks. As with [`reclaim`](Self::reclaim), a reader may hold some of it back.
        pub fn shrink_to_fit(&self) {
            self.core.shrink_to_fit();
        }

        #[inline(always)]
        fn lend(&self, upcoming: Upcoming, find: impl for<'g> FnOnce(&'g Core<K, V, S, $bound>, &'g $crate::engine::Guard<K, V>) -> Option<$crate::raw::Item<'g, K, V>>) -> Option<$entry> {
            self.try_lend(upcoming, #[inline(always)] |core, guard| find(core, guard).ok_or(())).ok()
        }
    };
}

/// What needs no bounds on the key.
macro_rules! inspections {
    () => {
        /// The number of entries, including expired ones that are not removed yet.
        ///
        /// It is exact at rest. Otherwise it counts at least the keys that are present throughout
        /// the call, and may count adds in flight and room that a cache's `set_capacity` is moving.
        /// It reads a word for each recent writer.
        #[must_use]
        #[doc(alias = "entry_count")]
        pub fn len(&self) -> usize {
            self.core.len()
        }

        /// Whether [`len`](Self::len) is zero.
        #[must_use]
        pub fn is_empty(&self) -> bool {
            self.core.is_empty()
        }

        /// The most entries that it will hold. For a `Map` that is [`MAX_CAPACITY`](crate::MAX_CAPACITY).
        #[must_use]
        pub fn capacity(&self) -> usize {
            self.core.capacity()
        }

        /// A snapshot of the occupancy and the counters. It takes one read for each thousand
        /// entries or so.
        #[must_use]
        pub fn stats(&self) -> $crate::Stats {
            self.core.stats()
        }

        /// Drops every removed key and value that no reader can still see, whichever thread
        /// removed it.
        ///
        /// Otherwise a few are left to later operations. It does not wait: a
        /// [`Ref`](crate::Ref), pinned view or operation in flight on this table, on any thread,
        /// may hold back what was removed about when it began, and all that was removed since.
        pub fn reclaim(&self) {
            self.core.reclaim();
        }
    };
}

/// Everything common to a type that owns a core, and to its pinned view.
macro_rules! container {
    ($name:ident, $pinned:ident, bound: $bound:ty, written: $written:ident) => {
        impl<K: Hash + Eq, V, S: BuildHasher> $name<K, V, S> {
            $crate::api::operations::keyed_operations!(bound: $bound, entry: Ref<'_, K, V>, written: $written);

            /// The live entries, in no particular order. Visiting one is not a use.
            pub fn iter(&self) -> $crate::Iter<'_, K, V, S> {
                $crate::Iter::new($crate::api::iter::Source::$name(&self.core))
            }

            /// Removes each entry for which `condition` holds, and yields exactly those that this
            /// call removed.
            ///
            /// It judges entries as [`retain`](Self::retain) does, but only as it is advanced: those
            /// that it has not reached when it is dropped stay.
            ///
            /// ```
            /// let jobs = tierhash::Map::from([(1, "done"), (2, "running")]);
            /// let done = jobs.extract_if(|_, state| *state == "done").map(|job| *job.key());
            /// assert_eq!((Vec::from_iter(done), jobs.len()), (vec![1], 1));
            /// ```
            pub fn extract_if(&self, mut condition: impl FnMut(&K, &V) -> bool) -> impl Iterator<Item = Ref<'_, K, V>> {
                let mut walk = $crate::raw::Walk::default();
                let step = move || self.try_lend(Upcoming::Any, |core, guard| Ok(core.extract_next(guard, &mut walk, &mut condition).ok_or(true)?.ok_or(false)?.item()));
                std::iter::repeat_with(step).take_while(|step| !matches!(step, Err(true))).flatten()
            }
        }

        impl<K, V, S> $name<K, V, S> {
            $crate::api::operations::inspections!();

            /// A view with the same operations under one epoch pin, which return plain `&V`.
            ///
            /// It saves a locked instruction on each call. Like a [`Ref`], it delays the dropping
            /// of removed entries, so use one for a batch of calls and not for a thread's life.
            #[inline]
            #[doc(alias = "guard")]
            pub fn pin(&self) -> $pinned<'_, K, V, S> {
                $pinned { core: &self.core, guard: self.core.pin() }
            }

            /// The hasher that it was built with.
            pub fn hasher(&self) -> &S {
                self.core.hasher()
            }

            #[inline(always)]
            fn run<T>(&self, upcoming: Upcoming, job: impl for<'g> FnOnce(&'g Core<K, V, S, $bound>, &'g $crate::engine::Guard<K, V>) -> T) -> T {
                self.core.pin_for(upcoming).run(#[inline(always)] |guard| job(&self.core, guard))
            }

            #[inline(always)]
            fn try_lend<E>(&self, upcoming: Upcoming, find: impl for<'g> FnOnce(&'g Core<K, V, S, $bound>, &'g $crate::engine::Guard<K, V>) -> Result<$crate::raw::Item<'g, K, V>, E>) -> Result<Ref<'_, K, V>, E> {
                Ok(Ref::new(self.core.pin_for(upcoming).hold(&self.core, find)?, self.core.expiry()))
            }
        }

        impl<K: Hash + Eq, V, S: BuildHasher> $pinned<'_, K, V, S> {
            $crate::api::operations::keyed_operations!(bound: $bound, entry: &V, written: $written);

            /// The live entries, in no particular order, as [`Iter`](crate::Iter) gives them.
            pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
                self.core.entries(&self.guard).map(|entry| (entry.key(), entry.value()))
            }

            #[doc = concat!("As [`", stringify!($name), "::extract_if`].")]
            pub fn extract_if(&self, mut condition: impl FnMut(&K, &V) -> bool) -> impl Iterator<Item = (&K, &V)> {
                let mut walk = $crate::raw::Walk::default();
                std::iter::from_fn(move || self.core.extract_next(&self.guard, &mut walk, &mut condition)).flatten().map(|entry| (entry.key(), entry.value()))
            }

            /// The keys of [`iter`](Self::iter).
            pub fn keys(&self) -> impl Iterator<Item = &K> {
                self.iter().map(|(key, _)| key)
            }

            /// The values of [`iter`](Self::iter).
            pub fn values(&self) -> impl Iterator<Item = &V> {
                self.iter().map(|(_, value)| value)
            }
        }

        impl<K, V, S> $pinned<'_, K, V, S> {
            $crate::api::operations::inspections!();

            #[inline(always)]
            fn run<T>(&self, _: Upcoming, job: impl for<'g> FnOnce(&'g Core<K, V, S, $bound>, &'g $crate::engine::Guard<K, V>) -> T) -> T {
                job(self.core, &self.guard)
            }

            #[inline(always)]
            fn try_lend<E>(&self, _: Upcoming, find: impl for<'g> FnOnce(&'g Core<K, V, S, $bound>, &'g $crate::engine::Guard<K, V>) -> Result<$crate::raw::Item<'g, K, V>, E>) -> Result<&V, E> {
                find(self.core, &self.guard).map(|item| item.value())
            }
        }

        impl<'a, K: Hash + Eq, V, S: BuildHasher> IntoIterator for &'a $name<K, V, S> {
            type Item = Ref<'a, K, V>;
            type IntoIter = $crate::Iter<'a, K, V, S>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        impl<K: Hash + Eq + fmt::Debug, V: fmt::Debug, S: BuildHasher> fmt::Debug for $name<K, V, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.pin().fmt(f)
            }
        }

        impl<K: Hash + Eq + fmt::Debug, V: fmt::Debug, S: BuildHasher> fmt::Debug for $pinned<'_, K, V, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_map().entries(self.iter()).finish()
            }
        }

        // A panic leaves the table itself consistent. Only its contents can be otherwise.
        impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for $name<K, V, S> {}
        impl<K: RefUnwindSafe, V: RefUnwindSafe, S: RefUnwindSafe> RefUnwindSafe for $name<K, V, S> {}
    };
}

/// The `written` of a type whose writes are refused only for want of memory.
macro_rules! infallible {
    (errors) => {
        ""
    };
    (with $refused:expr => $result:expr) => {
        $result.unwrap_or_else(|$crate::engine::Refused| $crate::api::operations::out_of_memory())
    };
    ($output:ty) => {
        $output
    };
}

#[cold]
pub(super) fn out_of_memory() -> ! {
    panic!("tierhash: {}", crate::FullReason::OutOfMemory)
}

#[track_caller]
pub(super) fn expect_room<E>(reserved: Result<(), E>, entries: usize) {
    assert!(
        reserved.is_ok(),
        "tierhash: out of memory to reserve room for {entries} entries"
    );
}

pub(super) use {container, infallible, inspections, keyed_operations};
