//! A pin that can be kept: alone, or with the entries that were found under it.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use super::collect::{attend, leave_if_exiting};
use super::entry::Item;
use super::guard::Guard;
use super::store::Shared;
use super::thread::{Local, Record};

/// Keeps its thread pinned.
///
/// When a thread's outermost one is dropped, it may drop removed keys and values, and so panic.
pub(crate) struct OwnedGuard<'s, K, V, L: Local> {
    /// A pointer, since the record may be gone by the end of the drop.
    record: NonNull<Record<L>>,
    epoch: ManuallyDrop<crossbeam_epoch::Guard>,
    store: PhantomData<&'s Shared<K, V, L>>,
}

impl<'s, K, V, L: Local> OwnedGuard<'s, K, V, L> {
    /// # Safety
    ///
    /// `record` is the calling thread's, in a store of these types that lasts for `'s`.
    #[inline]
    pub(super) unsafe fn new(record: NonNull<Record<L>>) -> Self {
        // SAFETY: this thread is the owner, and does not leave while it is pinned.
        let epoch = ManuallyDrop::new(unsafe { record.as_ref().participant.handle() }.pin());
        Self {
            record,
            epoch,
            store: PhantomData,
        }
    }

    /// Ends the pin, and leaves the duties to the caller.
    pub(super) fn into_record(self) -> NonNull<Record<L>> {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: it is not used again.
        unsafe { ManuallyDrop::drop(&mut this.epoch) };
        this.record
    }

    /// Ends the pin before it gives the result, which a destructor's panic would otherwise leak.
    #[inline(always)]
    pub(crate) fn run<T>(self, job: impl FnOnce(&Guard<K, V, L>) -> T) -> T {
        let result = job(&self);
        crate::unwind::discarding(self, result)
    }

    /// The same, but it drops no removed entry. That is left to the thread's next guard.
    #[inline(always)]
    pub(crate) fn run_quietly<T>(self, job: impl FnOnce(&Guard<K, V, L>) -> T) -> T {
        let result = job(&self);
        // SAFETY: the record is this thread's, the store is borrowed, and neither is used again.
        unsafe { leave_if_exiting(self.into_record()) };
        result
    }

    /// Hands the pin over to the entry that `find` finds under it.
    #[inline(always)]
    pub(crate) fn hold<C, E>(
        self,
        context: &'s C,
        find: impl for<'g> FnOnce(&'g C, &'g Guard<K, V, L>) -> Result<Item<'g, K, V>, E>,
    ) -> Result<Held<'s, K, V, L>, E> {
        // SAFETY: `find` works for any borrow of this guard, so its item is either from this pin,
        // which `Held` continues, or from one that lasts for all of `'s`.
        match find(context, &self).map(|item| unsafe { item.extend() }) {
            Ok(item) => Ok(Held { item, _guard: self }),
            // Before the result is made, or a panic here would leak it.
            Err(error) => Err(crate::unwind::discarding(self, error)),
        }
    }

    /// [`Self::hold`] for two entries, either of which may be missing.
    #[inline(always)]
    pub(crate) fn hold_pair<C, E>(
        self,
        context: &'s C,
        find: impl for<'g> FnOnce(&'g C, &'g Guard<K, V, L>) -> Result<[Option<Item<'g, K, V>>; 2], E>,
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
}

impl<K, V, L: Local> Deref for OwnedGuard<'_, K, V, L> {
    type Target = Guard<K, V, L>;

    #[inline]
    fn deref(&self) -> &Guard<K, V, L> {
        // SAFETY: a thread keeps its record while it is pinned, and a guard has its layout.
        unsafe { self.record.cast().as_ref() }
    }
}

impl<K, V, L: Local> Drop for OwnedGuard<'_, K, V, L> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the epoch guard came from a handle, so it has a collector, and is not used again.
        // The record is this thread's, and lasts until its duties, after which it is not used either.
        unsafe {
            // Saves the check for crossbeam's unprotected guard.
            std::hint::assert_unchecked(self.epoch.collector().is_some());
            ManuallyDrop::drop(&mut self.epoch);
            if self.record.as_ref().participant.must_look() {
                attend(self.record);
            }
        }
    }
}

/// An entry that carries a pin of its own.
pub(crate) struct Held<'s, K, V, L: Local> {
    /// Good only for as long as the guard, so its lifetime must not escape.
    item: Item<'s, K, V>,
    _guard: OwnedGuard<'s, K, V, L>,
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
    _guard: OwnedGuard<'s, K, V, L>,
}

impl<K, V, L: Local> HeldPair<'_, K, V, L> {
    pub(crate) fn items(&self) -> [Option<Item<'_, K, V>>; 2] {
        self.items
    }
}
