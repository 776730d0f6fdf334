//! A value that threads read under a pin, and replace whole.

use std::ptr::{self, NonNull};

use super::{Pin, Unlinked};
use crate::raw::memory::AtomicBox;
use crate::sync::FirstUser;

/// It starts empty.
pub(crate) struct Swap<T> {
    value: AtomicBox<T>,
    /// The store whose guards protect it, if it is used from outside `raw`.
    pub(in crate::raw) owner: FirstUser,
}

impl<T> Default for Swap<T> {
    fn default() -> Self {
        let (value, owner) = Default::default();
        Self { value, owner }
    }
}

impl<T> Swap<T> {
    /// Whether it was never filled, which needs no pin.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.value.load().is_null()
    }

    #[inline]
    pub(in crate::raw) fn load<'g>(&'g self, _: Pin<'g>) -> Option<&'g T> {
        // SAFETY: a value that was here during the pin is dropped only after it.
        unsafe { self.load_unpinned() }
    }

    /// # Safety
    ///
    /// It is not dropped while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn load_unpinned(&self) -> Option<&T> {
        // SAFETY: as the caller promises.
        unsafe { self.value.load().as_ref() }
    }

    /// Puts `new` here if `old`, which owns about `bytes`, still is. Says whether it was.
    pub(in crate::raw) fn replace(
        &self,
        pin: Pin<'_>,
        old: Option<&T>,
        new: T,
        bytes: usize,
    ) -> bool
    where
        T: Send + 'static,
    {
        let replaced = self.exchange(old, new);
        (replaced.map(|old| old.map(|old| pin.retire(old, bytes)))).is_some()
    }

    /// The same, but the caller must keep the old value for a grace period.
    pub(super) fn exchange(&self, old: Option<&T>, new: T) -> Option<Option<Unlinked<T>>> {
        let old = self
            .value
            .exchange(old.map_or(ptr::null(), ptr::from_ref), new)?;
        Some(NonNull::new(old).map(Unlinked))
    }
}
