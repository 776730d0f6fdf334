//! A slice that can be moved from its own allocation into a segment's [block](super::block).

use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::{self, NonNull};

/// It owns its items, as a `Box<[T]>` does, and is no larger.
pub(super) struct Column<T> {
    start: NonNull<T>,
    len: u32,
    is_boxed: bool,
}

// SAFETY: it owns its items.
unsafe impl<T: Send> Send for Column<T> {}
// SAFETY: it lends them only by `&`.
unsafe impl<T: Sync> Sync for Column<T> {}

impl<T> Column<T> {
    /// Moves the items to `place`, and gives the address after them.
    ///
    /// # Safety
    ///
    /// There is room for them there, which nothing else uses until the column has been dropped.
    pub(super) unsafe fn move_to(&mut self, place: NonNull<u8>) -> NonNull<u8> {
        let (place, len) = (place.cast::<T>(), self.len as usize);
        assert!(place.is_aligned());
        // SAFETY: as the caller promises. The old copies are not used again.
        unsafe {
            place.copy_from_nonoverlapping(self.start, len);
            self.free();
            self.start = place;
            place.add(len).cast()
        }
    }

    /// # Safety
    ///
    /// The items have been moved or dropped.
    unsafe fn free(&mut self) {
        if std::mem::take(&mut self.is_boxed) {
            let start = self.start.cast::<MaybeUninit<T>>().as_ptr();
            // SAFETY: this is the box that `from_iter` leaked, under a type that drops no item.
            drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(start, self.len as usize)) });
        }
    }
}

impl<T> FromIterator<T> for Column<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items: Box<[T]> = items.into_iter().collect();
        Self {
            len: items.len().try_into().expect("tierhash: out of memory"),
            start: NonNull::from(Box::leak(items)).cast(),
            is_boxed: true,
        }
    }
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self::from_iter([])
    }
}

impl<T> Deref for Column<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: it owns so many items there.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl<T> Drop for Column<T> {
    fn drop(&mut self) {
        // SAFETY: it owns so many items there, and this is their last use.
        unsafe {
            ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len as usize).drop_in_place();
            self.free();
        }
    }
}
