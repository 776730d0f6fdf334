//! The five callbacks, the words that they hear and answer with, and when they run.
//!
//! Exit callbacks go through a queue. It is normally drained at once, but not while a write is
//! making room for an entry that is still to appear, since a callback that wrote the same key would
//! evict again without end. Nor is it drained deep inside other exit callbacks, since one that
//! meets expired entries would otherwise recurse once for each.

use std::sync::Arc;

use crate::expiry::Ttl;
use crate::raw::{Entry, Exit, Guard, Local};
use crate::sync::{Raised, Tally};
use crate::unwind::FirstPanic;

/// What a callback wants done with the entry that it was shown.
///
/// It applies to that entry only: if the entry has been replaced or has expired meanwhile, nothing
/// happens. Either way, the call still reports what it found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// Apply [`reset_ttl`](crate::TableBuilder::reset_ttl), as happens without a callback.
    #[default]
    Refresh,
    /// Leave the deadline as it is.
    Keep,
    /// Give it a new deadline.
    SetTtl(Ttl),
    /// Remove it, with [`Cause::Removed`].
    Remove,
}

/// Why an entry left, as told to [`on_del`](crate::TableBuilder::on_del).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// By `remove`, `remove_if`, `retain`, `clear` or [`Verdict::Remove`].
    Removed,
    /// By a write of a new value for its key.
    Replaced,
    /// To make room in a [`Cache`](crate::Cache).
    Evicted,
    /// The table was dropped.
    Dropped,
}

type Observer<K, V, T = ()> = Arc<dyn Fn(&K, &V) -> T + Send + Sync>;
type OnDel<K, V> = Arc<dyn Fn(&K, &V, Cause) + Send + Sync>;

/// How deep exit callbacks nest before further ones are left to an enclosing drain.
const DEEPEST: u64 = 8;

/// For `on_add`, and for `on_del` and `on_expired`.
pub(crate) const ARRIVALS: u8 = 4;
pub(crate) const EXITS: u8 = 1;

pub(crate) struct Hooks<K, V> {
    pub(crate) on_add: Option<Observer<K, V>>,
    pub(crate) on_hit: Option<Observer<K, V, Verdict>>,
    pub(crate) on_get: Option<Observer<K, V, Verdict>>,
    pub(crate) on_del: Option<OnDel<K, V>>,
    pub(crate) on_expired: Option<Observer<K, V>>,
    pub(crate) ttl_from: Option<Observer<K, V, Ttl>>,
    /// What the callbacks hear of, so that a write tests one byte for all of them.
    pub(crate) heard: u8,
}

/// What gives the [`Verdict`] on a use, if anything does.
pub(crate) trait Judge<K, V> {
    fn is_set(&self) -> bool;

    fn judge(self, key: &K, value: &V) -> Verdict;
}

impl<K, V> Judge<K, V> for &Option<Observer<K, V, Verdict>> {
    #[inline(always)]
    fn is_set(&self) -> bool {
        self.is_some()
    }

    #[inline(always)]
    fn judge(self, key: &K, value: &V) -> Verdict {
        self.as_ref().map_or(Verdict::Refresh, |it| it(key, value))
    }
}

/// A closure that stands in for the callback in one call.
pub(crate) struct Given<F>(pub(crate) F);

impl<K, V, F: FnOnce(&K, &V) -> Verdict> Judge<K, V> for Given<F> {
    #[inline(always)]
    fn is_set(&self) -> bool {
        true
    }

    #[inline(always)]
    fn judge(self, key: &K, value: &V) -> Verdict {
        self.0(key, value)
    }
}

/// How far one thread is into callbacks.
#[derive(Default)]
pub(crate) struct Nesting {
    depth: Tally,
    /// How many of the queued exits belong to enclosing drains.
    enclosing: Tally,
}

