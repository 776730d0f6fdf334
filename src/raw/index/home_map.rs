//! Where each key's home bucket probably is, for a thread that is not pinned yet.
//!
//! The locked instruction in a pin holds back later loads until earlier cache misses have ended,
//! the last operation's too. A prefetch before the pin overlaps with those. The directory cannot be
//! read then, so a large one keeps a copy of what the prefetch needs, and each thread has a share
//! in that copy. Its addresses are never followed, so a stale or torn one costs only the prefetch.

use std::sync::Arc;

use super::Index;
use super::bucket::Bucket;
use super::geometry::{KeyHash, home_of, scale};
use super::segment::Segment;
use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_collect};
use crate::raw::platform::{Access, prefetch};
use crate::sync::{TINY, Tally};

/// A shorter directory leads to about a megabyte of buckets at most, which a core's cache holds.
const SHORTEST: usize = if TINY { 2 } else { 128 };

/// What a thread is about to do under a new pin.
#[derive(Clone, Copy)]
pub(crate) enum Upcoming {
    Read(KeyHash),
    Write(KeyHash),
    Any,
}

/// A segment's primary tier.
#[derive(Default)]
struct Primary {
    address: Tally,
    salt: Tally,
    homes: Tally,
}

/// It has a tier for each entry of its directory, or nothing.
#[derive(Clone, Default)]
pub(in crate::raw) struct HomeMap(Option<Arc<Box<[Primary]>>>);

impl HomeMap {
    pub(super) fn new(len: usize) -> Result<Self, AllocError> {
        let tiers = (len >= SHORTEST).then(|| try_collect((0..len).map(|_| Primary::default())));
        Ok(Self(tiers.transpose()?.map(Arc::new)))
    }

    pub(super) fn set(&self, entry: usize, segment: &Segment) {
        if let Some(tier) = self.0.as_ref().map(|tiers| &tiers[entry]) {
            tier.address.set(segment.buckets.as_ptr().addr() as u64);
            tier.salt.set(segment.geometry.salt());
            tier.homes.set(segment.geometry.homes().into());
        }
    }

    #[inline(always)]
    pub(in crate::raw) fn prefetch(&self, upcoming: Upcoming) {
        let (hash, access) = match upcoming {
            Upcoming::Read(hash) => (hash, Access::Read),
            Upcoming::Write(hash) => (hash, Access::Write),
            Upcoming::Any => return,
        };
        if let Some(tiers) = &self.0 {
            // SAFETY: there is at least one, and `scale` stays below the length.
            let tier = unsafe { tiers.get_unchecked(scale(hash.bits(), tiers.len())) };
            let buckets = std::ptr::without_provenance::<Bucket>(tier.address.get() as usize);
            let home = home_of(hash, tier.salt.get(), tier.homes.get() as usize);
            prefetch(buckets.wrapping_add(home), access);
        }
    }

    /// No two maps that are alive have the same, unless both are empty.
    pub(in crate::raw) fn identity(&self) -> u64 {
        self.0
            .as_ref()
            .map_or(0, |it| Arc::as_ptr(it).addr() as u64)
    }

    /// Zero or a power of two.
    pub(in crate::raw) fn len(&self) -> usize {
        self.0.as_deref().map_or(0, |tiers| tiers.len())
    }

    /// Of this map and of the earlier ones, of these `lens`, that idle threads still share.
    /// Maps of one length count once.
    pub(in crate::raw) fn bytes(&self, lens: impl IntoIterator<Item = usize>) -> usize {
        lens.into_iter()
            .fold(self.len(), |distinct, len| distinct | len)
            * size_of::<Primary>()
    }
}

/// One thread's share in the directory, which it may read while it is not pinned.
#[derive(Default)]
pub(in crate::raw) struct DirectoryShare {
    map: std::cell::Cell<HomeMap>,
    /// For statistics, which may not look at the map.
    len: Tally,
}

impl DirectoryShare {
    /// # Safety
    ///
    /// No other thread calls this, `renew` or `clear` meanwhile.
    #[inline(always)]
    pub(in crate::raw) unsafe fn prefetch(&self, upcoming: Upcoming) {
        // SAFETY: as the caller promises, and a prefetch calls nothing.
        unsafe { (*self.map.as_ptr()).prefetch(upcoming) };
    }

    /// Says whether the other threads are still to hear of the current directory.
    ///
    /// # Safety
    ///
    /// As for `prefetch`.
    pub(in crate::raw) unsafe fn renew(&self, index: &Index, pin: Pin<'_>) -> bool {
        let (current, own) = (&index.directory(pin).home_map, self.map.take());
        let is_current = own.identity() == current.identity();
        self.map.set(if is_current { own } else { current.clone() });
        self.len.set(current.len() as u64);
        let is_news = index.announced_home_map.get() != current.identity();
        if is_news {
            index.announced_home_map.set(current.identity());
        }
        is_news
    }

    /// # Safety
    ///
    /// As for `prefetch`.
    pub(in crate::raw) unsafe fn clear(&self) {
        self.map.take();
    }
}

impl Index {
    /// What the threads' `shares` keep allocated.
    pub(in crate::raw) fn shared_bytes<'a>(
        &self,
        pin: Pin<'_>,
        shares: impl Iterator<Item = &'a DirectoryShare>,
    ) -> usize {
        (self.directory(pin).home_map).bytes(shares.map(|it| it.len.get() as usize))
    }
}
