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
#[path = "../../instruments/loom_atomics.rs"]
mod model;
#[cfg(crossbeam_loom)]
pub use model::set_racing;
#[cfg(crossbeam_loom)]
pub(crate) use {
    loom::{cell::UnsafeCell, sync::atomic::fence, thread_local},
    model::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize},
};

#[cfg(tierhash_checks)]
#[path = "../../instruments/stepped_atomics.rs"]
pub(crate) mod stepped;
#[cfg(tierhash_checks)]
pub(crate) use {
    cell::UnsafeCell,
    stepped::{
        AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
        shuttle_local as thread_local,
    },
};

#[cfg(not(crossbeam_loom))]
mod cell;
#[cfg(not(crossbeam_loom))]
pub(crate) use native::fence;
#[cfg(not(any(crossbeam_loom, tierhash_checks)))]
pub(crate) use {
    cell::UnsafeCell,
    native::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize},
};

/// Thread-locals that start as constants, which the checking builds' twins cannot say.
macro_rules! const_thread_local {
    ($($(#[$attribute:meta])* static $name:ident: $type:ty = $init:expr;)*) => {$(
        #[cfg(any(crossbeam_loom, tierhash_checks))]
        $crate::sync::thread_local!(static $name: $type = $init;);
        #[cfg(not(any(crossbeam_loom, tierhash_checks)))]
        std::thread_local!($(#[$attribute])* static $name: $type = const { $init });
    )*};
}
pub(crate) use const_thread_local;

/// What can wait for another thread, for `load` and `MutexMap` alone.
pub(crate) mod blocking {
    #[cfg(crossbeam_loom)]
    pub(crate) use loom::{
        sync::{Arc, Mutex, MutexGuard, RwLock},
        thread,
    };
    #[cfg(tierhash_checks)]
    pub(crate) use shuttle::{
        sync::{Arc, Mutex, MutexGuard, RwLock},
        thread,
    };
    #[cfg(not(any(crossbeam_loom, tierhash_checks)))]
    pub(crate) use std::{
        sync::{Arc, Mutex, MutexGuard, RwLock},
        thread,
    };

    #[inline]
    pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        unpoisoned(mutex.lock())
    }

    /// A panic in user code under a lock leaves what that guards usable.
    #[inline]
    pub(crate) fn unpoisoned<T>(result: std::sync::LockResult<T>) -> T {
        result.unwrap_or_else(std::sync::PoisonError::into_inner)
    }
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

    /// Adds `amount` until the result is dropped.
    #[inline]
    pub(crate) fn raise(&self, amount: u64) -> Raised<'_> {
        self.add(amount);
        Raised(self, amount)
    }

    /// Sets the tally to 1 until the result is dropped; `None` if it already is. This keeps
    /// housekeeping from recursing through the user code that it calls.
    #[inline]
    pub(crate) fn enter(&self) -> Option<Raised<'_>> {
        (self.get() == 0).then(|| self.raise(1))
    }
}

/// See [`Tally::raise`].
pub(crate) struct Raised<'a>(&'a Tally, u64);

impl Drop for Raised<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.sub(self.1);
    }
}

/// A count that any thread changes. Like a [`Tally`], it publishes nothing.
#[derive(Debug, Default)]
pub(crate) struct Counter(native::AtomicIsize);

impl Counter {
    pub(crate) const fn new(count: usize) -> Self {
        Self(native::AtomicIsize::new(count.cast_signed()))
    }

    /// Zero if a subtraction has overtaken its addition.
    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed).max(0).cast_unsigned()
    }

    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount.cast_signed(), Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn sub(&self, amount: usize) {
        self.0.fetch_sub(amount.cast_signed(), Ordering::Relaxed);
    }

    /// Leaves zero.
    pub(crate) fn take(&self) -> usize {
        match self.get() {
            0 => 0,
            _ => self.0.swap(0, Ordering::Relaxed).max(0).cast_unsigned(),
        }
    }
}

/// The serial number of the one store that something is used with. It publishes nothing.
#[derive(Debug, Default)]
pub(crate) struct FirstUser(native::AtomicU64);

impl FirstUser {
    /// Panics unless `serial`, which is not zero, is the first that it was given.
    #[inline]
    pub(crate) fn confirm(&self, serial: u64) {
        let order = Ordering::Relaxed;
        if self.0.load(order) != serial {
            let first = self.0.compare_exchange(0, serial, order, order);
            assert!(first.err().is_none_or(|first| first == serial));
        }
    }
}

/// Keeps other data off a value's cache lines. Alignment would too, but makes allocating much dearer.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Apart<T>([u64; 7], T, [u64; 7]);

impl<T> std::ops::Deref for Apart<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.1
    }
}
