//! A fallibly allocated array whose pages stay untouched until they are used.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;

use crate::sync::{AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// The allocator refused, or the size does not fit the address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AllocError;

/// # Safety
///
/// With `std`'s atomics, all-zero bytes must be a valid value, equal to the default. The type is
/// dropped only in a model.
pub(crate) unsafe trait Zeroable: Default {}

macro_rules! zeroable {
    ($($atomic:ty),*) => {$(
        // SAFETY: an atomic integer has the representation of the integer.
        unsafe impl Zeroable for $atomic {}
    )*};
}
zeroable!(AtomicU8, AtomicU16, AtomicU32, AtomicU64);

// SAFETY: all-zero bytes are the null pointer.
unsafe impl<T> Zeroable for AtomicPtr<T> {}

pub(crate) struct Zeroed<T> {
    items: NonNull<T>,
    len: usize,
    allocation: NonNull<u8>,
    layout: Layout,
}

// SAFETY: this owns its items, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for Zeroed<T> {}
// SAFETY: a shared `Zeroed` only gives out `&T`.
unsafe impl<T: Sync> Sync for Zeroed<T> {}

impl<T: Zeroable> Zeroed<T> {
    pub(crate) fn new(len: usize) -> Result<Self, AllocError> {
        // Asked for a large alignment, the system allocator zeroes by hand and so touches every
        // page. Ask for none, and align within the block.
        let layout = size_of::<T>()
            .checked_mul(len)
            .and_then(|size| size.checked_add(align_of::<T>()))
            .and_then(|size| Layout::from_size_align(size, 1).ok())
            .ok_or(AllocError)?;
        // SAFETY: the size is at least `align_of::<T>()`, so it is not zero.
        let allocation = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(AllocError)?;
        let padding = allocation.addr().get().wrapping_neg() % align_of::<T>();
        // SAFETY: the block is `align_of::<T>()` bytes longer than the items, and `padding` is less.
        let items = unsafe { allocation.add(padding) }.cast::<T>();
        if cfg!(crossbeam_loom) {
            // A model's atomics must be constructed.
            // SAFETY: each of the `len` items is aligned and inside the block.
            (0..len).for_each(|position| unsafe { items.add(position).write(T::default()) });
        }
        Ok(Self {
            items,
            len,
            allocation,
            layout,
        })
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` allocated `len` aligned items, which `Zeroable` makes valid.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        if cfg!(crossbeam_loom) {
            // SAFETY: `new` constructed each item, and none is used again.
            unsafe { NonNull::slice_from_raw_parts(self.items, self.len).drop_in_place() };
        }
        // SAFETY: `new` got this block from the global allocator with this layout.
        unsafe { alloc::dealloc(self.allocation.as_ptr(), self.layout) };
    }
}
