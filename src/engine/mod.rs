//! The one implementation behind `Table` and `Cache`: hashing, time, callbacks, statistics and
//! eviction, in safe code over the raw store.
//!
//! User code may panic or call back into the table at any point, so whatever an operation holds
//! across it is given back by a destructor, and an entry's bookkeeping is complete before its
//! callbacks run.

#[cfg(tierhash_checks)]
mod audit;
mod evict;
mod exit;
mod expiry;
mod lane;
mod lookup;
mod quick;
mod report;
mod room;
mod snapshot;
mod store;
mod time;
mod walk;
mod weight;
mod write;

use std::hash::{BuildHasher, Hash};

pub(crate) use evict::Evictor;
use lane::Lane;
pub(crate) use store::Landing;
pub(crate) use time::{Lifetimes, Time};
pub(crate) use walk::Cursor;
pub(crate) use weight::{Scale, Weigher};

use crate::clock::Clock;
use crate::entry_ref::Ref;
use crate::hooks::{Cause, Hooks};
use crate::min_tree::MinTree;
use crate::raw::{
    AllocError, Arena, Exit, Geometry, Guard, Intent, KeyHash, PerThread, Scope, Store, View,
};
use crate::sync::AtomicU64;
use crate::unwind::FirstPanic;

/// What both builders gather.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: usize,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) clock: Option<Box<dyn Clock>>,
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) record_stats: bool,
}

pub(crate) struct Core<K, V, S> {
    store: Store<K, V>,
    hasher: S,
    time: Time,
    hooks: Hooks<K, V>,
    record_stats: bool,
    /// There is no `on_get` and no `reset_ttl`.
    gets_only_read: bool,
    /// Lower bounds on the deadlines in each group of slots.
    deadlines: MinTree,
    /// With a maximum lifetime: the latest deadline that each node may be given.
    ceilings: Option<Box<Arena<AtomicU64>>>,
    lanes: PerThread<Lane>,
    built_capacity: usize,
    evictor: Option<Box<Evictor<K, V>>>,
}

/// A core, and a pin on its store.
///
/// With `EVICTS` false the core has no evictor, and the code for one is compiled out.
pub(crate) struct Op<'g, K, V, S, const EVICTS: bool> {
    core: &'g Core<K, V, S>,
    scope: Scope<'g, K, V>,
}

impl<K, V, S, const EVICTS: bool> Clone for Op<'_, K, V, S, EVICTS> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S, const EVICTS: bool> Copy for Op<'_, K, V, S, EVICTS> {}

impl<K, V, S> Core<K, V, S> {
    pub(crate) fn new(
        settings: Settings<K, V>,
        geometry: Geometry,
        hasher: S,
        evictor: Option<Evictor<K, V>>,
    ) -> Result<Self, AllocError> {
        let Settings {
            capacity,
            lifetimes,
            clock,
            hooks,
            record_stats,
        } = settings;
        let ceilings = lifetimes
            .max
            .map(|_| Store::<K, V>::column(capacity).map(Box::new));
        Ok(Self {
            store: Store::new(capacity, geometry)?,
            hasher,
            gets_only_read: hooks.on_get.is_none() && lifetimes.reset.is_none(),
            time: Time::new(clock, lifetimes),
            hooks,
            record_stats,
            deadlines: MinTree::new(geometry.groups())?,
            ceilings: ceilings.transpose()?,
            lanes: PerThread::new()?,
            built_capacity: capacity,
            evictor: evictor.map(Box::new),
        })
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Guard<'_, K, V> {
        self.store.pin()
    }

    #[inline]
    pub(crate) fn op<'g, const EVICTS: bool>(
        &'g self,
        scope: Scope<'g, K, V>,
    ) -> Op<'g, K, V, S, EVICTS> {
        debug_assert!(EVICTS || self.evictor.is_none());
        Op { core: self, scope }
    }

    /// Runs `find` under a new pin, which the entry that it finds then keeps.
    #[inline(always)]
    pub(crate) fn lend<'a, E, const EVICTS: bool>(
        &'a self,
        find: impl for<'g> FnOnce(Op<'g, K, V, S, EVICTS>) -> Result<View<'g, K, V>, E>,
    ) -> Result<Ref<'a, K, V>, E> {
        let held = self.pin().hold(
            #[inline(always)]
            |guard| find(self.op(guard.scope())),
        )?;
        Ok(Ref::new(held, &self.time))
    }

    #[inline]
    pub(crate) fn hooks(&self) -> &Hooks<K, V> {
        &self.hooks
    }

    pub(crate) fn hasher(&self) -> &S {
        &self.hasher
    }

    #[inline]
    pub(crate) fn evictor(&self) -> Option<&Evictor<K, V>> {
        self.evictor.as_deref()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.evictor().map_or(self.built_capacity, Evictor::limit)
    }

    pub(crate) fn len(&self) -> usize {
        let withheld = self.evictor().map_or(0, Evictor::withheld);
        self.store
            .permits_in_use()
            .saturating_sub(withheld)
            .min(self.capacity())
    }

    pub(crate) fn reclaim(&self) {
        self.store.reclaim();
    }
}

impl<K, V, S: BuildHasher> Core<K, V, S> {
    #[inline(always)]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::new(self.hasher.hash_one(key))
    }

    /// Hashes a key and starts fetching its bucket, which then arrives while the thread pins.
    #[inline(always)]
    pub(crate) fn hash_and_prefetch<Q: Hash + ?Sized>(&self, key: &Q, intent: Intent) -> KeyHash {
        let hash = self.hash(key);
        self.store.prefetch_home(hash, intent);
        hash
    }
}

impl<'g, K, V, S, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline]
    fn evictor(self) -> Option<&'g Evictor<K, V>> {
        if EVICTS { self.core.evictor() } else { None }
    }
}

impl<K, V, S> Drop for Core<K, V, S> {
    /// Gives the remaining entries their exit callbacks. The store then drops them.
    fn drop(&mut self) {
        if !self.hooks.hears_exits() || self.store.permits_in_use() == 0 {
            return;
        }
        let (guard, mut panic) = (self.store.pin(), FirstPanic::default());
        for entry in self
            .store
            .slots()
            .filter_map(|slot| guard.scope().entry_at(slot))
        {
            let expired = panic.catch(|| self.time.has_passed(entry.deadline()));
            panic.catch(|| match expired {
                Some(true) => self
                    .hooks
                    .report_exit(entry.key(), entry.value(), Exit::Expired),
                _ => self
                    .hooks
                    .report_del(entry.key(), entry.value(), Cause::Dropped),
            });
        }
        panic.resume_unless_unwinding();
    }
}
