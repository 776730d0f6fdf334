//! Being pinned: the [`Guard`], and what borrows or carries one.

use std::mem::ManuallyDrop;
use std::ptr;

use super::entry::Item;
use super::epoch::{Pin, Swap};
use super::index::{KeyHash, Slots};
use super::platform::Access;
use super::store::Store;
use super::thread::{Exhausted, Local, Record};

/// Keeps every node and segment that its thread can reach from being recycled.
///
/// When a thread's outermost guard is dropped, it may drop removed keys and values, and so panic.
pub(crate) struct Guard<'s, K, V, L: Local> {
    pub(super) store: &'s Store<K, V, L>,
    /// A pointer, since the record may be gone by the end of the drop.
    record: *const Record<L>,
    epoch: ManuallyDrop<crossbeam_epoch::Guard>,
}

impl<'s, K, V, L: Local> Guard<'s, K, V, L> {
    /// # Safety
    ///
    /// `record` is the calling thread's in `store`.
    #[inline]
    pub(super) unsafe fn new(store: &'s Store<K, V, L>, record: *const Record<L>) -> Self {
        // SAFETY: this thread is the owner, and does not leave while it is pinned.
        let epoch = ManuallyDrop::new(unsafe { (*record).participant.handle() }.pin());
        Self {
            store,
            record,
            epoch,
        }
    }

    /// Ends the pin, and leaves the duties to the caller.
    pub(super) fn into_record(self) -> *const Record<L> {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: it is not used again.
        unsafe { ManuallyDrop::drop(&mut this.epoch) };
        this.record
    }

    #[inline]
    pub(super) fn record(&self) -> &Record<L> {
        // SAFETY: a thread keeps its record while it is pinned.
        unsafe { &*self.record }
    }

