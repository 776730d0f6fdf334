//! A cache's second bound, on the total weight of its entries.

use std::hash::{BuildHasher, Hash};

use crossbeam_utils::CachePadded;

use super::Op;
use super::room::{NoRoom, Writer};
use crate::raw::{AllocError, Arena, Draft, Entry, NodeId, Store};
use crate::sync::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// A thread starts a grace period early once it has removed this share of the bound, so that a
/// few huge values do not wait for a whole batch.
const GARBAGE_SHARE: u64 = 32;

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u32 + Send + Sync>;

/// Weight is reserved before an entry appears, so the total never exceeds it.
pub(crate) struct Scale<K, V> {
    weigher: Weigher<K, V>,
    bound: u64,
    /// Relaxed throughout: it publishes nothing, and exchanges on one word are ordered anyway.
    total: CachePadded<AtomicU64>,
    /// By node. Relaxed: each is written before its node is published.
    weights: Arena<AtomicU32>,
}

impl<K, V> Scale<K, V> {
    pub(crate) fn new(
        capacity: usize,
        bound: u64,
        weigher: Weigher<K, V>,
    ) -> Result<Self, AllocError> {
        Ok(Self {
            weigher,
            bound,
            total: CachePadded::default(),
            weights: Store::<K, V>::column(capacity)?,
        })
    }

    pub(super) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(super) fn is_full(&self) -> bool {
        self.total() == self.bound
    }

    pub(super) fn weight_of(&self, node: NodeId) -> u32 {
        self.weights.get(node.get()).load(Relaxed)
    }

    fn try_reserve(&self, amount: u32) -> bool {
        let mut total = self.total();
        while u64::from(amount) <= self.bound - total {
            match self
                .total
                .compare_exchange(total, total + u64::from(amount), Relaxed, Relaxed)
            {
                Ok(_) => return true,
                Err(current) => total = current,
            }
        }
        false
    }

    fn release(&self, amount: u32) {
        if amount > 0 {
            self.total.fetch_sub(amount.into(), Relaxed);
        }
    }
}

/// Weight for an entry that is about to be stored, given back on drop unless the entry takes it.
pub(super) struct Reserved<'g, K, V> {
    scale: Option<&'g Scale<K, V>>,
    weight: u32,
    /// Less than `weight` by what the entry that it replaces weighs.
    amount: u32,
}

impl<K, V> Reserved<'_, K, V> {
    /// For when there is no weigher.
    pub(super) const NOTHING: Self = Self {
        scale: None,
        weight: 0,
        amount: 0,
    };

    #[inline(always)]
    pub(super) fn label(&self, draft: NodeId) {
        if let Some(scale) = self.scale {
            scale.weights.get(draft.get()).store(self.weight, Relaxed);
        }
    }

    /// Gives the entry's weight, if there is a weigher.
    #[inline(always)]
    pub(super) fn spend(mut self) -> Option<u32> {
        self.scale.take().map(|_| self.weight)
    }
}

impl<K, V> Drop for Reserved<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(scale) = self.scale {
            scale.release(self.amount);
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline]
    pub(super) fn scale(self) -> Option<&'g Scale<K, V>> {
        self.evictor()?.scale.as_ref()
    }

    #[inline]
    pub(super) fn weigh(self, draft: &Draft<'g, K, V>) -> u32 {
        self.scale()
            .map_or(0, |scale| (scale.weigher)(draft.key(), draft.value()))
    }

    /// Reserves what an entry of `weight` needs beyond that of the entry it is `replacing`.
    pub(super) fn reserve_weight(
        self,
        weight: u32,
        replacing: Option<Entry<'g, K, V>>,
        writer: Writer<'_, K>,
    ) -> Result<Reserved<'g, K, V>, NoRoom> {
        let Some(scale) = self.scale() else {
            return Ok(Reserved::NOTHING);
        };
        if u64::from(weight) > scale.bound {
            return Err(NoRoom::NeverFits);
        }
        let amount = weight.saturating_sub(replacing.map_or(0, |old| scale.weight_of(old.id())));
        let key_changed = || match replacing {
            Some(old) => old.reload().map(Entry::id) != Some(old.id()),
            None => writer.is_some_and(|(hash, key)| self.scope.find(hash, key).is_some()),
        };
        // Each failure to shed is followed by another try, since a rival may have shed instead.
        let (mut none_expired, mut none_evictable) = (false, false);
        while amount > 0 && !scale.try_reserve(amount) {
            if key_changed() {
                return Err(NoRoom::KeyChanged);
            } else if none_evictable {
                return Err(NoRoom::CrowdedOut);
            } else if none_expired {
                none_evictable = self.evict(writer).is_none();
            } else {
                none_expired = !self.remove_some_expired();
            }
        }
        Ok(Reserved {
            scale: Some(scale),
            weight,
            amount,
        })
    }

    /// Gives back the weight of an ended entry, less what its replacement has `inherited`.
    #[inline]
    pub(super) fn release_weight(self, ended: NodeId, inherited: u32) {
        let Some(scale) = self.scale() else { return };
        let weight = scale.weight_of(ended);
        scale.release(weight.saturating_sub(inherited));
        let garbage = &self.lane().retired_weight;
        garbage.add(weight.into());
        if garbage.get() > scale.bound / GARBAGE_SHARE && self.scope.hasten() {
            garbage.set(0);
        }
    }
}
