//! A store as one pinned thread sees it.

use std::marker::PhantomData;
use std::ptr;

use super::epoch::{Pin, Swap};
use super::find::Rehash;
use super::index::{Fit, Segment, Slots};
use super::memory::AllocError;
use super::store::Shared;
use super::thread::{Local, Record};

/// While it is borrowed, no node or segment that its thread can reach is recycled.
///
/// It is the thread's record under another type, so it costs one register and is never on the
/// stack. Only an [`OwnedGuard`](super::OwnedGuard) lends one.
#[repr(transparent)]
pub(crate) struct Guard<K, V, L: Local> {
    record: Record<L>,
    stays_on_thread: PhantomData<*mut (K, V)>,
}

impl<K, V, L: Local> Guard<K, V, L> {
    #[inline]
    pub(super) fn record(&self) -> &Record<L> {
        &self.record
    }

    #[inline]
    pub(super) fn store(&self) -> &Shared<K, V, L> {
        // SAFETY: the owned guard borrows the store, whose types these are.
        unsafe { self.record.store.cast().as_ref() }
    }

    #[inline]
    pub(super) fn pin(&self) -> Pin<'_> {
        // SAFETY: the owned guard is pinned with this participant, and the store holds its `Grace`.
        unsafe { Pin::assume(&self.record.participant) }
    }

    /// What the layer above keeps for this thread.
    #[inline]
    pub(crate) fn local(&self) -> &L {
        &self.record.local
    }

    /// The same for every thread, and the sum for those that have gone.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &L> {
        let registry = self.store().threads.registry(self.pin());
        (registry.records.iter().map(|record| &record.local)).chain([registry.departed_local])
    }

    #[inline]
    pub(crate) fn slots(&self) -> Slots<'_> {
        Slots {
            index: &self.store().index,
            pin: self.pin(),
        }
    }

    #[cold]
    pub(super) fn help(&self, segment: &Segment, rehash: impl Rehash<K>) {
        (self.store().index).help(self.pin(), segment, &self.hash_node(rehash));
    }

    /// Gives back the room that the segment at `position` does not need. Says where the next is.
    #[cold]
    pub(crate) fn shrink(&self, position: u64, fit: Fit, rehash: impl Rehash<K>) -> Option<u64> {
        // Without memory for a smaller one, it stays as it is.
        let _ = (self.store().index).shrink(self.pin(), position, fit, &self.hash_node(rehash));
        self.slots().segment(position).next_position()
    }

    /// Takes a step towards room for `entries` in all, from `position` on. Says where to go on.
    pub(crate) fn reserve(
        &self,
        position: u64,
        entries: usize,
        rehash: impl Rehash<K>,
    ) -> Result<Option<u64>, AllocError> {
        if position == 0 {
            self.store().index.pool.reserve(self.pin(), entries)?;
        }
        (self.store().index).reserve(self.pin(), position, entries, &self.hash_node(rehash))
    }

    /// Panics if `swap` has been used with another store.
    #[inline]
    pub(crate) fn load<'g, T>(&'g self, swap: &'g Swap<T>) -> Option<&'g T> {
        swap.owner.confirm(self.store().index.serial);
        swap.load(self.pin())
    }

    /// Puts `new` in `swap` if `old`, which owns about `old_bytes`, is still there.
    pub(crate) fn replace<T: Send + 'static>(
        &self,
        swap: &Swap<T>,
        old: Option<&T>,
        new: T,
        old_bytes: usize,
    ) -> Result<(), T> {
        swap.owner.confirm(self.store().index.serial);
        swap.replace(self.pin(), old, new, old_bytes)
    }

    #[inline]
    pub(super) fn assert_same(&self, other: &Self) {
        assert!(ptr::eq(self, other));
    }
}
