//! A Treiber stack of boxes.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use crate::sync::AtomicPtr;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// An item on the heap, ready to be pushed without allocating.
pub(in crate::raw) struct Link<T> {
    item: T,
    below: AtomicPtr<Link<T>>,
}

/// Owns a link. Unlike a `Box`, it lets a thread that has lost a race go on reading it.
pub(in crate::raw) struct Owned<T>(NonNull<Link<T>>, PhantomData<T>);

impl<T> Link<T> {
    #[allow(clippy::new_ret_no_self, reason = "a link exists only on the heap")]
    pub(in crate::raw) fn new(item: T) -> Owned<T> {
        let below = AtomicPtr::default();
        let link = Box::leak(Box::new(Self { item, below }));
        Owned(link.into(), PhantomData)
    }
}

impl<T> Deref for Link<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.item
    }
}

impl<T> Owned<T> {
    pub(in crate::raw) fn into_raw(self) -> *mut Link<T> {
        std::mem::ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    ///
    /// `link` is null, or is from `into_raw` and is taken back once.
    pub(in crate::raw) unsafe fn from_raw(link: *mut Link<T>) -> Option<Self> {
        NonNull::new(link).map(|link| Self(link, PhantomData))
    }
}

impl<T> Deref for Owned<T> {
    type Target = Link<T>;

    #[inline]
    fn deref(&self) -> &Link<T> {
        // SAFETY: it owns the link.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: `Link::new` leaked this box.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

pub(in crate::raw) struct Stack<T> {
    top: AtomicPtr<Link<T>>,
    owns: PhantomData<*mut T>,
}

// SAFETY: the stack owns its items.
unsafe impl<T: Send> Send for Stack<T> {}
// SAFETY: threads only move items in and out.
unsafe impl<T: Send> Sync for Stack<T> {}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self {
            top: AtomicPtr::default(),
            owns: PhantomData,
        }
    }
}

impl<T> Stack<T> {
    pub(in crate::raw) fn push(&self, link: Owned<T>) {
        let link = link.into_raw();
        // Relaxed: the old top is only compared, never followed.
        let mut top = self.top.load(Relaxed);
        loop {
            // SAFETY: the link is still this thread's own. The exchange publishes the store.
            unsafe { (*link).below.store(top, Relaxed) };
            // Release: pairs with `take_all` and `pop`.
            match self.top.compare_exchange(top, link, Release, Relaxed) {
                Ok(_) => return,
                Err(current) => top = current,
            }
        }
    }

    pub(in crate::raw) fn is_empty(&self) -> bool {
        // Relaxed: the pointer is not followed.
        self.top.load(Relaxed).is_null()
    }

    /// Takes every item. Those that the iterator does not reach are leaked.
    pub(in crate::raw) fn take_all(&self) -> impl Iterator<Item = Owned<T>> + use<T> {
        let mut next = ptr::null_mut();
        if !self.is_empty() {
            // Acquire: pairs with `push`.
            next = self.top.swap(ptr::null_mut(), Acquire);
        }
        std::iter::from_fn(move || {
            // SAFETY: the exchange gave this thread the whole chain.
            let link = unsafe { Owned::from_raw(next) }?;
            next = link.below.load(Relaxed);
            Some(link)
        })
    }

    /// # Safety
    ///
    /// The caller is pinned, and no link that leaves this stack is freed or pushed on it again
    /// before a grace period has passed. That also rules out ABA.
    pub(in crate::raw) unsafe fn pop(&self) -> Option<Owned<T>> {
        // Acquire, here and below: pairs with `push`.
        let mut top = self.top.load(Acquire);
        loop {
            // SAFETY: the link was on the stack during this pin. Relaxed: if it has left since,
            // the exchange fails.
            let below = unsafe { top.as_ref() }?.below.load(Relaxed);
            match self.top.compare_exchange(top, below, Acquire, Acquire) {
                // SAFETY: this thread alone unlinked it.
                Ok(_) => return unsafe { Owned::from_raw(top) },
                Err(current) => top = current,
            }
        }
    }
}

impl<T> Drop for Stack<T> {
    fn drop(&mut self) {
        self.take_all().for_each(drop);
    }
}
