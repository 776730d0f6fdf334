//! A cache's bounds, and which entry it gives up to keep them.
//!
//! A policy sees only slots. An entry keeps its slot's rank when it is replaced or its segment is
//! rebuilt, and a policy's mistake can cost a hit but never safety.

mod adaptive;
mod limit;
mod lru;
mod weights;

pub(crate) use adaptive::{Adaptive, ThreadState};
pub(crate) use limit::Limit;
pub(crate) use weights::{Reserved, Weigher, Weights};

use self::lru::Lru;
use crate::cold::out_of_line;
use crate::raw::{KeyHash, PinnedIndex, Ranking, Slot};

/// How a [`Cache`](crate::Cache) chooses what to evict. Both policies are lock-free.
///
/// ```
/// use tierhash::{Cache, Eviction};
///
/// let cache = Cache::builder(3).eviction(Eviction::Lru).build()?;
/// cache.extend([('a', 1), ('b', 2), ('c', 3)]);
/// cache.get(&'a');
/// cache.insert('d', 4);
///
/// let order: String = cache.iter_by_recency().map(|entry| *entry.key()).collect();
/// assert_eq!(order, "dac");
/// # Ok::<(), tierhash::BuildError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// Resists scans and loops, and follows the workload between favouring recent and frequent
    /// keys. Reads of a hot entry write no shared memory, except once each time 1/32 of the entries is
    /// replaced.
    #[default]
    Adaptive,
    /// Exactly least-recently-used whenever operations do not overlap. Every use takes a number
    /// from one shared counter, so it scales worse.
    Lru,
}

/// What a victim is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Entry,
    /// An entry that weighs nothing is of no use.
    Weight,
}

/// How many entries a cache has, and how many of them its victims are chosen from.
#[derive(Clone, Copy)]
pub(crate) struct Population {
    pub(crate) all: usize,
    pub(crate) evictable: usize,
}

pub(crate) enum Policy {
    Adaptive(Adaptive),
    Lru(Lru),
}

impl Policy {
    pub(crate) fn new(eviction: Eviction) -> Self {
        match eviction {
            Eviction::Adaptive => Self::Adaptive(Adaptive::default()),
            Eviction::Lru => Self::Lru(Lru::default()),
        }
    }

    /// What the index must keep for it.
    pub(crate) fn ranking(&self, weighed: bool) -> Ranking {
        match self {
            Self::Adaptive(_) => Ranking::Ranks { weighed },
            Self::Lru(_) => Ranking::Stamps { weighed },
        }
    }

    /// What to record for a key that is about to be added.
    #[inline(always)]
    pub(crate) fn admit(&self, index: PinnedIndex<'_>, thread: &ThreadState, hash: KeyHash) -> u64 {
        match self {
            Self::Adaptive(policy) => policy.admit(index, thread, hash).into(),
            Self::Lru(policy) => policy.next_stamp(),
        }
    }

    /// The entry in `slot` was used. It may have left since.
    #[inline(always)]
    pub(crate) fn touch<'g>(&self, index: PinnedIndex<'g>, slot: Slot<'g>) {
        match self {
            Self::Adaptive(policy) => policy.touch(slot),
            Self::Lru(policy) => policy.touch(index, slot),
        }
    }

    /// Offers victims until `try_evict` gives the hash of one that it evicted. The search is
    /// bounded, and `None` says that it failed.
    #[inline]
    pub(crate) fn evict<'g, T>(
        &self,
        index: PinnedIndex<'g>,
        thread: &ThreadState,
        need: Need,
        try_evict: impl Fn(Slot<'g>) -> Option<(KeyHash, T)>,
    ) -> Option<T> {
        match self {
            Self::Adaptive(policy) => policy.evict(index, thread, need, try_evict),
            Self::Lru(lru) => {
                out_of_line(move || lru.evict(index, need, |it| Some(try_evict(it)?.1)))
            }
        }
    }

    /// Greater for an entry that was used more recently.
    pub(crate) fn recency(&self, slot: Slot<'_>) -> u64 {
        match self {
            Self::Adaptive(policy) => policy.recency(slot),
            Self::Lru(_) => slot.stamp(),
        }
    }
}
