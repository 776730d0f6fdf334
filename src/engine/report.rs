//! Running the callbacks that mark an entry's arrival and departure, at a safe time and depth.
//!
//! Exit callbacks go through a queue. It is normally drained at once, but not while a cache is
//! making room for an entry that is still to appear, since a callback that wrote the same key would
//! evict again without end. Nor is it drained deep inside other exit callbacks, since one that
//! meets expired entries would otherwise recurse once for each.

use super::Op;
use crate::aside::aside;
use crate::raw::{Entry, Exit};
use crate::sync::Tally;
use crate::unwind::FirstPanic;

/// How deep exit callbacks nest before further ones are left to an enclosing drain.
const DEEPEST: u64 = 8;

/// A share of the thread's callback depth, given back on drop.
pub(super) struct Depth<'g>(&'g Tally, u64);

impl<'g> Depth<'g> {
    fn add(depth: &'g Tally, amount: u64) -> Self {
        depth.add(amount);
        Self(depth, amount)
    }
}

impl Drop for Depth<'_> {
    fn drop(&mut self) {
        self.0.sub(self.1);
    }
}

impl<'g, K, V, S, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    /// The exit callback for an entry that this thread ended. If `on_add` had not returned by
    /// then, it is left to the thread that is running that.
    #[inline(always)]
    pub(super) fn report_exit(self, entry: Entry<'g, K, V>, exit: Exit) {
        if self.core.hooks.hears_exits() && entry.was_heard() {
            aside(move || self.report(entry, exit));
        }
    }

    fn report(self, entry: Entry<'g, K, V>, exit: Exit) {
        entry.postpone(exit);
        self.drain();
    }

    fn drain(self) {
        let lane = self.lane();
        if lane.callback_depth.get() >= DEEPEST {
            return;
        }
        let (_depth, mut panic) = (Depth::add(&lane.callback_depth, 1), FirstPanic::default());
        let floor = lane.callback_floor.get();
        while let Some((key, value, exit)) = self.scope.next_postponed(floor as usize) {
            // What is queued beside this callback is not for the operations inside it to run.
            lane.callback_floor.set(self.scope.postponed_count() as u64);
            panic.catch(|| self.core.hooks.report_exit(key, value, exit));
        }
        lane.callback_floor.set(floor);
        panic.resume();
    }

    /// Whether this thread is inside an exit callback, or holding such callbacks back.
    pub(super) fn is_reporting_or_hushed(self) -> bool {
        self.lane().callback_depth.get() > 0
    }

    /// Whether a cache's exit callbacks have to wait while it makes room.
    #[inline]
    pub(super) fn hushes(self) -> bool {
        self.evictor().is_some() && self.core.hooks.hears_exits()
    }

    /// Holds exit callbacks back until the result is dropped. Only for use in `then_report`.
    pub(super) fn hush(self) -> Option<Depth<'g>> {
        self.hushes()
            .then(|| Depth::add(&self.lane().callback_depth, DEEPEST))
    }

    /// Runs `job`, and then the callbacks that it held back, even if it panics.
    #[inline]
    pub(super) fn then_report<T>(self, job: impl FnOnce() -> T) -> T {
        if !self.hushes() {
            return job();
        }
        let mut panic = FirstPanic::default();
        let result = panic.catch(job);
        panic.catch(|| self.drain());
        panic.resume();
        result.expect("a panic was resumed")
    }

    /// Whether new entries must be marked as waiting for `on_add`.
    #[inline]
    pub(super) fn announces(self) -> bool {
        self.core.hooks.on_add.is_some()
    }

    /// Runs the callbacks for a write: the exits of what it evicted or `replaced`, then the `new`
    /// entry's `on_add`, then its exit if it has left already. Each runs even if another panics.
    #[inline(always)]
    pub(super) fn announce(
        self,
        new: Entry<'g, K, V>,
        replaced: Option<Entry<'g, K, V>>,
        panic: FirstPanic,
    ) {
        if self.announces() {
            aside(move || self.announce_arrival(new, replaced, panic));
        } else if let Some(old) = replaced {
            self.report_exit(old, Exit::Replaced);
        } else {
            panic.resume();
        }
    }

    fn announce_arrival(
        self,
        new: Entry<'g, K, V>,
        replaced: Option<Entry<'g, K, V>>,
        mut panic: FirstPanic,
    ) {
        panic.catch(|| replaced.map(|old| self.report_exit(old, Exit::Replaced)));
        panic.catch(|| self.hushes().then(|| self.drain()));
        let on_add = self.core.hooks.on_add.as_ref();
        panic.catch(|| on_add.map(|on_add| on_add(new.key(), new.value())));
        if let Some(exit) = new.mark_heard() {
            panic.catch(|| self.report(new, exit));
        }
        panic.resume();
    }
}
