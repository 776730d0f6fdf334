//! The operations, written once for `Map`, `Table` and `Cache`, in safe code over the raw store.
//!
//! User code may panic or call back into the table at any point, so whatever an operation holds
//! across it is given back by a destructor, and an entry's bookkeeping is complete before its
//! callbacks run.

#[cfg(tierhash_checks)]
#[path = "../../instruments/audit_engine.rs"]
mod audit;
mod bound;
mod compute;
mod counters;
mod evict;
mod insert;
mod loaded;
mod read;
mod remove;
mod resize;
mod room;
mod sweep;
mod unstored;
mod walk;
mod write;

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

pub(crate) use bound::{Bound, Evicting, Refusing, Unbounded};
pub use compute::Change;
pub(crate) use loaded::Load;

use self::counters::Counters;
use crate::eviction::{Adaptive, Policy, ThreadState};
use crate::expiry::{Clock, Expiry, Lifetimes, Sweeper};
use crate::hooks::{Cause, EXITS, Hooks, Nesting};
use crate::raw::{self, Exit, KeyHash, MAX_CAPACITY, Options, Ranking, Rehash, Store, Upcoming};
use crate::sync::Tally;
use crate::unwind::FirstPanic;

pub(crate) type Guard<K, V> = raw::Guard<K, V, PerThread>;
pub(crate) type OwnedGuard<'s, K, V> = raw::OwnedGuard<'s, K, V, PerThread>;
pub(crate) type Entry<'g, K, V> = raw::Entry<'g, K, V, PerThread>;
type Draft<'g, K, V> = raw::Draft<'g, K, V, PerThread>;
pub(crate) type CacheCore<K, V, S> = Core<K, V, S, Evicting<K, V>>;

/// A write has left its [`Full`](crate::Full) where its caller asked. A result that carried that
/// would be copied at each level of an unoptimised build.
pub(crate) struct Refused;

/// What each part of the engine keeps for one thread, so that bookkeeping writes no shared line.
#[derive(Default)]
pub(crate) struct PerThread {
    sweeper: Sweeper,
    counters: Option<Box<Counters>>,
    eviction: ThreadState,
    nesting: Nesting,
    /// These keep a callback from repeating, without end, the work that called it.
    is_lowering: Tally,
    is_passing_through: Tally,
}

impl raw::Local for PerThread {
    fn absorb(&self, other: &Self) {
        (self.counters.iter().zip(&other.counters)).for_each(|(own, other)| own.absorb(other));
    }

    fn heap_bytes(&self) -> usize {
        self.counters.as_deref().map_or(0, size_of_val)
    }
}

/// What every builder gathers.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: usize,
    pub(crate) collision_rate: f64,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) clock: Option<Arc<dyn Clock>>,
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) record_stats: bool,
}

pub(crate) struct Core<K, V, S, B> {
    store: Store<K, V, PerThread>,
    hasher: S,
    expiry: Expiry,
    hooks: Hooks<K, V>,
    bound: B,
    record_stats: bool,
}

impl<K, V, S, B: Bound<K, V>> Core<K, V, S, B> {
    pub(crate) fn new(settings: Settings<K, V>, hasher: S, bound: B) -> Self {
        let Settings {
            hooks,
            record_stats,
            ..
        } = settings;
        let expiry = Expiry::new(settings.clock, settings.lifetimes, hooks.ttl_from.is_some());
        let is_weighed = bound.weights().is_some();
        let options = Options {
            capacity: B::IS_BOUNDED.then_some(settings.capacity),
            collision_rate: settings.collision_rate,
            ranking: (bound.evicting()).map_or(Ranking::None, |it| it.policy.ranking(is_weighed)),
            fields: expiry.fields() + usize::from(is_weighed),
        };
        Self::assemble(options, hasher, expiry, hooks, bound, record_stats)
    }