    #[inline]
    pub(super) fn pin(&self) -> Pin<'_> {
        // SAFETY: the guard is from this participant's handle, and the store holds its `Grace`.
        unsafe { Pin::new(&self.record().participant, &self.epoch) }
    }

    /// What the layer above keeps for this thread.
    #[inline]
    pub(crate) fn local(&self) -> &L {
        &self.record().local
    }

    /// The same for every thread, and the sum for those that have gone.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &L> {
        let registry = self.store.threads().registry(self.pin());
        (registry.records.iter().map(|record| &record.local)).chain([&*registry.departed_local])
    }

    #[inline]
    pub(crate) fn slots(&self) -> Slots<'_> {
        Slots {
            index: &self.store.index,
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
        match segment.first(hash) {
            Ok(place) => self.store.index.prefetch(self.pin(), place, Access::Read),
            Err(true) => segment.prefetch_secondary(hash),
            Err(false) => {}
        }
    }

    /// Hands the pin over to the entry that `find` finds under it.
    #[inline(always)]
    pub(crate) fn hold<C, E>(
        self,
        context: &'s C,
        find: impl for<'g> FnOnce(&'g C, &'g Guard<'g, K, V, L>) -> Result<Item<'g, K, V>, E>,
    ) -> Result<Held<'s, K, V, L>, E> {
        // SAFETY: `find` works for any borrow of this guard, so its item is either from this pin,
        // which `Held` continues, or from one that lasts for all of `'s`.
        match find(context, &self).map(|item| unsafe { item.extend() }) {
            Ok(item) => Ok(Held { item, _guard: self }),
            // Before the result is made, or a panic here would leak it.
            Err(error) => Err(crate::unwind::discarding(self, error)),
        }
    }

    /// Runs a rare case out of line, on a copy, so that the guard itself can stay in registers.
    #[inline(always)]
    pub(crate) fn out_of_line<'g, C>(
        &'g self,
        context: &'g C,
        find: impl for<'x> FnOnce(&'x C, &'x Guard<'x, K, V, L>) -> Option<Item<'x, K, V>>,
    ) -> Option<Item<'g, K, V>> {
        // SAFETY: the copy is never dropped, and is used only while this guard is.
        let (store, record, epoch) = (self.store, self.record, unsafe { ptr::read(&self.epoch) });
        // SAFETY: as in `hold`, the item is from this pin or from one that lasts for `'g`.
        crate::cold::out_of_line(move || unsafe {
            let copy = ManuallyDrop::new(Guard {
                store,
                record,
                epoch,
            });
            Some(find(context, &copy)?.extend())
        })
    }

    /// [`Self::hold`] for two entries, either of which may be missing.
    pub(crate) fn hold_pair<C, E>(
        self,
        context: &'s C,
        find: impl for<'g> FnOnce(
            &'g C,
            &'g Guard<'g, K, V, L>,
        ) -> Result<[Option<Item<'g, K, V>>; 2], E>,
    ) -> Result<HeldPair<'s, K, V, L>, E> {
        // SAFETY: as in `hold`.
        match find(context, &self).map(|pair| pair.map(|item| Some(unsafe { item?.extend() }))) {
            Ok(items) => Ok(HeldPair {
                items,
                _guard: self,
            }),
            Err(error) => Err(crate::unwind::discarding(self, error)),
        }
    }

    /// Panics if `swap` has been used with another store.
    #[inline]
    pub(crate) fn load<'g, T>(&'g self, swap: &'g Swap<T>) -> Option<&'g T> {
        swap.owner.confirm(self.store.index.serial);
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
        swap.owner.confirm(self.store.index.serial);
        swap.replace(self.pin(), old, new, old_bytes)
    }

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn own_permit(&self) -> Option<Permit<'_>> {
        (self.record().account.draw_own()).then(|| self.assume_permits(1))
    }

    /// Between one and `wanted` permits.
    #[inline]
    pub(crate) fn permits(&self, wanted: usize) -> Result<Permit<'_>, Exhausted> {
        let drawn = (self.store.threads()).draw(self.pin(), &self.record().account, wanted as u64);
        Ok(self.assume_permits(drawn? as usize))
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume_permits(&self, count: usize) -> Permit<'_> {
        let account = &self.record().account;
        Permit {
            account,
            count,
            _pin: std::marker::PhantomData,
        }
    }

    /// Counts a new entry of a store that has no capacity.
    #[inline]
    pub(crate) fn count_entry(&self) {
        self.record().account.overdraw();
    }

    /// Whether the store has had no room at any time since `proof`.
    #[inline]
    pub(crate) fn is_still(&self, proof: Exhausted) -> bool {
        self.store.threads().is_still(self.pin(), proof)
    }

    /// Exact at rest. It takes one read for each thread that is using the store.
    pub(crate) fn permits_in_use(&self) -> usize {
        self.store.threads().permits_in_use(self.pin())
    }

    #[inline]
    pub(super) fn assert_same(&self, other: &Self) {
        assert!(ptr::eq(self.record, other.record));
    }
}

impl<K, V, L: Local> Drop for Guard<'_, K, V, L> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        unsafe { ManuallyDrop::drop(&mut self.epoch) };
        if self.record().participant.duties.any() {
            // SAFETY: it is this thread's record in this store, and is not used again.
            unsafe { self.store.do_duties(self.record) };
        }
    }
}

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g> {
    account: &'g super::thread::Account,
    count: usize,
    _pin: std::marker::PhantomData<Pin<'g>>,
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

/// An entry that carries a pin of its own.
pub(crate) struct Held<'s, K, V, L: Local> {
    /// Good only for as long as the guard, so its lifetime must not escape.
    item: Item<'s, K, V>,
    _guard: Guard<'s, K, V, L>,
}

impl<K, V, L: Local> Held<'_, K, V, L> {
    #[inline]
    pub(crate) fn item(&self) -> Item<'_, K, V> {
        self.item
    }
}

pub(crate) struct HeldPair<'s, K, V, L: Local> {
    /// As in [`Held`].
    items: [Option<Item<'s, K, V>>; 2],
    _guard: Guard<'s, K, V, L>,
}

impl<K, V, L: Local> HeldPair<'_, K, V, L> {
    pub(crate) fn items(&self) -> [Option<Item<'_, K, V>>; 2] {
        self.items
    }
}
