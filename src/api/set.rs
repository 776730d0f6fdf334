//! The set.

use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::{fmt, iter};

use super::collection::{extension, unbounded_constructors};
use crate::{DefaultHashBuilder, Equivalent, IntoIter, Iter, Map, Ref};

/// A lock-free hash set: a [`Map`] with no values, and with the same promises.
///
/// For one whose keys expire, convert a `Map` that was built so:
///
/// ```
/// use std::time::Duration;
/// use tierhash::{Map, Set};
///
/// let seen = Set::from(Map::builder().default_ttl(Duration::from_secs(60)).build()?);
/// assert!(seen.insert("request-42"));
/// assert!(!seen.insert("request-42"));
/// # Ok::<(), tierhash::BuildError>(())
/// ```
#[doc(alias = "DashSet", alias = "HashSet")]
pub struct Set<K, S = DefaultHashBuilder>(Map<K, (), S>);

/// A key of a [`Set`], which it dereferences to. Like a [`Ref`], it is not to be kept for long.
pub struct SetRef<'a, K>(Ref<'a, K, ()>);

unbounded_constructors!(Set<K>, K);
extension!(Set<K>, K);

impl<K, S: BuildHasher> Set<K, S> {
    /// [`with_capacity`](Set::with_capacity), hashing with `hasher`.
    #[must_use]
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self(Map::with_capacity_and_hasher(capacity, hasher))
    }

    /// The number of keys, as for [`Map::len`].
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The map that holds the keys, for the calls that a set lacks, such as `set_ttl` and `stats`.
    pub fn as_map(&self) -> &Map<K, (), S> {
        &self.0
    }
}

impl<K: Hash + Eq, S: BuildHasher> Set<K, S> {
    /// Adds the key if it is absent, and says whether it did. Of racing inserts exactly one wins.
    #[inline]
    pub fn insert(&self, key: K) -> bool {
        self.0.add(key, ())
    }

    /// Removes the key, and says whether it was there. Of racing removes exactly one wins.
    #[inline]
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.0.remove(key).is_some()
    }

    /// Whether the key is present. This is not a use.
    #[inline]
    pub fn contains<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.0.contains_key(key)
    }

    /// The stored key that equals this one. This counts as a use, as does an insert that meets it.
    #[inline]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<SetRef<'_, K>> {
        self.0.get(key).map(SetRef)
    }

    /// The keys, as [`Iter`] gives them.
    pub fn iter(&self) -> <&Self as IntoIterator>::IntoIter {
        self.0.iter().map(SetRef)
    }

    /// Removes each key for which `keep` is false.
    pub fn retain(&self, mut keep: impl FnMut(&K) -> bool) {
        self.0.retain(|key, ()| keep(key));
    }

    /// Removes every key, as [`Map::clear`] does.
    pub fn clear(&self) {
        self.0.clear();
    }

    /// Removes the keys that have expired, as [`Map::purge_expired`] does.
    pub fn purge_expired(&self) -> usize {
        self.0.purge_expired()
    }

    /// Gives back the memory that the keys do not need, as [`Map::shrink_to_fit`] does.
    pub fn shrink_to_fit(&self) {
        self.0.shrink_to_fit();
    }
}

impl<K, S> From<Map<K, (), S>> for Set<K, S> {
    fn from(map: Map<K, (), S>) -> Self {
        Self(map)
    }
}

impl<K: Hash + Eq + Clone, S: BuildHasher + Clone> Clone for Set<K, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K: Hash + Eq, S: BuildHasher> PartialEq for Set<K, S> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<K: Hash + Eq, S: BuildHasher> Eq for Set<K, S> {}

impl<K: Hash + Eq + fmt::Debug, S: BuildHasher> fmt::Debug for Set<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<K, S> IntoIterator for Set<K, S> {
    type Item = K;
    type IntoIter = iter::Map<IntoIter<K, (), S>, fn((K, ())) -> K>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter().map(|(key, ())| key)
    }
}

impl<'a, K: Hash + Eq, S: BuildHasher> IntoIterator for &'a Set<K, S> {
    type Item = SetRef<'a, K>;
    type IntoIter = iter::Map<Iter<'a, K, (), S>, fn(Ref<'a, K, ()>) -> SetRef<'a, K>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K> Deref for SetRef<'_, K> {
    type Target = K;

    #[inline]
    fn deref(&self) -> &K {
        self.0.key()
    }
}

impl<K: fmt::Debug> fmt::Debug for SetRef<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        K::fmt(self, f)
    }
}
