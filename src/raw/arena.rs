//! An array that grows without moving its items and without a lock.

use std::marker::PhantomData;
use std::ptr;

use super::platform::prefer_huge_pages;
use super::zeroed::{AllocError, Zeroable, Zeroed};
use crate::sync::{AtomicPtr, Ordering, TINY};

/// The length of the first extra chunk. Each later one is twice the last.
const SMALLEST_CHUNK: u64 = if TINY { 4 } else { 64 };
/// Enough chunks for any 32-bit position (in a tiny build, for any test).
const CHUNKS: usize = if TINY { 20 } else { 27 };

/// One contiguous block of the expected length, and chunks on demand for whatever lies beyond.
/// Positions should come into use in order.
pub(crate) struct Arena<T> {
    expected: Zeroed<T>,
    chunks: [AtomicPtr<Zeroed<T>>; CHUNKS],
    /// A thread may allocate a chunk that another frees, so sharing also sends.
    owns: PhantomData<*mut T>,
}

// SAFETY: the arena owns its chunks.
unsafe impl<T: Send> Send for Arena<T> {}
// SAFETY: threads share `&T`, and create items that another thread frees.
unsafe impl<T: Send + Sync> Sync for Arena<T> {}

impl<T: Zeroable> Arena<T> {
    pub(crate) fn new(expected: usize) -> Result<Self, AllocError> {
        let expected = Zeroed::new(expected)?;
        prefer_huge_pages(&expected);
        Ok(Self {
            expected,
            chunks: Default::default(),
            owns: PhantomData,
        })
    }

    /// The item at `position`.
    ///
    /// # Panics
    ///
    /// If its chunk is new and cannot be allocated.
    #[inline]
    pub(crate) fn get(&self, position: u32) -> &T {
        match self.get_expected(position) {
            Some(item) => item,
            None => self.get_beyond(position),
        }
    }

    /// The item at `position`, if it lies in the contiguous block.
    #[inline]
    pub(super) fn get_expected(&self, position: u32) -> Option<&T> {
        self.expected.get(position as usize)
    }

    /// Where the item at `position` is if it lies in the contiguous block. Only for prefetching.
    #[inline]
    pub(super) fn likely_address(&self, position: u32) -> *const T {
        self.expected.as_ptr().wrapping_add(position as usize)
    }

    #[cold]
    fn get_beyond(&self, position: u32) -> &T {
        self.try_get(position).expect("tierhash: out of memory")
    }

    pub(crate) fn try_get(&self, position: u32) -> Result<&T, AllocError> {
        let Some(excess) = (position as usize).checked_sub(self.expected.len()) else {
            return Ok(&self.expected[position as usize]);
        };
        let (number, offset) = locate(excess as u64);
        loop {
            match self.chunk(number) {
                Some(chunk) => return Ok(&chunk[offset]),
                None => self.install(number)?,
            }
        }
    }

    pub(super) fn contains(&self, item: &T) -> bool {
        let holds = |items: &Zeroed<T>| items.as_ptr_range().contains(&ptr::from_ref(item));
        holds(&self.expected)
            || (0..CHUNKS)
                .filter_map(|number| self.chunk(number))
                .any(holds)
    }

    fn chunk(&self, number: usize) -> Option<&Zeroed<T>> {
        // SAFETY: an installed chunk is a leaked box that only the arena's drop frees. Acquire
        // pairs with the exchange in `install`.
        unsafe { self.chunks[number].load(Ordering::Acquire).as_ref() }
    }

    fn install(&self, number: usize) -> Result<(), AllocError> {
        let len = usize::try_from(SMALLEST_CHUNK << number).map_err(|_| AllocError)?;
        let mine = Box::into_raw(Box::new(Zeroed::new(len)?));
        // Release publishes the chunk to `chunk`; Acquire receives a rival's.
        let (success, failure) = (Ordering::AcqRel, Ordering::Acquire);
        if self.chunks[number]
            .compare_exchange(ptr::null_mut(), mine, success, failure)
            .is_err()
        {
            // SAFETY: `mine` came from `Box::into_raw` above and was never shared.
            drop(unsafe { Box::from_raw(mine) });
        }
        Ok(())
    }
}

/// The chunk that holds the item `excess` places past the contiguous block, and its offset there.
fn locate(excess: u64) -> (usize, usize) {
    let shifted = excess + SMALLEST_CHUNK;
    let number = (shifted / SMALLEST_CHUNK).ilog2();
    (
        number as usize,
        (shifted - (SMALLEST_CHUNK << number)) as usize,
    )
}

impl<T> Drop for Arena<T> {
    fn drop(&mut self) {
        for chunk in &self.chunks {
            // Relaxed: `&mut self` has synchronised with every other user.
            let chunk = chunk.load(Ordering::Relaxed);
            if !chunk.is_null() {
                // SAFETY: `install` leaked this box, and no borrow of the arena remains.
                drop(unsafe { Box::from_raw(chunk) });
            }
        }
    }
}

#[cfg(all(test, not(tierhash_tiny)))]
mod tests {
    use super::*;
    use crate::sync::AtomicU32;

    #[test]
    fn every_position_has_its_own_item() {
        let arena = Arena::<AtomicU32>::new(10).unwrap();
        (0..5_000).for_each(|i| arena.get(i).store(i, Ordering::Relaxed));
        assert!((0..5_000).all(|i| arena.get(i).load(Ordering::Relaxed) == i));
    }

    #[test]
    fn the_last_position_has_a_chunk() {
        let (number, offset) = locate(u32::MAX.into());
        assert_eq!(number, CHUNKS - 1);
        assert!((offset as u64) < SMALLEST_CHUNK << number);
    }
}
