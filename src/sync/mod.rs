//! The one door to atomics and thread-locals: `std` in a normal build, an instrumented twin in
//! a checking build, so that the checks run the shipped code.
//!
//! The words that the protocol decides on (tags, slots, node states, permits and deadline hints)
//! are read and exchanged with `SeqCst`. That is free on x86-64, and lets the argument in
//! `docs/correctness.md` speak of one order of steps. The few plain stores to them are `Release`,
//! and say what they pair with.

use std::sync::atomic as native;

pub(crate) use native::Ordering;

#[cfg(crossbeam_loom)]
mod model;
#[cfg(crossbeam_loom)]
pub(crate) use {
    loom::{
        cell::{Cell, UnsafeCell},
        thread_local,
    },
    model::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize},
};

#[cfg(tierhash_checks)]
pub(crate) mod stepped;
#[cfg(tierhash_checks)]
pub(crate) use {
    cell::UnsafeCell,
    stepped::{
        AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, PerCheck,
        shuttle_local as thread_local,
    },
};

#[cfg(not(crossbeam_loom))]
mod cell;
#[cfg(not(crossbeam_loom))]
pub(crate) use std::cell::Cell;
#[cfg(not(any(crossbeam_loom, tierhash_checks)))]
pub(crate) use {
    cell::UnsafeCell,
    native::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize},
    std::thread_local,
};

/// What can wait for another thread, for `load` alone.
pub(crate) mod blocking {
    #[cfg(crossbeam_loom)]
    pub(crate) use loom::{
        sync::{Mutex, MutexGuard},
        thread,
    };
    #[cfg(tierhash_checks)]
    pub(crate) use shuttle::{
        sync::{Mutex, MutexGuard},
        thread,
    };
    #[cfg(not(any(crossbeam_loom, tierhash_checks)))]
    pub(crate) use std::{
        sync::{Mutex, MutexGuard},
        thread,
    };
}

/// Whether buckets, batches and trees are shrunk so that a few keys reach the rare paths.
pub(crate) const TINY: bool = cfg!(any(crossbeam_loom, tierhash_tiny));

/// A number that one thread writes, without a locked instruction, and any thread may read.
///
/// Nothing is published through it, so every access is `Relaxed` and models need not see it.
#[derive(Debug, Default)]
pub(crate) struct Tally(native::AtomicU64);

impl Tally {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub(crate) fn sub(&self, amount: u64) {
        self.set(self.get().wrapping_sub(amount));
    }

    /// Sets the tally to 1 until the result is dropped; `None` if it already is. This keeps
    /// housekeeping from recursing through the user code that it calls.
    #[inline]
    pub(crate) fn enter(&self) -> Option<Entered<'_>> {
        (self.get() == 0).then(|| {
            self.set(1);
            Entered(self)
        })
    }
}

/// See [`Tally::enter`].
pub(crate) struct Entered<'a>(&'a Tally);

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.set(0);
    }
}
