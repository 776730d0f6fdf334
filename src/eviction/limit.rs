//! A cache's capacity, which can be set below the one that it was built with.

use crate::sync::{AtomicUsize, Ordering::SeqCst};

/// Both words are `SeqCst`, so that whoever changes one, or commits an add, and then reads both,
/// misses no work that is left to do.
pub(crate) struct Limit {
    built: usize,
    /// How many permits should be kept out of use, and how many are.
    target: AtomicUsize,
    withheld: AtomicUsize,
}

impl Limit {
    pub(crate) fn new(built: usize) -> Self {
        Self {
            built,
            target: AtomicUsize::new(0),
            withheld: AtomicUsize::new(0),
        }
    }

    /// The capacity that was last set.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.built - self.target()
    }

    /// Gives the new target.
    pub(crate) fn set(&self, capacity: usize) -> usize {
        let target = self.built.saturating_sub(capacity);
        self.target.store(target, SeqCst);
        target
    }

    /// Gives up on `target`, unless another has been set, and settles for what was reached.
    pub(crate) fn settle(&self, target: usize) {
        let _ = (self.target).compare_exchange(target, self.withheld(), SeqCst, SeqCst);
    }

    #[inline]
    pub(crate) fn target(&self) -> usize {
        self.target.load(SeqCst)
    }

    #[inline]
    pub(crate) fn withheld(&self) -> usize {
        self.withheld.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        self.withheld() < self.target()
    }

    pub(crate) fn change_withheld(&self, from: usize, to: usize) -> bool {
        (self.withheld.compare_exchange(from, to, SeqCst, SeqCst)).is_ok()
    }
}