impl Nesting {
    /// Holds exit callbacks back until the result is dropped. The caller drains them afterwards.
    #[inline]
    pub(crate) fn hold_back(&self) -> Raised<'_> {
        self.depth.raise(DEEPEST)
    }

    /// Whether the thread is inside an exit callback, or holding them back.
    pub(crate) fn is_nested(&self) -> bool {
        self.depth.get() > 0
    }

    /// Whether it is inside an exit callback and puts further ones off. `is_holding_back` says
    /// whether the caller itself is holding them back.
    pub(crate) fn is_queueing_in_callback(&self, is_holding_back: bool) -> bool {
        self.depth.get() >= DEEPEST + u64::from(is_holding_back)
    }
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            on_add: None,
            on_hit: None,
            on_get: None,
            on_del: None,
            on_expired: None,
            ttl_from: None,
            heard: 0,
        }
    }
}

impl<K, V> Clone for Hooks<K, V> {
    fn clone(&self) -> Self {
        Self {
            on_add: self.on_add.clone(),
            on_hit: self.on_hit.clone(),
            on_get: self.on_get.clone(),
            on_del: self.on_del.clone(),
            on_expired: self.on_expired.clone(),
            ttl_from: self.ttl_from.clone(),
            heard: self.heard,
        }
    }
}

impl<K, V> Hooks<K, V> {
    #[inline]
    pub(crate) fn hears(&self, events: u8) -> bool {
        self.heard & events != 0
    }

    /// `ttl`, with `ttl_from` standing in for the default.
    #[inline(always)]
    pub(crate) fn choose_ttl(&self, ttl: Ttl, key: &K, value: &V) -> Ttl {
        match (ttl, &self.ttl_from) {
            (Ttl::Default, Some(choose)) => choose(key, value),
            _ => ttl,
        }
    }

    pub(crate) fn call_exit(&self, key: &K, value: &V, exit: Exit) {
        let cause = match exit {
            Exit::Removed => Cause::Removed,
            Exit::Replaced => Cause::Replaced,
            Exit::Evicted => Cause::Evicted,
            Exit::Expired => return self.on_expired.iter().for_each(|call| call(key, value)),
        };
        self.call_del(key, value, cause);
    }

    pub(crate) fn call_del(&self, key: &K, value: &V, cause: Cause) {
        self.on_del.iter().for_each(|call| call(key, value, cause));
    }

    pub(crate) fn call_add(&self, key: &K, value: &V) {
        self.on_add.iter().for_each(|call| call(key, value));
    }

    /// Queues the exit callback for an entry that this thread ended. If `on_add` had not returned
    /// by then, it is left to the thread that is running that.
    #[inline(always)]
    pub(crate) fn queue_exit<L: Local>(&self, entry: Entry<'_, K, V, L>, exit: Exit) {
        if self.hears(EXITS) && entry.was_heard() {
            entry.queue_exit(exit);
        }
    }

    /// Runs the exit callbacks in the thread's queue, all of them even if one panics.
    #[inline(always)]
    pub(crate) fn drain<L: Local>(
        &self,
        guard: &Guard<K, V, L>,
        nesting: &Nesting,
        panic: &mut FirstPanic,
    ) {
        if guard.queued_exits() as u64 > nesting.enclosing.get() && nesting.depth.get() < DEEPEST {
            self.run_exits(guard, nesting, panic);
        }
    }

    /// The same, as a call of its own.
    #[inline]
    pub(crate) fn drained<L: Local>(
        &self,
        guard: &Guard<K, V, L>,
        nesting: &Nesting,
    ) -> FirstPanic {
        let mut panic = FirstPanic::default();
        self.drain(guard, nesting, &mut panic);
        panic
    }

    #[inline(never)]
    fn run_exits<L: Local>(
        &self,
        guard: &Guard<K, V, L>,
        nesting: &Nesting,
        panic: &mut FirstPanic,
    ) {
        let (_depth, first) = (nesting.depth.raise(1), nesting.enclosing.get() as usize);
        let mut next = first;
        while let Some((item, exit)) = guard.queued_exit(next) {
            // What is queued beside this callback is not for the operations inside it to run.
            nesting.enclosing.set(guard.queued_exits() as u64);
            panic.catch(|| self.call_exit(item.key(), item.value(), exit));
            next += 1;
        }
        nesting.enclosing.set(first as u64);
        guard.truncate_exits(first);
    }
}
