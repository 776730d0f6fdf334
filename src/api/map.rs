//! The map that has no limit.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::builder::MapBuilder;
use super::collection::{extension, unbounded_constructors};
use super::entry_ref::Ref;
use super::iter::IntoIter;
use super::operations::{container, expect_room, infallible};
use crate::engine::{Core, OwnedGuard, Unbounded};
use crate::hasher::DefaultHashBuilder;
use crate::raw::{MAX_CAPACITY, Upcoming};

/// A lock-free hash map that grows and shrinks with its contents, with expiry and callbacks.
///
/// It has no limit, so its writes cannot fail. For one that refuses at a capacity see
/// [`Table`](crate::Table), and for one that evicts, [`Cache`](crate::Cache). Neither keys nor
/// values need be `Clone`. A new one allocates nothing until it is used.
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

/// A [`Map`] under one epoch pin, from [`Map::pin`]. See [`PinnedTable`](crate::PinnedTable) for an
/// example.
#[must_use = "a view does nothing but delay reclamation unless it is used"]
pub struct PinnedMap<'a, K, V, S = DefaultHashBuilder> {
    core: &'a Core<K, V, S, Unbounded>,
    guard: OwnedGuard<'a, K, V>,
}

impl<K, V> Map<K, V> {
    /// Starts to configure a map.
    pub fn builder() -> MapBuilder<K, V> {
        MapBuilder::new(MAX_CAPACITY)
    }
}

impl<K, V, S: BuildHasher> Map<K, V, S> {
    /// [`with_capacity`](Map::with_capacity), hashing with `hasher`.
    #[must_use]
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        let built = Map::builder().hasher(hasher).build();
        let mut map = built.expect("the default settings are valid");
        if capacity > 0 {
            expect_room(map.core.reserve_empty(capacity), capacity);
        }
        map
    }
}

container!(Map, PinnedMap, bound: Unbounded, written: infallible);
unbounded_constructors!(Map<K, V>, (K, V));
extension!(Map<K, V>, (K, V));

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
        // No count will do: `len` has the expired entries, and a walk can meet a key twice.
        (self.iter()).all(|own| other.peek(own.key()).is_some_and(|it| *it == *own))
            && other.iter().all(|it| self.contains_key(it.key()))
    }
}

impl<K: Hash + Eq, V: Eq, S: BuildHasher> Eq for Map<K, V, S> {}

impl<K, V, S> IntoIterator for Map<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.core)
    }
}
