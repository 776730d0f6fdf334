//! One value for each seat that asks, owned by the container and not by the thread.

use std::ptr;

use super::arena::Arena;
use super::list::List;
use super::zeroed::AllocError;
use crate::sync::{AtomicPtr, Ordering, TINY};

/// Seats numbered below this are found without a detour.
const EXPECTED_SEATS: usize = if TINY { 4 } else { 128 };

pub(crate) struct PerThread<T> {
    by_seat: Arena<AtomicPtr<T>>,
    all: List<T>,
}

impl<T> PerThread<T> {
    pub(crate) fn new() -> Result<Self, AllocError> {
        Ok(Self {
            by_seat: Arena::new(EXPECTED_SEATS)?,
            all: List::default(),
        })
    }

    /// The value for `seat`. Callers that race on one seat may each get a value of their own.
    #[inline(always)]
    pub(crate) fn get_or(&self, seat: u32, make: impl Fn() -> T) -> &T {
        let cell = self.by_seat.get(seat);
        // SAFETY: the pointer is null or leads into `all`, which lives as long as `self`. Acquire
        // pairs with the store in `create`.
        match unsafe { cell.load(Ordering::Acquire).as_ref() } {
            Some(value) => value,
            None => self.create(cell, make),
        }
    }

    #[cold]
    fn create(&self, cell: &AtomicPtr<T>, make: impl Fn() -> T) -> &T {
        let value = self.all.push(|_| make());
        // Release: pairs with `get_or`.
        cell.store(ptr::from_ref(value).cast_mut(), Ordering::Release);
        value
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.all.iter()
    }
}
