//! Free nodes: the shared stack of batches, and the batch that each thread is using up.
//!
//! A batch that has been on the free stack, or has been a thread's free list, may still be read by
//! other threads. So it is always sealed, and waits for a grace period, before it is freed or goes
//! on that stack again.

#[cfg(tierhash_checks)]
#[path = "../../../instruments/audit_pool.rs"]
mod audit;

use std::cell::Cell;
use std::ptr;

use super::bale::Bale;
use super::batch::{BATCH, Batch, Ring};
use super::retired::Retired;
use super::slabs::{PAGE, Slabs};
use super::state::NodeId;
use super::{PinnedPool, Pool, SLAB_SHARE, SMALLEST_SLAB};
use crate::raw::epoch::{Leased, Link, Owned, Pin, Roster, Stack};
use crate::raw::memory::{AllocError, try_filled};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicPtr, Counter, TINY, Tally};

/// The fresh nodes that a thread takes the first time.
const FIRST_RUN: usize = if TINY { BATCH } else { 1 };

/// How many nodes a thread may take next: as many again as it has. Otherwise a burst of threads that
/// each write once would take a batch each.
fn next_run(taken: &Tally, least: u64) -> usize {
    taken.get().clamp(least, BATCH as u64) as usize
}

#[derive(Default)]
pub(super) struct SharedLists {
    free: Stack<Batch>,
    pub(super) stacked: Counter,
    pub(super) bales: Stack<Cell<Bale>>,
    pub(super) bale_bytes: Counter,
    /// The nodes in those, and the empty ones in sealed batches.
    pub(super) free_nodes: Counter,
    /// The batches that wait for a grace period, how many they are, and their retired nodes.
    pub(super) sealed: Stack<Batch>,
    pub(super) sealed_batches: Counter,
    pub(super) sealed_nodes: Counter,
    pub(super) batches: Counter,
    /// Those of the threads that have retired a node lately. Each collection writes to the roster.
    pub(super) rings: Roster<Leased<Ring>>,
}

impl SharedLists {
    pub(super) fn bytes(&self) -> usize {
        self.batches.get() * size_of::<Link<Batch>>() + self.bale_bytes.get()
    }
}

/// The nodes that one thread keeps. Any thread can take them all, so none is stranded.
#[derive(Default)]
pub(in crate::raw) struct NodeLists {
    /// The owner reads this afresh for each node. So once another thread has taken the batch and
    /// a grace period has passed, the owner has done with it.
    free: AtomicPtr<Link<Batch>>,
    pub(in crate::raw) retired: Retired,
    /// A used-up free list, which saves the next seal an allocation.
    pub(super) spare: Stack<Batch>,
    /// How many nodes it has taken from the slabs, and from the free stack.
    fresh: Tally,
    reused: Tally,
}

impl NodeLists {
    pub(in crate::raw) fn free_len(&self, _: Pin<'_>) -> usize {
        // SAFETY: a free list is freed only after a grace period. Acquire: pairs with `refill`.
        unsafe { self.free.load(Acquire).as_ref() }.map_or(0, |batch| batch.len())
    }

    fn swap_free(&self, new: *mut Link<Batch>) -> Option<Owned<Batch>> {
        // SAFETY: the exchange passes ownership. It pairs with itself and with the loads of `free`.
        unsafe { Owned::from_raw(self.free.swap(new, AcqRel)) }
    }
}

impl Drop for NodeLists {
    fn drop(&mut self) {
        self.swap_free(ptr::null_mut());
    }
}

impl Pool {
    pub(super) fn batch_of(&self, nodes: &[NodeId]) -> Owned<Batch> {
        let batch = self.new_batch();
        batch.fill(nodes.iter().map(|id| id.get()));
        batch
    }

    fn new_batch(&self) -> Owned<Batch> {
        self.shared.batches.add(1);
        Link::new(Batch::new())
    }

    /// Frees the nodes of a batch that no other thread can be reading.
    pub(super) fn offer(&self, batch: Owned<Batch>) {
        if batch.len() == 0 {
            return self.shared.batches.sub(1);
        }
        self.shared.free_nodes.add(batch.len());
        self.shared.stacked.add(1);
        self.shared.free.push(batch);
    }

    pub(in crate::raw) fn free_len(&self) -> usize {
        self.shared.free_nodes.get()
    }
}

impl<'g> PinnedPool<'g> {
    /// An empty node, or `None` if the thread must `refill` first.
    #[inline]
    pub(in crate::raw) fn allocate(self) -> Option<NodeId> {
        // SAFETY: see `NodeLists::free`. Relaxed: only this thread puts a batch there, and one
        // that takes it away waits for the pins that may have missed that.
        unsafe { self.own.free.load(Relaxed).as_ref() }?.pop()
    }

