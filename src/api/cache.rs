//! The map that evicts when it is full.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::builder::CacheBuilder;
use super::collection::bounded_constructors;
use super::collection::extension;
use super::entry_ref::Ref;
use super::operations::{container, infallible};
use crate::engine::{CacheCore, Core, Evicting, OwnedGuard};
use crate::hasher::DefaultHashBuilder;
use crate::load::Loads;
use crate::raw::{MAX_CAPACITY, Upcoming};

/// A lock-free cache with an exact capacity, expiry, callbacks and de-duplicated loading.
///
/// It has the operations of [`Table`](crate::Table), but makes room by [eviction](crate::Eviction),
/// so its writes cannot fail. It never holds more than its capacity, and evicts only when it has
/// neither room nor an expired entry.
///
/// To load what is missing, once however many callers ask, use [`fetch`](Self::fetch) or
/// [one of its kin](#fetching).
///
/// A new entry is readable once its write returns, unless a concurrent write has evicted it
/// already. One that can never fit (it is heavier than the [weight
/// bound](CacheBuilder::weigher), or the capacity is 0) is not stored and gets no callbacks.
///
/// Writes in flight count against both bounds, as do removals in flight against the weight, and
/// none is ever waited for. If they hold *all* the room, which takes about as many threads as the
/// cache has entries, a further write cannot be kept: an `add` returns `false`, and any other write
/// is evicted as soon as it is stored, so a racing `upsert` or `get_or_insert_with` of the same key
/// does not see it. Such a write from inside a callback may instead go unstored and get no
/// callbacks, since it could otherwise cause itself without end.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use tierhash::Cache;
///
/// let pages: Cache<u32, String> = Cache::builder(100).default_ttl(Duration::from_secs(300)).build()?;
///
/// for id in 0..1_000 {
///     let page = pages.get_or_insert_with(id, || format!("page {id}"));
///     assert_eq!(*page, format!("page {id}"));
/// }
/// assert_eq!(pages.len(), 100);
/// # Ok::<(), tierhash::BuildError>(())
/// ```
///
/// # Panics
///
/// A write panics if memory runs out, as it can behind a long-held [`Ref`]. The cache stays usable.
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(crate) core: CacheCore<K, V, S>,
    pub(super) loads: Loads<K, V>,
}

/// A [`Cache`] under one epoch pin, from [`Cache::pin`].
///
/// It has no loaders, since they must not wait under a pin.
#[must_use = "a view does nothing but delay reclamation unless it is used"]
pub struct PinnedCache<'a, K, V, S = DefaultHashBuilder> {
    core: &'a CacheCore<K, V, S>,
    guard: OwnedGuard<'a, K, V>,
}

impl<K, V> Cache<K, V> {
    /// Starts to configure a cache that is bounded by [weight](CacheBuilder::weigher) alone.
    ///
    /// ```
    /// let blobs = tierhash::Cache::builder_by_weight(1 << 20, |_: &u64, blob: &Vec<u8>| {
    ///     blob.len().try_into().unwrap_or(u32::MAX)
    /// })
    /// .build()?;
    ///
    /// (0..100).for_each(|id| blobs.insert(id, vec![0; 100_000]));
    /// assert_eq!(blobs.len(), 10);
    /// # Ok::<(), tierhash::BuildError>(())
    /// ```
    pub fn builder_by_weight(
        max_total: u64,
        weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static,
    ) -> CacheBuilder<K, V> {
        CacheBuilder::new(MAX_CAPACITY).weigher(max_total, weigher)
    }
}

bounded_constructors!(Cache, CacheBuilder);
container!(Cache, PinnedCache, bound: Evicting<K, V>, written: infallible);
extension!(Cache<K, V>, (K, V));

/// What a cache and its view have beyond a table's operations.
macro_rules! eviction_operations {
    ($entry:ty) => {
        /// If there is no room for another entry, evicts the next victim and returns it.
        ///
        /// An expired entry is room: it is removed instead, and the result is `None`.
        pub fn evict_if_full(&self) -> Option<$entry> {
            self.lend(Upcoming::Any, |core, guard| {
                Some(core.evict_if_full(guard)?.item())
            })
        }

        /// Lowers or raises the capacity, evicting as needed. It cannot be raised past the one
        /// that the cache was built with: a larger figure means that one. Each write that races with
        /// a lowering may evict one entry more than was needed. If `Hash` or the clock keeps
        /// panicking, the capacity stays at what was reached.
        pub fn set_capacity(&self, capacity: usize) {
            self.core.set_capacity(capacity);
        }

        /// Lowers or raises the bound on the total weight, evicting as needed.
        ///
        /// Without a [weigher](CacheBuilder::weigher) each entry weighs 1, and this is
        /// [`set_capacity`](Self::set_capacity).
        pub fn set_max_weight(&self, max_total: u64) {
            self.core.set_max_weight(max_total);
        }

        /// The total weight of the entries. Without a [weigher](CacheBuilder::weigher), each
        /// weighs 1.
        #[must_use]
        #[doc(alias = "weighted_size")]
        pub fn weight(&self) -> u64 {
            self.core.weight()
        }
    };
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    eviction_operations!(Ref<'_, K, V>);

    /// The live entries, most recently used first: exactly so under
    /// [`Eviction::Lru`](crate::Eviction::Lru), and roughly otherwise.
    ///
    /// The order is taken when this is called, in 24 bytes of memory for each entry.
    pub fn iter_by_recency(&self) -> impl Iterator<Item = Ref<'_, K, V>> {
        (self.core.slots_by_recency()).filter_map(|slot| {
            self.lend(Upcoming::Any, |core, guard| {
                Some(core.entry_at(guard, &slot)?.item())
            })
        })
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> PinnedCache<'_, K, V, S> {
    eviction_operations!(&V);

    /// As [`Cache::iter_by_recency`].
    pub fn iter_by_recency(&self) -> impl Iterator<Item = (&K, &V)> {
        (self.core.slots_by_recency())
            .filter_map(|slot| self.core.entry_at(&self.guard, &slot))
            .map(|entry| (entry.key(), entry.value()))
    }
}
