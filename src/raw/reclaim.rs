//! A node's way round: allocated, retired, sealed in a batch, ripe, recycled, free.
//!
//! The collector is only asked to move a sealed batch to the store's ripe stack once its grace
//! period is over. Keys and values are dropped from there, at points where the store is
//! consistent, so the collector never runs a user's destructor, and none outlives the store.

use std::sync::Arc;

use super::batch::{Batch, RetiredRing};
use super::guard::Scope;
use super::node::NodeId;
use super::platform::Intent;
use super::stack::{Link, Stack};
use super::store::Store;
use super::zeroed::AllocError;
use crate::sync::{Ordering, TINY};
use crate::unwind::FirstPanic;

/// Ripe batches recycled for each one sealed. More than one, so that a backlog drains.
const RECYCLED_PER_SEAL: usize = 2;
/// The backlog of batches from which none is sealed early.
const MOST_HASTENED: u64 = 256;
/// Rounds without progress after which `reclaim` concludes that a reader is in the way. A grace
/// period takes two, and the rest allow for operations that were about to finish.
const PATIENCE: u64 = if TINY { 3 } else { 16 };
/// Clearing a backlog leaves the collector garbage of its own, which it works through first: at
/// most a round's worth for this many batches.
const BATCHES_PER_IDLE_ROUND: u64 = 16;

impl<K, V> Scope<'_, K, V> {
    /// An empty node. May run the destructors of removed entries.
    #[inline(always)]
    pub(super) fn allocate(self) -> Result<NodeId, AllocError> {
        let free = &self.pin.private().free;
        let id = match free.pop() {
            Some(id) => id,
            None => self.refill()?,
        };
        self.store.pool.prefetch(free.peek(), Intent::Write);
        self.pin.local().nodes_out.add(1);
        Ok(id)
    }

    #[cold]
    fn refill(self) -> Result<NodeId, AllocError> {
        self.recycle(1);
        loop {
            if let Some(id) = self.pin.private().free.pop() {
                return Ok(id);
            }
            match self.pop(&self.store.pool.spare) {
                Some(batch) => batch.iter().for_each(|id| self.shelve(id)),
                // Reversed, so that they are used in address order.
                None => self
                    .store
                    .pool
                    .take_fresh()?
                    .rev()
                    .filter_map(NodeId::new)
                    .for_each(|id| self.shelve(id)),
            }
        }
    }

    /// Takes back an empty node that no other thread can reach.
    #[inline]
    pub(super) fn free(self, id: NodeId) {
        self.pin.local().nodes_out.sub(1);
        self.shelve(id);
    }

    #[inline]
    fn shelve(self, id: NodeId) {
        self.pin
            .private()
            .free
            .push(id, |batch| self.store.pool.spare.push(Link::new(batch)));
    }

    /// Has a node recycled once every pin that exists now has ended. Runs no user code.
    ///
    /// # Safety
    ///
    /// The node is filled and dead, no slot leads to it, and it is retired only once.
    #[inline(always)]
    pub(super) unsafe fn retire(self, id: NodeId) {
        #[cfg(tierhash_checks)]
        self.store.audit_retirement(id);
        let ring = &self.pin.local().retired;
        // SAFETY: the pin shows that this thread owns the ring, and `batch_size <= BATCH`.
        if unsafe { ring.push(id) } >= self.store.pool.batch_size {
            self.seal(ring);
        }
    }

    /// Starts the grace period of what this thread has retired, without waiting for a full batch.
    /// `false` if a reader is holding so many back that another would only cost memory.
    pub(crate) fn hasten(self) -> bool {
        let useful = self.store.pool.grace.backlog() < MOST_HASTENED;
        if useful {
            self.seal(&self.pin.local().retired);
        }
        useful
    }

    #[cold]
    fn seal(self, ring: &RetiredRing) {
        let Some(batch) = ring.drain() else { return };
        let (link, grace) = (Link::new(batch), Arc::clone(&self.store.pool.grace));
        // Relaxed: `reclaim` needs only the counts that it has otherwise synchronised with.
        grace.begun.fetch_add(1, Ordering::Relaxed);
        let backlog = grace.backlog();
        if backlog > grace.longest_backlog.load(Ordering::Relaxed) {
            grace.longest_backlog.store(backlog, Ordering::Relaxed);
        }
        let epoch = self.pin.private().handle.pin();
        epoch.defer(move || {
            grace.ripe.push(link);
            // Release: pairs with `reclaim`, which then finds the batch.
            grace.ended.fetch_add(1, Ordering::Release);
        });
        // Otherwise the function could sit in this thread's bag for ever.
        epoch.flush();
        self.pin.private().sealed.update(|sealed| sealed + 1);
    }

    /// Drops removed entries if this thread has lately retired some. Every write calls it.
    #[inline(always)]
    pub(crate) fn tidy(self) {
        if self.pin.private().sealed.get() > 0 {
            self.recycle(0);
        }
    }

    /// Recycles this thread's share of the ripe batches, and some more.
    #[cold]
    fn recycle(self, extra_batches: usize) {
        let Some(_recycling) = self.pin.private().recycling.enter() else {
            return;
        };
        let batches = RECYCLED_PER_SEAL * self.pin.private().sealed.take() + extra_batches;
        let (pool, mut panic) = (&self.store.pool, FirstPanic::default());
        for batch in std::iter::from_fn(|| self.pop(&pool.grace.ripe)).take(batches) {
            self.pin.local().recycled.add(batch.len() as u64);
            // SAFETY: each node of a ripe batch was retired once and has had its grace period, and
            // this thread alone popped the batch.
            unsafe { pool.destroy(batch.iter(), |id| self.free(id), &mut panic) };
        }
        panic.resume();
    }

    fn pop(self, stack: &Stack) -> Option<Batch> {
        // SAFETY: a store's stacks are popped only here, under that store's collector.
        unsafe { stack.pop(&self.pin.private().handle.pin()) }
    }
}

impl<K, V> Store<K, V> {
    /// Drops every retired key and value that no pin protects.
    pub(crate) fn reclaim(&self) {
        let guard = self.pin();
        self.locals
            .iter()
            .for_each(|local| guard.scope().seal(&local.retired));
        drop(guard);

        // Other threads may go on sealing; only the batches begun by now are this call's concern.
        let grace = &self.pool.grace;
        let begun = grace.begun.load(Ordering::Relaxed);
        // Acquire: pairs with the deferred function in `seal`.
        let mut ended = grace.ended.load(Ordering::Acquire);
        let (longest, was_behind) = (grace.longest_backlog.load(Ordering::Relaxed), ended < begun);
        let patience = PATIENCE + longest / BATCHES_PER_IDLE_ROUND;
        let mut idle_rounds = 0;
        while ended < begun && idle_rounds < patience {
            // The epoch moves at most one step for each new pin.
            self.pin().scope().pin.private().handle.pin().flush();
            let before = std::mem::replace(&mut ended, grace.ended.load(Ordering::Acquire));
            idle_rounds = if ended == before { idle_rounds + 1 } else { 0 };
        }
        // Each batch holds a node, so this bound covers all that are ripe now.
        let batches = self.awaiting_reclamation();
        if was_behind && ended >= begun {
            // The collector is past its older garbage, and only these batches can leave more.
            grace
                .longest_backlog
                .store(longest.min(batches as u64), Ordering::Relaxed);
        }
        self.pin().scope().recycle(batches);
    }
}
