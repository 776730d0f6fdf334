//! A lock-free list that only grows, so that a reference into it lasts as long as it does.

use std::marker::PhantomData;
use std::ptr;

use crate::sync::{AtomicPtr, Ordering};

pub(crate) struct List<T> {
    first: AtomicPtr<Link<T>>,
    owns: PhantomData<*mut T>,
}

struct Link<T> {
    item: T,
    next: AtomicPtr<Link<T>>,
}

// SAFETY: the list owns its items.
unsafe impl<T: Send> Send for List<T> {}
// SAFETY: threads share `&T`, and push items that another thread drops.
unsafe impl<T: Send + Sync> Sync for List<T> {}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self {
            first: AtomicPtr::default(),
            owns: PhantomData,
        }
    }
}

impl<T> List<T> {
    #[cfg(not(crossbeam_loom))]
    pub(super) const fn new() -> Self {
        Self {
            first: AtomicPtr::new(ptr::null_mut()),
            owns: PhantomData,
        }
    }

    /// Appends the item that `make` builds for the position it will have.
    pub(crate) fn push(&self, mut make: impl FnMut(usize) -> T) -> &T {
        let (mut end, mut position) = (&self.first, 0);
        loop {
            while let Some(link) = Self::follow(end) {
                (end, position) = (&link.next, position + 1);
            }
            let link = Box::into_raw(Box::new(Link {
                item: make(position),
                next: AtomicPtr::default(),
            }));
            // SeqCst: pairs with `follow`, so that a walk that starts later meets this item.
            let (success, failure) = (Ordering::SeqCst, Ordering::SeqCst);
            if end
                .compare_exchange(ptr::null_mut(), link, success, failure)
                .is_ok()
            {
                // SAFETY: the link now belongs to the list, which frees it only when dropped.
                return unsafe { &(*link).item };
            }
            // SAFETY: `link` came from `Box::into_raw` above and was never shared.
            drop(unsafe { Box::from_raw(link) });
        }
    }

    /// The items in the order of their positions.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        let mut next = &self.first;
        std::iter::from_fn(move || {
            let link = Self::follow(next)?;
            next = &link.next;
            Some(&link.item)
        })
    }

    #[inline]
    fn follow(pointer: &AtomicPtr<Link<T>>) -> Option<&Link<T>> {
        // SAFETY: `pointer` is part of a borrowed list, whose links live until it is dropped. The
        // load pairs with the exchange in `push`, which published the link.
        unsafe { pointer.load(Ordering::SeqCst).as_ref() }
    }
}

impl<T> Drop for List<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` has synchronised with every other user.
        let mut next = self.first.load(Ordering::Relaxed);
        while !next.is_null() {
            // SAFETY: `push` leaked this box, and no borrow of the list remains.
            let link = unsafe { Box::from_raw(next) };
            next = link.next.load(Ordering::Relaxed);
        }
    }
}
