//! Iteration over a table or cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use crate::engine::{Core, Cursor};
use crate::entry_ref::Ref;
use crate::hasher::DefaultHashBuilder;
use crate::raw::Entry;

/// The entries of a table or cache, in no particular order.
///
/// A key that is present throughout is seen exactly once, even if it is replaced meanwhile. One
/// that is added or removed meanwhile may be seen or not, and again if it is added again. The
/// iterator itself holds no pin, so a slow loop delays nothing.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    core: &'a Core<K, V, S>,
    cursor: Cursor,
}

impl<'a, K, V, S> Iter<'a, K, V, S> {
    pub(crate) fn new(core: &'a Core<K, V, S>) -> Self {
        Self {
            core,
            cursor: Cursor::default(),
        }
    }
}

impl<'a, K: Hash + Eq, V, S: BuildHasher> Iterator for Iter<'a, K, V, S> {
    type Item = Ref<'a, K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        self.core
            .lend::<_, true>(|op| op.next_entry(&mut self.cursor).map(Entry::view).ok_or(()))
            .ok()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> FusedIterator for Iter<'_, K, V, S> {}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
