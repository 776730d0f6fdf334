//! The map that has no limit.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::builder::MapBuilder;
use super::entry_ref::Ref;
use super::iter::IntoIter;
use super::operations::{container, extension, infallible};
use crate::engine::{Core, Unbounded};
use crate::hasher::DefaultHashBuilder;
use crate::raw::Upcoming;

/// A lock-free hash map that grows and shrinks with its contents, with expiry and callbacks.
///
/// It has no limit, so its writes cannot fail. For one that refuses at a capacity see
/// [`Table`](crate::Table), and for one that evicts, [`Cache`](crate::Cache). Neither keys nor
/// values need be `Clone`.
///
/// # Examples
///
/// ```
/// use std::thread;
/// use tierhash::Map;
///
/// let counts: Map<&str, u32> = Map::new();
/// thread::scope(|scope| {
///     for line in ["to be or", "not to be"] {
///         let counts = &counts;
///         scope.spawn(move || {
///             for word in line.split(' ') {
///                 counts.upsert(word, |count| count.map_or(1, |count| count + 1));
///             }
///         });
///     }
/// });
/// assert_eq!((counts.len(), counts.get_cloned("be")), (4, Some(2)));
/// ```
///
/// # Panics
///
/// A write panics if memory runs out. The map stays usable. Keys that share a hash only slow it down.
#[doc(alias = "DashMap", alias = "HashMap")]
pub struct Map<K, V, S = DefaultHashBuilder> {
    pub(crate) core: Core<K, V, S, Unbounded>,
}

/// A [`Map`] under one epoch pin, from [`Map::pin`].
///
/// ```
/// let map = tierhash::Map::new();
/// let pinned = map.pin();
/// pinned.insert(1, "one");
///
/// assert_eq!(pinned.get(&1), Some(&"one"));
/// assert!(pinned.keys().eq([&1]));
/// ```
#[must_use = "a view does nothing but delay reclamation unless it is used"]
pub struct PinnedMap<'a, K, V, S = DefaultHashBuilder> {
    core: &'a Core<K, V, S, Unbounded>,
    guard: crate::engine::OwnedGuard<'a, K, V>,
}

impl<K, V> Map<K, V> {
    /// An empty map, with no expiry and no callbacks. It allocates nothing until it is used.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts to configure a map.
    pub fn builder() -> MapBuilder<K, V> {
        MapBuilder::new()
    }

    /// An empty map with room for about `capacity` entries. That is a hint, and no limit.
    ///
    /// # Panics
    ///
    /// As for [`reserve`](Self::reserve).
    #[must_use]
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity_and_hasher(capacity, DefaultHashBuilder::default())
    }
}

impl<K, V, S: BuildHasher> Map<K, V, S> {
    /// An empty map that hashes with `hasher`.
    #[must_use]
    pub fn with_hasher(hasher: S) -> Self {
        let built = MapBuilder::new().hasher(hasher).build();
        built.expect("the default settings are valid")
    }

    /// [`with_capacity`](Map::with_capacity), hashing with `hasher`.
    #[must_use]
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        let mut map = Self::with_hasher(hasher);
        super::operations::expect_room(map.core.reserve_empty(capacity), capacity);
        map
    }
}

container!(Map, PinnedMap, bound: Unbounded, written: infallible);
extension!(Map);

impl<K, V, S: BuildHasher + Default> Default for Map<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

/// A copy with the same settings, callbacks and deadlines. It is a walk, and not a snapshot.
/// Each copied entry gets an `on_add` of its own.
impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher + Clone> Clone for Map<K, V, S> {
    fn clone(&self) -> Self {
        let core = infallible!(with () => self.core.try_clone());
        Self { core }
    }
}

/// Whether both have the same live keys with equal values, whatever their deadlines.
impl<K: Hash + Eq, V: PartialEq, S: BuildHasher> PartialEq for Map<K, V, S> {
    fn eq(&self, other: &Self) -> bool {
        // `len` would count the expired entries too.
        let is_shared =
            |entry: Ref<'_, K, V>| other.peek(entry.key()).is_some_and(|it| *it == *entry);
        let shared =
            (self.iter()).try_fold(0, |count, entry| is_shared(entry).then_some(count + 1));
        shared.is_some_and(|shared| shared == other.iter().count())
    }
}

impl<K: Hash + Eq, V: Eq, S: BuildHasher> Eq for Map<K, V, S> {}

impl<K: Hash + Eq, V, S: BuildHasher + Default> FromIterator<(K, V)> for Map<K, V, S> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let map = Self::default();
        map.extend(entries);
        map
    }
}

impl<K: Hash + Eq, V, const N: usize> From<[(K, V); N]> for Map<K, V> {
    fn from(entries: [(K, V); N]) -> Self {
        Self::from_iter(entries)
    }
}

impl<K, V, S> IntoIterator for Map<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter::new(self.core)
    }
}
