//! Making room ahead of time, and giving it back.

use std::hash::{BuildHasher, Hash};

use super::{Bound, Core};
use crate::raw::{AllocError, Fit, Rehash};

impl<K, V, S, B: Bound<K, V>> Core<K, V, S, B> {
    /// `reserve` for a new core, whose keys need not be hashable.
    pub(crate) fn reserve_empty(&mut self, entries: usize) -> Result<(), AllocError> {
        self.reserve_with(entries, |_: &K| unreachable!("there is no key yet"))
    }

    fn reserve_with(&self, additional: usize, rehash: impl Rehash<K>) -> Result<(), AllocError> {
        let wanted = self.len().saturating_add(additional);
        if wanted > self.capacity() && !B::IS_BOUNDED {
            return Err(AllocError);
        }
        let (entries, mut next) = (wanted.min(self.capacity()), (additional > 0).then_some(0));
        while let Some(position) = next {
            // One pin for each segment lets the old ones be freed on the way.
            next = self.pinned(|guard| guard.reserve(position, entries, rehash))?;
        }
        Ok(())
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Goes no further than the capacity, where there is one.
    pub(crate) fn reserve(&self, additional: usize) -> Result<(), AllocError> {
        self.reserve_with(additional, self.rehash())
    }

    pub(crate) fn shrink_to_fit(&self) {
        if self.store.pin_if_used().is_some() {
            self.shrink(Fit::Tight);
        }
    }

    /// Shrinks the index. To fit tightly, it gives back the pool's empty slabs too.
    pub(super) fn shrink(&self, fit: Fit) {
        let mut next = Some(0);
        while let Some(position) = next {
            next = self.pinned(|guard| guard.shrink(position, fit, self.rehash()));
        }
        self.shrink_policy();
        if fit == Fit::Tight {
            self.store.trim();
        }
    }
}
