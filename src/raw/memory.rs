//! Allocation that can fail, and boxes that threads exchange.

use std::alloc::{Layout, alloc_zeroed};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicU64;

use crate::sync::{AtomicPtr, Ordering::SeqCst};

/// The allocator refused, or the size is out of range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AllocError;

/// An empty vector with room for `len` items.
pub(super) fn try_vec<T>(len: usize) -> Result<Vec<T>, AllocError> {
    let mut items = Vec::new();
    items.try_reserve_exact(len).map_err(|_| AllocError)?;
    Ok(items)
}

/// `vec![item; len]`.
pub(super) fn try_filled<T: Clone>(len: usize, item: T) -> Result<Vec<T>, AllocError> {
    let mut items = try_vec(len)?;
    items.resize(len, item);
    Ok(items)
}

/// At least one word. The system supplies large blocks already zeroed, so this touches no page.
pub(crate) fn zeroed_words(len: usize) -> Result<Box<[AtomicU64]>, AllocError> {
    let len = len.max(1);
    let layout = Layout::array::<AtomicU64>(len).map_err(|_| AllocError)?;
    // SAFETY: the size is not zero.
    let words = ptr::NonNull::new(unsafe { alloc_zeroed(layout) }).ok_or(AllocError)?;
    // SAFETY: the block has the box's layout and no other owner, and zero is a valid atomic.
    Ok(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(words.cast().as_ptr(), len)) })
}

/// Owns the box that it holds, if it holds one. Every access is `SeqCst`, and pairs with every other.
pub(super) struct AtomicBox<T>(AtomicPtr<T>, PhantomData<*mut T>);

// SAFETY: it owns its value.
unsafe impl<T: Send> Send for AtomicBox<T> {}
// SAFETY: threads share `&T`, and one may drop what another made.
unsafe impl<T: Send + Sync> Sync for AtomicBox<T> {}

impl<T> Default for AtomicBox<T> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<T> AtomicBox<T> {
    #[inline]
    pub(super) fn load(&self) -> *mut T {
        self.0.load(SeqCst)
    }

    /// Puts `new` here if `old` still is, and then gives that to the caller.
    pub(super) fn exchange(&self, old: *const T, new: T) -> Option<*mut T> {
        let new = Box::into_raw(Box::new(new));
        let result = self.0.compare_exchange(old.cast_mut(), new, SeqCst, SeqCst);
        // SAFETY: it was never shared.
        (result.map_err(|_| drop(unsafe { Box::from_raw(new) }))).ok()
    }
}

impl<T> Drop for AtomicBox<T> {
    fn drop(&mut self) {
        if let Some(value) = ptr::NonNull::new(self.load()) {
            // SAFETY: `exchange` leaked this box, and no borrow of it remains.
            drop(unsafe { Box::from_raw(value.as_ptr()) });
        }
    }
}

/// Like `OnceLock<Box<T>>`, but nobody waits: racing threads each make a value, and one is kept.
pub(crate) struct OnceBox<T>(AtomicBox<T>);

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self(AtomicBox::default())
    }
}

impl<T> OnceBox<T> {
    #[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
    pub(super) const EMPTY: Self = Self(AtomicBox(AtomicPtr::new(ptr::null_mut()), PhantomData));

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: only the drop frees the box, since nothing replaces it.
        unsafe { self.0.load().as_ref() }
    }

    #[inline]
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            crate::cold::out_of_line(move || self.0.exchange(ptr::null(), make()));
            self.get().expect("it has been filled")
        })
    }
}
