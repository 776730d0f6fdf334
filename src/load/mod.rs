//! De-duplicated loading: the one place where a thread may wait for another.
//!
//! Callers that miss one key meet in a [`call`], which they find in the [`registry`]. One is its
//! [`leader`] and runs its loader; each of the others is a [`waiter`]. These locks are taken by no
//! other operation: a write tells a load that it is out of date through [`crate::watch`].
//!
//! Everything that waits is a future, which blocking callers run with [`block_on`]. No guard is held
//! across an `await`.

mod batch;
mod call;
mod leader;
mod park;
mod registry;
mod single;
mod spawn;
mod waiter;

pub(crate) use park::block_on;
pub(crate) use registry::Loads;
pub(crate) use spawn::Owner;

use crate::engine::CacheCore;
use crate::sync::blocking::{Mutex, MutexGuard};

/// The two parts of a cache, which loading uses together.
pub(crate) struct Loading<'a, K, V, S> {
    pub(crate) core: &'a CacheCore<K, V, S>,
    pub(crate) loads: &'a Loads<K, V>,
}

impl<K, V, S> Clone for Loading<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Loading<'_, K, V, S> {}

/// A panic in `Eq` or `Clone` under a lock leaves what it guards intact.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    // The thread sanitizer cannot see a contended `lock` succeed, but it does see a `try_lock`.
    #[cfg(tierhash_thread_sanitizer)]
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(std::sync::TryLockError::Poisoned(error)) => return error.into_inner(),
            Err(std::sync::TryLockError::WouldBlock) => std::thread::yield_now(),
        }
    }
    #[cfg(not(tierhash_thread_sanitizer))]
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
