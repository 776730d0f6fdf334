//! Allocation that can fail, and a box that is filled on first use.

use std::alloc::{Layout, alloc_zeroed};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicU64;

use crate::sync::{AtomicPtr, Ordering};

/// The allocator refused, or the size is out of range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AllocError;

/// An empty vector with room for `len` items.
pub(super) fn try_vec<T>(len: usize) -> Result<Vec<T>, AllocError> {
    let mut items = Vec::new();
    items.try_reserve_exact(len).map_err(|_| AllocError)?;
    Ok(items)
}

pub(super) fn try_collect<T>(
    items: impl ExactSizeIterator<Item = T>,
) -> Result<Box<[T]>, AllocError> {
    let mut collected = try_vec(items.len())?;
    collected.extend(items);
    Ok(collected.into_boxed_slice())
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

/// Like `OnceLock<Box<T>>`, but nobody waits: racing threads each make a value, and one is kept.
pub(crate) struct OnceBox<T> {
    value: AtomicPtr<T>,
    owns: PhantomData<*mut T>,
}

// SAFETY: it owns its value.
unsafe impl<T: Send> Send for OnceBox<T> {}
// SAFETY: threads share `&T`, and one may drop what another made.
unsafe impl<T: Send + Sync> Sync for OnceBox<T> {}

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> OnceBox<T> {
    #[cfg(not(crossbeam_loom))]
    pub(crate) const fn new() -> Self {
        Self {
            value: AtomicPtr::new(ptr::null_mut()),
            owns: PhantomData,
        }
    }

    #[cfg(crossbeam_loom)]
    pub(crate) fn new() -> Self {
        Self {
            value: AtomicPtr::default(),
            owns: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: the pointer is null or a box that only the drop frees. SeqCst pairs with the
        // exchange in `get_or_init`, so that "not yet" has its place in the one order of steps.
        unsafe { self.value.load(Ordering::SeqCst).as_ref() }
    }

    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        if let Some(value) = self.get() {
            return value;
        }
        let mine = Box::into_raw(Box::new(make()));
        let order = Ordering::SeqCst;
        match (self.value).compare_exchange(ptr::null_mut(), mine, order, order) {
            // SAFETY: the box now belongs to `self`.
            Ok(_) => unsafe { &*mine },
            // SAFETY: `mine` was never shared, and `theirs` belongs to `self`.
            Err(theirs) => unsafe {
                drop(Box::from_raw(mine));
                &*theirs
            },
        }
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` has synchronised with every other user.
        let value = self.value.load(Ordering::Relaxed);
        if !value.is_null() {
            // SAFETY: `get_or_init` leaked this box, and no borrow of it remains.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
