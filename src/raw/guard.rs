//! A store as one pinned thread sees it.

use std::marker::PhantomData;
use std::ops::Deref;

use super::epoch::Pin;
use super::find::Rehash;
use super::index::{Fit, PinnedIndex, Segment};
use super::memory::AllocError;
use super::pool::{Node, NodeId, PinnedPool};
use super::store::Untyped;
use super::thread::{Local, PinnedPermits, Record};

/// While it is borrowed, no node or segment that its thread can reach is recycled.
///
/// It is the thread's record under another type, so it costs one register and is never on the
/// stack. Only an [`OwnedGuard`](super::OwnedGuard) lends one.
#[repr(transparent)]
pub(crate) struct Guard<K, V, L: Local>(PinnedRecord<L>, PhantomData<*mut (K, V)>);

/// The same, for the code that need not be compiled for each type of key and value. A thread
/// that is collecting makes one too, for each of its pins.
#[repr(transparent)]
pub(crate) struct PinnedRecord<L>(Record<L>, PhantomData<*const ()>);

impl<K, V, L: Local> Deref for Guard<K, V, L> {
    type Target = PinnedRecord<L>;

    #[inline(always)]
    fn deref(&self) -> &PinnedRecord<L> {
        &self.0
    }
}

impl<L: Local> PinnedRecord<L> {
    #[inline]
    pub(super) fn record(&self) -> &Record<L> {
        &self.0
    }

    #[inline]
    pub(super) fn store(&self) -> &Untyped<L> {
        // SAFETY: whoever has pinned the thread borrows the store.
        unsafe { self.0.store.cast().as_ref() }
    }

    #[inline]
    pub(super) fn pin(&self) -> Pin<'_> {
        // SAFETY: the thread is pinned with this participant, and the store holds its `Grace`.
        unsafe { Pin::assume(&self.0.participant) }
    }

    #[inline]
    pub(crate) fn index(&self) -> PinnedIndex<'_> {
        let (index, pin) = (&self.store().index, self.pin());
        PinnedIndex { index, pin }
    }

    #[inline]
    pub(super) fn pool(&self) -> PinnedPool<'_> {
        // SAFETY: the pin and the lists are those of this thread's record in the store.
        unsafe { (self.store().index.pool).pinned(self.pin(), &self.0.nodes) }
    }

    #[inline]
    pub(crate) fn permits(&self) -> PinnedPermits<'_> {
        // SAFETY: the purse is this thread's, and it is pinned.
        unsafe { self.0.purse.pinned() }
    }

    /// What the layer above keeps for this thread.
    #[inline]
    pub(crate) fn local(&self) -> &L {
        &self.0.local
    }

    /// The same for every thread, and the sum for those that have gone.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &L> {
        let (records, departed) = self.store().threads.records(self.pin());
        records.iter().map(|record| &record.local).chain(departed)
    }

    /// Has every removed entry dropped when the thread's outermost guard ends.
    #[inline]
    pub(crate) fn flush_soon(&self) {
        self.0.participant.collect_soon();
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// # Safety
    ///
    /// The pin protects the node.
    #[inline]
    pub(super) unsafe fn node(&self, id: NodeId) -> &Node<K, V> {
        // SAFETY: as the caller promises, and the store's nodes have these types.
        unsafe { &*self.pool().address(id).cast() }
    }

    #[cold]
    pub(super) fn help(&self, segment: &Segment, rehash: impl Rehash<K>) {
        self.index().help(segment, &self.hash_node(rehash));
    }

    /// Gives back the room that the segment at `position` does not need. Says where the next is.
    #[cold]
    pub(crate) fn shrink(&self, position: u64, fit: Fit, rehash: impl Rehash<K>) -> Option<u64> {
        // Without memory for a smaller one, it stays as it is.
        let _ = self.index().shrink(position, fit, &self.hash_node(rehash));
        self.index().segment(position).next_position()
    }

    /// Takes a step towards room for `entries` in all, from `position` on. Says where to go on.
    pub(crate) fn reserve(
        &self,
        position: u64,
        entries: usize,
        rehash: impl Rehash<K>,
    ) -> Result<Option<u64>, AllocError> {
        if position == 0 {
            self.pool().reserve(entries)?;
        }
        (self.index()).reserve(position, entries, &self.hash_node(rehash))
    }
}