    fn assemble(
        options: Options,
        hasher: S,
        expiry: Expiry,
        hooks: Hooks<K, V>,
        bound: B,
        record_stats: bool,
    ) -> Self {
        let counting = || PerThread {
            counters: Some(Box::default()),
            ..PerThread::default()
        };
        let new_local: fn() -> _ = match record_stats {
            true => counting,
            false => PerThread::default,
        };
        Self {
            store: Store::new(options, new_local),
            hasher,
            expiry,
            hooks,
            bound,
            record_stats,
        }
    }

    #[inline]
    pub(crate) fn pin(&self) -> OwnedGuard<'_, K, V> {
        self.store.pin(Upcoming::Any)
    }

    #[inline(always)]
    pub(crate) fn pin_for(&self, upcoming: Upcoming) -> OwnedGuard<'_, K, V> {
        self.store.pin(upcoming)
    }

    #[inline]
    pub(crate) fn pinned<T>(&self, job: impl FnOnce(&Guard<K, V>) -> T) -> T {
        self.pin().run(job)
    }

    #[inline]
    pub(crate) fn hooks(&self) -> &Hooks<K, V> {
        &self.hooks
    }

    #[inline]
    pub(crate) fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    pub(crate) fn hasher(&self) -> &S {
        &self.hasher
    }

    pub(crate) fn capacity(&self) -> usize {
        (self.bound.evicting()).map_or(self.built_capacity(), |it| it.limit.capacity())
    }

    fn built_capacity(&self) -> usize {
        self.store.options().capacity.unwrap_or(MAX_CAPACITY)
    }

    #[inline]
    fn adaptive(&self) -> Option<&Adaptive> {
        match &self.bound.evicting()?.policy {
            Policy::Adaptive(policy) => Some(policy),
            Policy::Lru(_) => None,
        }
    }

    pub(crate) fn len(&self) -> usize {
        (self.store.pin_if_used()).map_or(0, |guard| self.len_under(&guard))
    }

    pub(crate) fn is_empty(&self) -> bool {
        (self.store.pin_if_used()).is_none_or(|guard| guard.is_empty(|| self.withheld()))
    }

    fn len_under(&self, guard: &Guard<K, V>) -> usize {
        (guard.permits().len(|| self.withheld())).min(self.built_capacity())
    }

    /// The permits that a lowered capacity keeps out of use.
    fn withheld(&self) -> usize {
        self.bound.evicting().map_or(0, |it| it.limit.withheld())
    }

    pub(crate) fn reclaim(&self) {
        self.store.reclaim();
    }
}

impl<K, V, S: BuildHasher, B> Core<K, V, S, B> {
    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        self.store.key_hash(self.hasher.hash_one(key))
    }

    #[inline]
    fn rehash(&self) -> impl Rehash<K>
    where
        K: Hash,
    {
        |key: &K| self.hash(key)
    }
}

impl<K, V, S, B> Core<K, V, S, B> {
    /// Takes the next live entry out of a core that is good for nothing else afterwards. Each entry
    /// gets its exit callback first, with `cause` unless it has expired.
    pub(crate) fn take_next(&mut self, cause: Cause, panic: &mut FirstPanic) -> Option<(K, V)> {
        loop {
            let (key, value, deadline) = self.store.take_next()?;
            if panic.catch(|| self.expiry.has_passed(deadline)) != Some(true) {
                panic.catch(|| self.hooks.call_del(&key, &value, cause));
                return Some((key, value));
            }
            panic.catch(|| self.hooks.call_exit(&key, &value, Exit::Expired));
            panic.drop_each(key, value);
        }
    }
}

impl<K, V, S, B> Drop for Core<K, V, S, B> {
    fn drop(&mut self) {
        let mut panic = FirstPanic::default();
        // Otherwise the store has only to drop them.
        while self.hooks.hears(EXITS)
            && let Some((key, value)) = self.take_next(Cause::Dropped, &mut panic)
        {
            panic.drop_each(key, value);
        }
        panic.resume_unless_unwinding();
    }
}
