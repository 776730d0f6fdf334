//! The methods that `Table`, `Cache` and their pinned views share, written once.
//!
//! They are macros and not a trait or a generic type so that users import nothing, and read plain
//! signatures in the documentation and in compiler errors.

/// The single-key operations.
///
/// The type supplies `core()`, and `run` and `try_lend`, which work under a new pin or the view's.
/// - `evicts`: whether it is a cache.
/// - `entry`: what `try_lend` gives.
/// - `written`: a macro that, given a type, names the result of a write, and given `=> result`,
///   converts the engine's to it.
macro_rules! keyed_operations {
    (evicts: $evicts:literal, entry: $entry:ty, written: $written:ident) => {
        /// Stores the entry only if the key is absent, and says whether it did.
        ///
        /// Of racing adds of one key exactly one wins. Meeting a live entry counts as a use of it:
        /// `on_hit` runs and `reset_ttl` applies.
        #[doc = $written!(errors)]
        #[inline]
        pub fn add(&self, key: K, value: V) -> $written!(bool) {
            self.add_with_ttl(key, value, $crate::Ttl::Default)
        }

        /// [`add`](Self::add), with a lifetime of its own.
        #[doc = $written!(errors)]
        #[inline]
        pub fn add_with_ttl(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>) -> $written!(bool) {
            self.add_judged(key, value, ttl.into(), self.core().hooks().on_hit.as_deref())
        }

        /// [`add_with_ttl`](Self::add_with_ttl), with `on_hit` standing in for the table-wide
        /// callback in this call.
        #[doc = $written!(errors)]
        #[inline]
        pub fn add_or(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>, on_hit: impl FnOnce(&K, &V) -> $crate::Verdict) -> $written!(bool) {
            self.add_judged(key, value, ttl.into(), Some(on_hit))
        }

        #[inline(always)]
        fn add_judged(&self, key: K, value: V, ttl: $crate::Ttl, on_hit: Option<impl FnOnce(&K, &V) -> $crate::Verdict>) -> $written!(bool) {
            let hash = self.core().hash_and_prefetch(&key, Intent::Read);
            $written!(=> self.run(#[inline(always)] |op| op.add(hash, key, value, ttl, on_hit).map(|(stored, _)| stored)))
        }

        /// Stores the entry, replacing any that the key has.
        ///
        /// The key is never absent in between, and the new entry has its own deadline. Replacing
        /// needs no free room.
        #[doc = $written!(errors)]
        #[inline]
        pub fn insert(&self, key: K, value: V) -> $written!(()) {
            self.insert_with_ttl(key, value, $crate::Ttl::Default)
        }

        /// [`insert`](Self::insert), with a lifetime of its own.
        #[doc = $written!(errors)]
        #[inline]
        pub fn insert_with_ttl(&self, key: K, value: V, ttl: impl Into<$crate::Ttl>) -> $written!(()) {
            let (hash, ttl) = (self.core().hash_and_prefetch(&key, Intent::Write), ttl.into());
            $written!(=> self.run(#[inline(always)] |op| op.insert(hash, key, value, ttl).map(drop)))
        }

        /// [`insert`](Self::insert), returning the entry that it replaced.
        #[doc = $written!(errors)]
        #[inline]
        pub fn swap(&self, key: K, value: V) -> $written!(Option<$entry>) {
            let hash = self.core().hash_and_prefetch(&key, Intent::Write);
            let old = self.try_lend(|op| op.insert(hash, key, value, $crate::Ttl::Default).map_err(Some)?.ok_or(None));
            $written!(=> old.map(Some).or_else(|full| full.map_or(Ok(None), Err)))
        }

        /// The key's entry.
        ///
        /// This counts as a use: `on_get` runs, `reset_ttl` applies, and a cache ranks the entry
        /// higher. The key may be any borrowed form, such as `&str` for a `String`.
        #[inline(always)]
        pub fn get<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let glance = self.core().glance_to_get(self.core().hash(key))?;
            self.lend(#[inline(always)] |op| op.get(glance, key))
        }

        /// [`get`](Self::get), returning a clone of the value, which can be kept for any time.
        #[inline]
        pub fn get_cloned<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
        where
            V: Clone,
        {
            self.get(key).map(|entry| V::clone(&entry))
        }

        /// [`get`](Self::get), with `on_get` standing in for the table-wide callback in this call.
        /// Says whether there was an entry.
        #[inline]
        pub fn get_and<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, on_get: impl FnOnce(&K, &V) -> $crate::Verdict) -> bool {
            let hash = self.core().hash_and_prefetch(key, Intent::Read);
            self.run(|op| op.get_judged(hash, key, Some(on_get)).is_some())
        }

        /// [`get`](Self::get) for each key in order, giving `visit` the key's position and value.
        ///
        /// The memory fetches of up to 32 keys overlap, which on a large table is much faster than
        /// a loop. It is not a snapshot: each get takes effect on its own.
        pub fn get_many<'q, Q: Hash + $crate::Equivalent<K> + ?Sized + 'q>(&self, keys: impl IntoIterator<Item = &'q Q>, visit: impl FnMut(usize, Option<&V>)) {
            self.core().get_many::<Q, $evicts>(keys.into_iter(), visit);
        }

        /// The key's entry, without using it: no `on_get`, no reset and no change of rank.
        #[inline]
        pub fn peek<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let glance = self.core().glance(self.core().hash(key), Intent::Read)?;
            self.lend(#[inline(always)] |op| op.peek(glance, key))
        }

        /// Whether the key has a live entry. Like [`peek`](Self::peek), this is not a use.
        #[inline]
        pub fn contains_key<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
            self.peek(key).is_some()
        }

        /// Removes the key's entry and returns it. Of racing removes exactly one gets it.
        #[inline]
        pub fn remove<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<$entry> {
            let glance = self.core().glance_to_remove::<$evicts>(self.core().hash(key))?;
            self.lend(#[inline(always)] |op| op.remove(glance, key))
        }

        /// Removes the key's entry if `condition` holds for it, and returns what it removed.
        ///
        /// If the entry is replaced meanwhile, `condition` runs again on the new one.
        pub fn remove_if<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, condition: impl FnMut(&K, &V) -> bool) -> Option<$entry> {
            let glance = self.core().glance_to_remove::<$evicts>(self.core().hash(key))?;
            self.lend(|op| op.remove_if(glance.hash, key, condition))
        }

        /// Atomically replaces the key's value with one computed from it, keeping the deadline.
        /// Returns the new entry, or `None` if the key is absent.
        ///
        /// If another write gets in first, `compute` runs again. The key cannot be moved, so the
        /// entry takes two nodes from then on; [`upsert`](Self::upsert) brings a key and needs one.
        pub fn update<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, compute: impl FnMut(&V) -> V) -> Option<$entry> {
            let glance = self.core().glance(self.core().hash(key), Intent::Write)?;
            self.lend(|op| op.update(glance.hash, key, compute))
        }

        /// [`update`](Self::update), or if the key is absent, adds `compute(None)` with the default
        /// TTL. Returns the new entry.
        #[doc = $written!(errors)]
        pub fn upsert(&self, key: K, compute: impl FnMut(Option<&V>) -> V) -> $written!($entry) {
            let hash = self.core().hash_and_prefetch(&key, Intent::Write);
            $written!(=> self.try_lend(|op| op.upsert(hash, key, compute)))
        }

        /// [`get`](Self::get), and on a miss, [`add`](Self::add) of what `compute` returns.
        ///
        /// It never waits, so racing callers may each compute a value. All get the winner's entry.
        #[doc = $written!(errors)]
        #[inline]
        pub fn get_or_insert_with(&self, key: K, compute: impl FnOnce() -> V) -> $written!($entry) {
            let hash = self.core().hash(&key);
            let glance = self.core().glance_to_get(hash);
            if let Some(found) = glance.and_then(|glance| self.lend(#[inline(always)] |op| op.get(glance, &key))) {
                let found = $crate::unwind::discarding((key, compute), found);
                return $written!(=> Ok::<_, Full<K, V>>(found));
            }
            // Computed outside the pin, since it may be slow.
            let (value, on_hit) = (compute(), self.core().hooks().on_hit.as_deref());
            $written!(=> self.try_lend(|op| Ok(op.add(hash, key, value, $crate::Ttl::Default, on_hit)?.1)))
        }

        /// Gives the key's entry a new deadline, and says whether there was one. This is not a use.
        pub fn set_ttl<Q: Hash + $crate::Equivalent<K> + ?Sized>(&self, key: &Q, ttl: impl Into<$crate::Ttl>) -> bool {
            let (hash, ttl) = (self.core().hash_and_prefetch(key, Intent::Read), ttl.into());
            self.run(|op| op.set_ttl(hash, key, ttl))
        }

        /// Removes each entry for which `keep` is false.
        ///
        /// A key that is present throughout is judged once, and again if it is replaced before its
        /// removal takes effect.
        pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
            self.core().retain::<$evicts>(keep);
        }

        /// Removes every entry, one by one, and then calls [`reclaim`](Self::reclaim). Keys that
        /// are added meanwhile may stay.
        pub fn clear(&self) {
            self.retain(|_, _| false);
            self.reclaim();
        }

        /// Removes the entries that have expired, calls [`reclaim`](Self::reclaim), and says how
        /// many it removed. It takes constant time if no deadline has come.
        ///
        /// Writes do this a little at a time. Call it now and then if the writes may stop, or if
        /// `on_expired` must be prompt.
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
            self.core().purge_expired::<$evicts>(budget)
        }

        #[inline(always)]
        fn lend(&self, find: impl for<'g> FnOnce(Op<'g, K, V, S, $evicts>) -> Option<View<'g, K, V>>) -> Option<$entry> {
            self.try_lend(#[inline(always)] |op| find(op).ok_or(())).ok()
        }
    };
}

