//! Iteration over a map, table or cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use super::entry_ref::Ref;
use crate::engine::{Bound, CacheCore, Core, Refusing, Unbounded};
use crate::hasher::DefaultHashBuilder;
use crate::hooks::Cause;
use crate::raw::Walk;
use crate::unwind::FirstPanic;

/// The entries of a map, table or cache, in no particular order.
///
/// A key that is present throughout is seen exactly once, even if it is replaced meanwhile. One
/// that is added or removed meanwhile may be seen or not, and again if it is added again. The
/// iterator itself holds no pin, so a slow loop delays nothing. But until it moves on or is
/// dropped, it keeps every part of the index that has replaced the one that it is in. Left idle
/// through waves of growth, that can be tens of megabytes, which `stats` does not count.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    source: Source<'a, K, V, S>,
    walk: Walk,
}

pub(super) enum Source<'a, K, V, S> {
    Map(&'a Core<K, V, S, Unbounded>),
    Table(&'a Core<K, V, S, Refusing>),
    Cache(&'a CacheCore<K, V, S>),
}

impl<'a, K, V, S> Iter<'a, K, V, S> {
    pub(super) fn new(source: Source<'a, K, V, S>) -> Self {
        let walk = Walk::default();
        Self { source, walk }
    }
}

#[inline]
fn next<'a, K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>>(
    core: &'a Core<K, V, S, B>,
    walk: &mut Walk,
) -> Option<Ref<'a, K, V>> {
    let held = (core.pin()).hold(core, |core, guard| {
        core.next_entry(guard, walk).map(|it| it.item()).ok_or(())
    });
    Some(Ref::new(held.ok()?, core.expiry()))
}

impl<'a, K: Hash + Eq, V, S: BuildHasher> Iterator for Iter<'a, K, V, S> {
    type Item = Ref<'a, K, V>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self.source {
            Source::Map(core) => next(core, &mut self.walk),
            Source::Table(core) => next(core, &mut self.walk),
            Source::Cache(core) => next(core, &mut self.walk),
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> FusedIterator for Iter<'_, K, V, S> {}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The keys and values of a [`Map`](crate::Map), by value and in no particular order.
///
/// Each gets its `on_del`, with [`Cause::Removed`], just before it is handed over. Expired entries
/// are left out.
#[must_use = "iterators are lazy"]
pub struct IntoIter<K, V, S = DefaultHashBuilder>(pub(super) Core<K, V, S, Unbounded>);

impl<K, V, S> Iterator for IntoIter<K, V, S> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let mut panic = FirstPanic::default();
        let entry = self.0.take_next(Cause::Removed, &mut panic);
        panic.resume();
        entry
    }
}

impl<K, V, S> FusedIterator for IntoIter<K, V, S> {}

impl<K, V, S> fmt::Debug for IntoIter<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoIter").finish_non_exhaustive()
    }
}
