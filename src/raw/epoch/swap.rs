//! A value that threads read under a pin, and replace whole.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use super::{Pin, Unlinked};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicPtr, FirstUser};

/// It starts empty. Every access is `SeqCst`, and pairs with every other.
pub(crate) struct Swap<T> {
    value: AtomicPtr<T>,
    /// The store whose guards protect it, if it is used from outside `raw`.
    pub(in crate::raw) owner: FirstUser,
    owns: PhantomData<*mut T>,
}

// SAFETY: it owns its value.
unsafe impl<T: Send> Send for Swap<T> {}
// SAFETY: threads share `&T`, and one may drop what another made.
unsafe impl<T: Send + Sync> Sync for Swap<T> {}

impl<T> Default for Swap<T> {
    fn default() -> Self {
        Self {
            value: AtomicPtr::default(),
            owner: FirstUser::default(),
            owns: PhantomData,
        }
    }
}

impl<T> Swap<T> {
    /// Whether it was never filled, which needs no pin.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.value.load(SeqCst).is_null()
    }

    #[inline]
    pub(in crate::raw) fn load<'g>(&'g self, _: Pin<'g>) -> Option<&'g T> {
        // SAFETY: a value that was here during the pin is dropped only after it.
        unsafe { self.value.load(SeqCst).as_ref() }
    }

    /// # Safety
    ///
    /// It is not replaced while the result is in use.
    pub(in crate::raw) unsafe fn load_unpinned(&self) -> Option<&T> {
        // SAFETY: as the caller promises.
        unsafe { self.value.load(SeqCst).as_ref() }
    }

    /// Puts `new` here if `old`, which holds about `old_bytes` of its own, still is.
    pub(in crate::raw) fn replace(
        &self,
        pin: Pin<'_>,
        old: Option<&T>,
        new: T,
        old_bytes: usize,
    ) -> Result<(), T>
    where
        T: Send + 'static,
    {
        if let Some(unlinked) = self.exchange(old, new)? {
            pin.retire(unlinked, old_bytes);
        }
        Ok(())
    }

    /// The same, but the caller must keep the old value for a grace period.
    pub(super) fn exchange(&self, old: Option<&T>, new: T) -> Result<Option<Unlinked<T>>, T> {
        let old = old.map_or(ptr::null_mut(), |old| ptr::from_ref(old).cast_mut());
        let new = Box::into_raw(Box::new(new));
        match self.value.compare_exchange(old, new, SeqCst, SeqCst) {
            Ok(old) => Ok(NonNull::new(old).map(Unlinked)),
            // SAFETY: it was never shared.
            Err(_) => Err(*unsafe { Box::from_raw(new) }),
        }
    }
}

impl<T> Drop for Swap<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` has synchronised with every other user.
        let value = self.value.load(Relaxed);
        if !value.is_null() {
            // SAFETY: `replace` leaked this box, and no borrow of it remains.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