    /// Gives the thread a new free list. `growth` says how many entries there are, and how many
    /// more can come.
    pub(in crate::raw) fn refill(
        self,
        growth: impl Fn() -> (usize, usize),
    ) -> Result<(), AllocError> {
        let mut free = self.unstack();
        while free.is_none() && self.unbale() {
            free = self.unstack();
        }
        if let Some(batch) = free {
            if let excess @ 1.. = batch.len().saturating_sub(next_run(&self.own.reused, 1)) {
                // `batch` must not be dropped here. It cannot be: a failed allocation aborts.
                let (rest, nodes) = (self.new_batch(), std::iter::from_fn(|| batch.pop()));
                rest.fill(nodes.take(excess).map(NodeId::get));
                self.offer(rest);
            }
            self.own.reused.add(batch.len() as u64);
            self.install(batch);
            return Ok(());
        }
        let slabs = self.slabs();
        // The first thread need not share out a small table's nodes.
        let least = if self.pin.participant.number.get() == 1 {
            SMALLEST_SLAB / 2
        } else {
            FIRST_RUN
        };
        let most = next_run(&self.own.fresh, least as u64) as u32;
        let Some(run) = slabs.and_then(|slabs| slabs.take(most)) else {
            let (entries, room) = growth();
            return self.grow(slabs, (entries / SLAB_SHARE).min(room));
        };
        self.own.fresh.add(run.len() as u64);
        // Reversed, so that they are used in address order.
        // SAFETY: as in `allocate`.
        match unsafe { self.own.free.load(Relaxed).as_ref() }.filter(|batch| batch.len() == 0) {
            Some(batch) => batch.fill(run.rev()),
            None => {
                let batch = self.new_batch();
                batch.fill(run.rev());
                self.install(batch);
            }
        }
        Ok(())
    }

    /// A batch from the free stack. It must not be dropped: see the top of the file.
    pub(super) fn unstack(self) -> Option<Owned<Batch>> {
        // SAFETY: this thread is pinned, and each batch that leaves the stack is sealed in the end.
        let batch = unsafe { self.shared.free.pop() }?;
        self.shared.stacked.sub(1);
        self.shared.free_nodes.sub(batch.len());
        Some(batch)
    }

    fn install(self, batch: Owned<Batch>) {
        if let Some(old) = self.own.swap_free(batch.into_raw()) {
            // The old list has nodes only if the allocator has used the table meanwhile.
            if old.len() == 0 && self.own.spare.is_empty() {
                return self.own.spare.push(old);
            }
            self.seal_batch(old, false);
            self.pin.participant.look_soon();
        }
    }

    /// Takes over a thread's free nodes.
    pub(in crate::raw) fn adopt(self, other: &NodeLists) {
        for batch in (other.spare.take_all()).chain(other.swap_free(ptr::null_mut())) {
            self.seal_batch(batch, false);
        }
    }

    /// Drops each slab whose nodes are all on the free stack or in bales.
    pub(in crate::raw) fn trim(self) -> Result<(), AllocError> {
        let bales = Vec::from_iter(self.shared.bales.take_all().map(|link| self.open(link)));
        let (free, counted) = (self.shared.free.take_all(), Stack::default());
        // Read now, so that it has the slab of every node that was taken.
        let slabs = self.slabs();
        // Without memory for the counts, every node is kept.
        let pages = slabs.map_or(0, Slabs::pages);
        let mut counts = try_filled(pages, 0_u16).unwrap_or_default();
        let page = |id: NodeId| id.get() as usize / PAGE;
        let mut count = |id| counts.get_mut(page(id)).into_iter().for_each(|it| *it += 1);
        for batch in free {
            self.shared.stacked.sub(1);
            self.shared.free_nodes.sub(batch.len());
            batch.iter().for_each(&mut count);
            counted.push(batch);
        }
        (bales.iter()).for_each(|bale| bale.0.iter().copied().for_each(&mut count));
        if let Some(slabs) = slabs.filter(|_| !counts.is_empty()) {
            slabs.close_unused(&mut counts);
        }
        let is_kept = |id| counts.get(page(id)) != Some(&0);
        for mut bale in bales {
            bale.0.retain(|&id| is_kept(id));
            bale.shrink_to_fit();
            self.offer_bale(bale);
        }
        for batch in counted.take_all() {
            batch.retain(is_kept);
            self.seal_batch(batch, false);
        }
        while let Some(old) = self.slabs().filter(|old| old.has_closed()) {
            let new = old.without_closed()?;
            let bytes = old.table_bytes() + old.bytes() - new.bytes();
            self.slabs.replace(self.pin, Some(old), new, bytes);
        }
        Ok(())
    }
}