/// What needs no bounds on the key.
macro_rules! inspections {
    () => {
        /// The number of entries, including expired ones that are not removed yet.
        ///
        /// It is exact at rest, and never more than the capacity.
        #[must_use]
        pub fn len(&self) -> usize {
            self.core().len()
        }

        /// Whether [`len`](Self::len) is zero.
        #[must_use]
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// The most entries that it will hold.
        #[must_use]
        pub fn capacity(&self) -> usize {
            self.core().capacity()
        }

        /// A snapshot of the occupancy and the counters. Its cost does not grow with the capacity.
        #[must_use]
        pub fn stats(&self) -> $crate::Stats {
            self.core().stats()
        }

        /// Drops every removed key and value that no reader can still see, whichever thread
        /// removed it.
        ///
        /// Otherwise they are dropped in batches by later writes. It does not wait: a
        /// [`Ref`](crate::Ref), pinned view or operation in flight on this table, on any thread,
        /// may hold back what was removed about when it began, and all that was removed since.
        pub fn reclaim(&self) {
            self.core().reclaim();
        }
    };
}

/// Everything common to a type that owns a core, and to its pinned view.
macro_rules! container {
    ($name:ident, $pinned:ident, evicts: $evicts:literal, written: $written:ident) => {
        impl<K: Hash + Eq, V, S: BuildHasher> $name<K, V, S> {
            $crate::operations::keyed_operations!(evicts: $evicts, entry: Ref<'_, K, V>, written: $written);

            /// The live entries, in no particular order. Visiting one is not a use.
            pub fn iter(&self) -> $crate::Iter<'_, K, V, S> {
                $crate::Iter::new(&self.core)
            }
        }

        impl<K, V, S> $name<K, V, S> {
            $crate::operations::inspections!();

            /// A view with the same operations under one epoch pin, which return plain `&V`.
            ///
            /// It saves a locked instruction on each call. Like a [`Ref`], it delays the dropping
            /// of removed entries, so use one for a batch of calls and not for a thread's life.
            #[inline]
            pub fn pin(&self) -> $pinned<'_, K, V, S> {
                $pinned { core: &self.core, guard: self.core.pin() }
            }

            /// The hasher that it was built with.
            pub fn hasher(&self) -> &S {
                self.core.hasher()
            }

            #[inline]
            fn core(&self) -> &Core<K, V, S> {
                &self.core
            }

            #[inline(always)]
            fn run<T>(&self, job: impl FnOnce(Op<'_, K, V, S, $evicts>) -> T) -> T {
                job(self.core.op(self.core.pin().scope()))
            }

            #[inline(always)]
            fn try_lend<E>(&self, find: impl for<'g> FnOnce(Op<'g, K, V, S, $evicts>) -> Result<View<'g, K, V>, E>) -> Result<Ref<'_, K, V>, E> {
                self.core.lend(find)
            }
        }

        impl<K: Hash + Eq, V, S: BuildHasher> $pinned<'_, K, V, S> {
            $crate::operations::keyed_operations!(evicts: $evicts, entry: &V, written: $written);

            /// The live entries, in no particular order, as [`Iter`](crate::Iter) gives them.
            pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
                let (op, mut cursor) = (self.core.op::<$evicts>(self.guard.scope()), $crate::engine::Cursor::default());
                std::iter::from_fn(move || op.next_entry(&mut cursor)).map(|entry| (entry.key(), entry.value()))
            }
        }

        impl<K, V, S> $pinned<'_, K, V, S> {
            $crate::operations::inspections!();

            #[inline]
            fn core(&self) -> &Core<K, V, S> {
                self.core
            }

            #[inline(always)]
            fn run<'g, T>(&'g self, job: impl FnOnce(Op<'g, K, V, S, $evicts>) -> T) -> T {
                job(self.core.op(self.guard.scope()))
            }

            #[inline(always)]
            fn try_lend<E>(&self, find: impl for<'g> FnOnce(Op<'g, K, V, S, $evicts>) -> Result<View<'g, K, V>, E>) -> Result<&V, E> {
                self.run(find).map(|view| view.value())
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

pub(crate) use {container, inspections, keyed_operations};
