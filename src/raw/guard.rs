//! A store as one pinned thread sees it.

use std::marker::PhantomData;
use std::ptr;

use super::epoch::{Pin, Swap};
use super::index::{KeyHash, Slots};
use super::platform::Access;
use super::store::Shared;
use super::thread::{Account, Exhausted, Local, Record};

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
        (registry.records.iter().map(|record| &record.local)).chain([&*registry.departed_local])
    }

    #[inline]
    pub(crate) fn slots(&self) -> Slots<'_> {
        Slots {
            index: &self.store().index,
            pin: self.pin(),
        }
    }

    /// Starts fetching a key's home bucket.
    #[inline]
    pub(crate) fn prefetch_home(&self, hash: KeyHash) {
        (self.slots().segment(hash.bits())).prefetch_home(hash, Access::Read);
    }

    /// Starts fetching what comes after a key's home bucket: its likely node, or more buckets.
    #[inline]
    pub(crate) fn prefetch_entry(&self, hash: KeyHash) {
        let segment = self.slots().segment(hash.bits());
        let home = segment.at_home(hash);
        match home.first() {
            Some(place) => self.store().index.prefetch(self.pin(), place, Access::Read),
            None if home.has_spilled(hash) => segment.prefetch_secondary(hash),
            None => {}
        }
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

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn own_permit(&self) -> Option<Permit<'_>> {
        (self.record.account.draw_own()).then(|| self.assume_permits(1))
    }

    /// Between one and `wanted` permits.
    #[inline]
    pub(crate) fn permits(&self, wanted: usize) -> Result<Permit<'_>, Exhausted> {
        let drawn = (self.store().threads).draw(self.pin(), &self.record.account, wanted as u64);
        Ok(self.assume_permits(drawn? as usize))
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume_permits(&self, count: usize) -> Permit<'_> {
        let account = &self.record.account;
        Permit {
            account,
            count,
            _pin: PhantomData,
        }
    }

    /// Counts a new entry of a store that has no capacity.
    #[inline]
    pub(crate) fn count_entry(&self) {
        self.record.account.overdraw();
    }

    /// Whether the store has had no room at any time since `proof`.
    #[inline]
    pub(crate) fn is_still(&self, proof: Exhausted) -> bool {
        self.store().threads.is_still(self.pin(), proof)
    }

    /// Exact at rest. It takes one read for each thread that is using the store.
    pub(crate) fn permits_in_use(&self) -> usize {
        self.store().threads.permits_in_use(self.pin())
    }

    #[inline]
    pub(super) fn assert_same(&self, other: &Self) {
        assert!(ptr::eq(self, other));
    }
}

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g> {
    account: &'g Account,
    count: usize,
    _pin: PhantomData<Pin<'g>>,
}

impl Permit<'_> {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Leaves the permits drawn.
    #[inline]
    pub(crate) fn spend(self) {
        std::mem::forget(self);
    }
}

impl Drop for Permit<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.account.release(self.count as u64);
    }
}
