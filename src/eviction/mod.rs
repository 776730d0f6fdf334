//! Which entry a full cache gives up.
//!
//! A policy sees only slot numbers. An entry keeps its slot for life, so its rank survives a
//! replacement, and a policy's mistake can cost a hit but never safety.

mod adaptive;
mod lru;

use std::ops::Range;

use adaptive::Adaptive;
pub(crate) use adaptive::Lane;
use lru::Lru;

use crate::raw::{AllocError, Geometry};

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
    /// keys. Reads of a hot entry write no shared memory, except once each time 1/64 of the entries is
    /// replaced.
    #[default]
    Adaptive,
    /// Exactly least-recently-used whenever operations do not overlap. Every use takes a number
    /// from one shared counter, so it scales worse.
    Lru,
}

#[allow(
    clippy::large_enum_variant,
    reason = "there is one for each cache, already boxed"
)]
pub(crate) enum Policy {
    Adaptive(Adaptive),
    Lru(Lru),
}

impl Policy {
    pub(crate) fn new(
        eviction: Eviction,
        capacity: usize,
        geometry: Geometry,
    ) -> Result<Self, AllocError> {
        match eviction {
            Eviction::Adaptive => Adaptive::new(capacity, geometry.slots()).map(Self::Adaptive),
            Eviction::Lru => Lru::new(geometry.slots()).map(Self::Lru),
        }
    }

    /// Starts fetching what [`Policy::admit`] will need for this hash.
    #[inline]
    pub(crate) fn expect(&self, hash: u64, likely_slots: Range<usize>) {
        if let Self::Adaptive(policy) = self {
            policy.expect(hash, likely_slots);
        }
    }

    /// Starts fetching what [`Policy::touch`] will need.
    #[inline]
    pub(crate) fn expect_use(&self, slot: usize) {
        if let Self::Adaptive(policy) = self {
            policy.expect_use(slot);
        }
    }

    /// An entry is about to appear in `slot`, which the caller has claimed.
    #[inline]
    pub(crate) fn admit(&self, slot: usize, hash: u64, lane: &Lane) {
        match self {
            Self::Adaptive(policy) => policy.admit(slot, hash, lane),
            Self::Lru(policy) => policy.admit(slot),
        }
    }

    /// The entry in `slot` was used. It may have left since.
    #[inline]
    pub(crate) fn touch(&self, slot: usize) {
        match self {
            Self::Adaptive(policy) => policy.touch(slot),
            Self::Lru(policy) => policy.touch(slot),
        }
    }

    /// The caller is about to give up `slot`.
    #[inline]
    pub(crate) fn vacate(&self, slot: usize, lane: &Lane) {
        match self {
            Self::Adaptive(policy) => policy.vacate(slot, lane),
            Self::Lru(policy) => policy.vacate(slot),
        }
    }

    /// Offers victims until `try_evict` gives the hash of one that it evicted and vacated. The
    /// search is bounded, and `false` says that it failed. `foresee` hears of likely victims
    /// in advance.
    #[inline]
    pub(crate) fn evict(
        &self,
        lane: &Lane,
        foresee: impl Fn(usize),
        try_evict: impl FnMut(usize) -> Option<u64>,
    ) -> bool {
        match self {
            Self::Adaptive(policy) => policy.evict(lane, foresee, try_evict),
            Self::Lru(policy) => policy.evict(try_evict),
        }
    }

    /// Greater for a slot that was used more recently.
    pub(crate) fn recency(&self, slot: usize) -> u64 {
        match self {
            Self::Adaptive(policy) => policy.recency(slot),
            Self::Lru(policy) => policy.recency(slot),
        }
    }

    /// Whether the policy takes `slot` to be occupied. Panics if a search for a victim would miss it.
    #[cfg(tierhash_checks)]
    pub(crate) fn audit(&self, slot: usize) -> bool {
        match self {
            Self::Adaptive(policy) => policy.audit(slot),
            Self::Lru(policy) => policy.audit(slot),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Adaptive(policy) => policy.bytes(),
            Self::Lru(policy) => policy.bytes(),
        }
    }
}
