//! De-duplicated loading: the one place where a thread may wait for another.
//!
//! A [`caller`] that misses looks for its key's [`call`] in the [`registry`]. If there is none it
//! lists one, and as its leader runs its loader. Otherwise it waits in the call's [`queue`], which
//! only a second caller makes. These locks are taken by no other operation: a write tells a
//! load that it is out of date through [`crate::watch`].
//!
//! Everything that waits is polled, which blocking callers do with [`block_on`].

mod batch;
mod call;
mod caller;
mod queue;
mod registry;
mod single;
mod spawn;

pub(crate) use caller::{Caller, Miss};
pub(crate) use registry::Loads;
pub(crate) use single::{Terms, for_fetch};
pub(crate) use spawn::SharedCache;

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::engine::CacheCore;
use crate::sync::blocking::thread::{self, Thread};

/// The two parts of a cache, which loading uses together.
pub(crate) struct Loading<'a, K, V, S> {
    pub(crate) core: &'a CacheCore<K, V, S>,
    pub(crate) loads: &'a Loads<K, V>,
}

/// Polls on the calling thread until ready. Only a caller that has to wait pays for a waker.
#[inline]
pub(crate) fn block_on(mut poll: impl FnMut(&mut Context<'_>) -> Poll<()>) {
    if poll(&mut Context::from_waker(Waker::noop())).is_pending() {
        park_until_ready(&mut poll);
    }
}

#[cold]
fn park_until_ready(poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>) {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    while poll(&mut Context::from_waker(&waker)).is_pending() {
        thread::park();
    }
}
