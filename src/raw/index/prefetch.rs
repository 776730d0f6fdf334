//! Fetching a key's home bucket before the thread is pinned.
//!
//! The locked instruction in a pin holds back later loads until earlier cache misses have ended,
//! the last operation's too. A prefetch before the pin overlaps with those. Nothing protects the
//! directory then, so each thread keeps a share in the routes of a large one. They are not
//! followed, so a stale one costs only the prefetch.

use std::cell::Cell;

use super::PinnedIndex;
use super::block::{Route, buckets_of};
use super::directory::Routes;
use super::geometry::{KeyHash, scale};
use crate::raw::platform::{Access, prefetch};
use crate::sync::{AtomicPtr, Ordering::Relaxed, TINY, Tally};

/// A shorter directory leads to about a megabyte of buckets at most, which a core's cache holds.
const SHORTEST: usize = if TINY { 2 } else { 128 };

/// What a thread is about to do under a new pin.
#[derive(Clone, Copy)]
pub(crate) enum Upcoming {
    Read(KeyHash),
    Write(KeyHash),
    Any,
}

/// One thread's share in the directory.
#[derive(Default)]
pub(in crate::raw) struct DirectoryShare {
    routes: Cell<Option<Routes>>,
    /// For statistics, which may not look at the routes.
    len: Tally,
}

impl Route {
    #[inline(always)]
    pub(super) fn prefetch(self, hash: KeyHash, access: Access) {
        let buckets = buckets_of(self.segment());
        prefetch(buckets.wrapping_add(self.home(hash) as usize), access);
    }
}

impl DirectoryShare {
    /// # Safety
    ///
    /// No other thread calls this, `renew` or `clear` meanwhile.
    #[inline(always)]
    pub(in crate::raw) unsafe fn prefetch(&self, upcoming: Upcoming) {
        let (hash, access) = match upcoming {
            Upcoming::Read(hash) => (hash, Access::Read),
            Upcoming::Write(hash) => (hash, Access::Write),
            Upcoming::Any => return,
        };
        // SAFETY: as the caller promises, and a prefetch calls nothing.
        if let Some(routes) = unsafe { &*self.routes.as_ptr() } {
            // SAFETY: there is at least one, and `scale` stays below the length.
            let route = unsafe { routes.get_unchecked(scale(hash.bits(), routes.len())) };
            // Relaxed: it is not followed.
            Route(route.load(Relaxed)).prefetch(hash, access);
        }
    }

    /// Says whether the other threads are still to hear of the current directory.
    ///
    /// # Safety
    ///
    /// As for `prefetch`.
    pub(in crate::raw) unsafe fn renew(&self, index: PinnedIndex<'_>) -> bool {
        let current = Some(&index.directory().routes).filter(|it| it.len() >= SHORTEST);
        let identity = |routes: Option<&Routes>| routes.map_or(0, |it| it.as_ptr().addr() as u64);
        let own = self.routes.take();
        let is_current = identity(own.as_ref()) == identity(current);
        self.routes
            .set(if is_current { own } else { current.cloned() });
        self.len.set(current.map_or(0, |it| it.len() as u64));
        let is_news = index.announced_routes.get() != identity(current);
        if is_news {
            index.announced_routes.set(identity(current));
        }
        is_news
    }

    /// # Safety
    ///
    /// As for `prefetch`.
    pub(in crate::raw) unsafe fn clear(&self) {
        self.routes.take();
    }
}

impl<'g> PinnedIndex<'g> {
    /// The routes of earlier directories that idle threads' `shares` keep. Those of one length,
    /// which is a power of two, count once.
    pub(in crate::raw) fn shared_bytes<'a>(
        self,
        shares: impl Iterator<Item = &'a DirectoryShare>,
    ) -> usize {
        let lens = shares.fold(0, |lens, share| lens | share.len.get() as usize);
        (lens & !self.directory().len()) * size_of::<AtomicPtr<()>>()
    }
}
