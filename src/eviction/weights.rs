//! A cache's second bound, on the total weight of its entries.

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, Counter};

/// Removed entries are dropped at once when they weigh more than this share of the bound.
const REMOVED_SHARE: u64 = 10;

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u32 + Send + Sync>;

/// Weight is reserved before an entry appears, so the total never exceeds a steady bound.
///
/// The bound and the total are `SeqCst`, so that of a write and a lowering of the bound, at least
/// one sees that the total is too high.
pub(crate) struct Weights<K, V> {
    weigher: Weigher<K, V>,
    bound: AtomicU64,
    sums: CachePadded<Sums>,
}

#[derive(Default)]
struct Sums {
    total: AtomicU64,
    /// The entries that weigh nothing.
    weightless: Counter,
    /// What has been removed since a thread last set about dropping it all. Relaxed: it only steers that.
    removed: std::sync::atomic::AtomicU64,
}

impl<K, V> Weights<K, V> {
    pub(crate) fn new(bound: u64, weigher: Weigher<K, V>) -> Self {
        Self {
            weigher,
            bound: AtomicU64::new(bound),
            sums: CachePadded::default(),
        }
    }

    #[inline]
    pub(crate) fn total(&self) -> u64 {
        self.sums.total.load(SeqCst)
    }

    #[inline]
    pub(crate) fn bound(&self) -> u64 {
        self.bound.load(SeqCst)
    }

    pub(crate) fn set_bound(&self, bound: u64) {
        self.bound.store(bound, SeqCst);
    }

    #[inline]
    pub(crate) fn weigh(&self, key: &K, value: &V) -> u32 {
        (self.weigher)(key, value)
    }

    #[inline]
    pub(crate) fn try_reserve(&self, amount: u32) -> Option<Reserved<'_>> {
        let (total, amount) = (&self.sums.total, u64::from(amount));
        loop {
            let seen = self.total();
            let raised = seen.checked_add(amount).filter(|&it| it <= self.bound());
            let exchange = |raised| total.compare_exchange(seen, raised, SeqCst, SeqCst);
            if amount == 0 || exchange(raised?).is_ok() {
                return Some(Reserved { total, amount });
            }
        }
    }

    #[inline]
    pub(crate) fn weightless(&self) -> usize {
        self.sums.weightless.get()
    }

    /// Counts an entry that has been stored.
    #[inline]
    pub(crate) fn count_stored(&self, weight: u32) {
        if weight == 0 {
            self.sums.weightless.add(1);
        }
    }

    /// Gives back the weight of an ended entry, less what its replacement has `inherited`.
    #[inline]
    pub(crate) fn release(&self, weight: u32, inherited: u32) {
        if weight == 0 {
            self.sums.weightless.sub(1);
        }
        let (total, amount) = (&self.sums.total, weight.saturating_sub(inherited).into());
        drop(Reserved { total, amount });
    }

    /// Counts a value that is waiting to be dropped, and says whether all such should be now.
    #[inline]
    pub(crate) fn count_removed(&self, weight: u32) -> bool {
        let (removed, weight) = (&self.sums.removed, u64::from(weight));
        let is_over = removed.fetch_add(weight, Relaxed) + weight > self.bound() / REMOVED_SHARE;
        if is_over {
            removed.store(0, Relaxed);
        }
        is_over
    }
}

/// Weight for an entry that is about to be stored, given back on drop unless the entry takes it.
pub(crate) struct Reserved<'a> {
    total: &'a AtomicU64,
    amount: u64,
}

impl Reserved<'_> {
    #[inline]
    pub(crate) fn spend(self) {
        std::mem::forget(self);
    }
}

impl Drop for Reserved<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.amount > 0 {
            self.total.fetch_sub(self.amount, SeqCst);
        }
    }
}
