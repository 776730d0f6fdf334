//! Finishing a job although user code panics in the middle of it.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The first panic of several calls into user code, kept until all of them have been made.
///
/// Unlike a drop guard, this never runs user code during an unwind, where a second panic aborts.
#[derive(Default)]
#[must_use = "a caught panic must be resumed"]
pub(crate) struct FirstPanic(Option<Box<dyn Any + Send>>);

impl FirstPanic {
    /// Runs `job`; `None` if it panicked.
    #[inline]
    pub(crate) fn catch<T>(&mut self, job: impl FnOnce() -> T) -> Option<T> {
        // The panic always reaches the caller in the end, so no broken state is hidden from it.
        catch_unwind(AssertUnwindSafe(job))
            .map_err(|payload| self.0.get_or_insert(payload))
            .ok()
    }

    /// Drops both, even if the first panics.
    #[inline]
    pub(crate) fn drop_each(&mut self, key: impl Sized, value: impl Sized) {
        self.catch(|| drop(value));
        self.catch(|| drop(key));
    }

    #[inline]
    pub(crate) fn resume(self) {
        if let Some(payload) = self.0 {
            resume_unwind(payload);
        }
    }

    /// For destructors: an unwind that is already under way takes precedence.
    #[inline]
    pub(crate) fn resume_unless_unwinding(self) {
        if self.0.is_some() && !std::thread::panicking() {
            self.resume();
        }
    }
}

/// Drops `unused` before giving `result`. Rust leaks a function's result if a destructor panics
/// on the way out, and a leaked `Ref` would hold its pin for ever.
#[inline]
pub(crate) fn discarding<T>(unused: impl Sized, result: T) -> T {
    drop(unused);
    result
}
