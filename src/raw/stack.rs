//! A Treiber stack of batches. Epoch reclamation of its links rules out ABA.

use std::ptr;

use super::batch::Batch;
use crate::sync::{AtomicPtr, Ordering};

#[derive(Default)]
pub(super) struct Stack {
    top: AtomicPtr<Link>,
}

/// A batch on the heap, ready to be pushed without allocating.
pub(super) struct Link {
    batch: Batch,
    below: AtomicPtr<Link>,
}

impl Link {
    pub(super) fn new(batch: Batch) -> Box<Self> {
        Box::new(Self {
            batch,
            below: AtomicPtr::default(),
        })
    }
}

impl Stack {
    pub(super) fn push(&self, link: Box<Link>) {
        let link = Box::into_raw(link);
        // Relaxed: the old top is only compared, never followed.
        let mut top = self.top.load(Ordering::Relaxed);
        loop {
            // SAFETY: the link is still this thread's own. The exchange publishes the store.
            unsafe { (*link).below.store(top, Ordering::Relaxed) };
            // Release: pairs with the loads of `top` in `pop`.
            match self
                .top
                .compare_exchange(top, link, Ordering::Release, Ordering::Relaxed)
            {
                Ok(_) => return,
                Err(current) => top = current,
            }
        }
    }

    /// # Safety
    ///
    /// Every guard passed to one stack belongs to the same collector.
    pub(super) unsafe fn pop(&self, guard: &crossbeam_epoch::Guard) -> Option<Batch> {
        // Acquire, here and on failure below: pairs with `push`.
        let mut top = self.top.load(Ordering::Acquire);
        loop {
            // SAFETY: a link that was on the stack during this pin is freed only after it ends.
            let link = unsafe { top.as_ref() }?;
            // Relaxed: written before the link was published, and never after.
            let below = link.below.load(Ordering::Relaxed);
            match self
                .top
                .compare_exchange(top, below, Ordering::Acquire, Ordering::Acquire)
            {
                Ok(_) => {
                    // SAFETY: this thread alone unlinked the box, which may go to any thread.
                    unsafe { guard.defer_unchecked(move || drop(Box::from_raw(top))) };
                    return Some(link.batch);
                }
                Err(current) => top = current,
            }
        }
    }

    pub(super) fn pop_exclusive(&mut self) -> Option<Batch> {
        // Relaxed throughout: `&mut self` has synchronised with every other user.
        let top = ptr::NonNull::new(self.top.load(Ordering::Relaxed))?;
        // SAFETY: `push` leaked this box, and no other thread can be looking at it.
        let link = unsafe { Box::from_raw(top.as_ptr()) };
        self.top
            .store(link.below.load(Ordering::Relaxed), Ordering::Relaxed);
        Some(link.batch)
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        while self.pop_exclusive().is_some() {}
    }
}
