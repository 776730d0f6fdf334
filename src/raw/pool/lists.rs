//! Where nodes are while they hold no entry.
//!
//! A batch that has been on the free stack, or has been a thread's free list, may still be read by
//! other threads. So it is always sealed, and waits for a grace period, before it is freed or goes
//! on that stack again.

use std::ptr;

use super::batch::{BATCH, Batch, Packer, Ring};
use super::state::NodeId;
use super::{Pool, SLAB_SHARE};
use crate::raw::epoch::{Duty, Link, Owned, Pin, Stack, Stamp};
use crate::raw::memory::{AllocError, try_collect};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicPtr, Counter, TINY, Tally};

/// The fresh nodes that a thread takes the first time.
const FIRST_RUN: u64 = if TINY { BATCH as u64 } else { 1 };

/// How many nodes a thread may take next: as many again as it has. Otherwise a burst of threads that
/// each write once would take a batch each.
fn next_run(taken: &Tally, least: u64) -> usize {
    taken.get().clamp(least, BATCH as u64) as usize
}

/// Aligned, to keep it apart from what every lookup reads.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct SharedLists {
    free: Stack<Batch>,
    /// The nodes on that stack, and the empty ones in sealed batches.
    free_nodes: Counter,
    /// The retired nodes in sealed batches.
    sealed_nodes: Counter,
    batches: Counter,
}

impl SharedLists {
    pub(super) fn bytes(&self) -> usize {
        self.batches.get() * size_of::<Link<Batch>>()
    }
}

/// The nodes that one thread keeps. Any thread can take them all, so none is stranded.
#[derive(Default)]
pub(in crate::raw) struct NodeLists {
    /// The owner reads this afresh for each node. So once another thread has taken the batch and
    /// a grace period has passed, the owner has done with it.
    free: AtomicPtr<Link<Batch>>,
    /// How many retired nodes it may keep before it has [`Duty::Nodes`].
    pub(in crate::raw) quota: Tally,
    pub(in crate::raw) retired: Ring,
    sealed: Stack<Batch>,
    /// None of those waits for this period or an earlier one. Pushing one that may resets it.
    searched: Tally,
    /// How many used-up free lists are among them.
    used_up: Tally,
    /// A used-up free list, which saves the next seal an allocation.
    spare: Stack<Batch>,
    /// How many nodes it has taken from the slabs, and from the free stack.
    fresh: Tally,
    reused: Tally,
}

impl NodeLists {
    pub(in crate::raw) fn free_len(&self, _: Pin<'_>) -> usize {
        // SAFETY: a free list is freed only after a grace period. Acquire: pairs with `refill`.
        unsafe { self.free.load(Acquire).as_ref() }.map_or(0, |batch| batch.len())
    }

    /// Whether enough used-up free lists are sealed to be worth a step of the grace periods. It
    /// then counts afresh.
    pub(in crate::raw) fn has_empty_batches(&self) -> bool {
        let is_enough = self.used_up.get() >= 4;
        self.used_up
            .set(if is_enough { 0 } else { self.used_up.get() });
        is_enough
    }

    /// Moves the batches that waited for period `ended` or an earlier one to `ready`, and the rest
    /// to the calling thread's `own` lists.
    pub(in crate::raw) fn take_ready(&self, ended: Stamp, ready: &Stack<Batch>, own: &Self) {
        // Behind a stalled reader the batches pile up, and none can have become ready.
        if self.searched.get() >= ended {
            return;
        }
        self.searched.set(ended);
        for batch in self.sealed.take_all() {
            match batch.stamp() <= ended {
                true => ready.push(batch),
                false => own.keep(batch),
            }
        }
    }

    /// For the owner. A record that has left gets no more, so none is lost with it.
    fn keep(&self, batch: Owned<Batch>) {
        let earlier = batch.stamp() - 1;
        self.sealed.push(batch);
        self.searched.set(self.searched.get().min(earlier));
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
    /// An empty node and its address, or `None` if the thread must `refill` first.
    ///
    /// # Safety
    ///
    /// `own` is the pinned thread's.
    #[inline]
    pub(in crate::raw) unsafe fn allocate(
        &self,
        _: Pin<'_>,
        own: &NodeLists,
    ) -> Option<(NodeId, *mut u8)> {
        // SAFETY: see `NodeLists::free`. Relaxed: only this thread puts a batch there, and one
        // that takes it away waits for the pins that may have missed that.
        let batch = unsafe { own.free.load(Relaxed).as_ref() }?;
        let id = batch.pop()?;
        // SAFETY: the node is this thread's.
        Some((id, unsafe { self.address(id) }))
    }

    /// Gives the thread a new free list. `growth` says how many entries there are, and how many
    /// more can come.
    ///
    /// # Safety
    ///
    /// `own` is the pinned thread's.
    pub(in crate::raw) unsafe fn refill(
        &self,
        pin: Pin<'_>,
        own: &NodeLists,
        growth: impl Fn() -> (usize, usize),
    ) -> Result<(), AllocError> {
        // SAFETY: this thread is pinned, and see the top of the file.
        if let Some(batch) = unsafe { self.shared.free.pop() } {
            self.shared.free_nodes.sub(batch.len());
            if let excess @ 1.. = batch.len().saturating_sub(next_run(&own.reused, 1)) {
                // `batch` must not be dropped here. It cannot be: a failed allocation aborts.
                let (rest, nodes) = (self.new_batch(), std::iter::from_fn(|| batch.pop()));
                rest.fill(nodes.take(excess).map(NodeId::get));
                self.offer(rest);
            }
            own.reused.add(batch.len() as u64);
            self.install(pin, own, batch);
            return Ok(());
        }
        let slabs = self.slabs.load(pin);
        let most = next_run(&own.fresh, FIRST_RUN) as u32;
        let Some(run) = slabs.and_then(|slabs| slabs.take(most)) else {
            let (entries, room) = growth();
            return self.grow(pin, slabs, (entries / SLAB_SHARE).min(room));
        };
        own.fresh.add(run.len() as u64);
        // Reversed, so that they are used in address order.
        // SAFETY: as in `allocate`.
        match unsafe { own.free.load(Relaxed).as_ref() }.filter(|batch| batch.len() == 0) {
            Some(batch) => batch.fill(run.rev()),
            None => {
                let batch = self.new_batch();
                batch.fill(run.rev());
                self.install(pin, own, batch);
            }
        }
        Ok(())
    }

    fn install(&self, pin: Pin<'_>, own: &NodeLists, batch: Owned<Batch>) {
        if let Some(old) = own.swap_free(batch.into_raw()) {
            // The old list has nodes only if the allocator has used the table meanwhile.
            if old.len() == 0 && own.spare.is_empty() {
                return own.spare.push(old);
            }
            self.seal_empty(pin, own, old);
            own.used_up.add(1);
            pin.participant.duties.raise(Duty::Nodes);
        }
    }

    fn new_batch(&self) -> Owned<Batch> {
        self.shared.batches.add(1);
        Link::new(Batch::new())
    }

    /// Has a node recycled once every pin that exists now has ended. Runs no user code.
    ///
    /// # Safety
    ///
    /// `own` is the pinned thread's. The node is dead, no slot leads to it, and it is retired once.
    #[inline]
    pub(in crate::raw) unsafe fn retire(&self, pin: Pin<'_>, own: &NodeLists, id: NodeId) {
        // SAFETY: this thread owns the ring, and no quota is more than a batch.
        if unsafe { own.retired.push(id) } >= own.quota.get() {
            self.report_quota(pin, own);
        }
    }

    #[cold]
    fn report_quota(&self, pin: Pin<'_>, own: &NodeLists) {
        if own.retired.len() == BATCH {
            self.seal(pin, own, &own.retired);
        }
        pin.participant.duties.raise(Duty::Nodes);
    }

    /// Starts the grace period of the nodes in `ring`, which may be another thread's.
    pub(in crate::raw) fn seal(&self, pin: Pin<'_>, own: &NodeLists, ring: &Ring) {
        if ring.len() == 0 {
            return;
        }
        let batch = match own.spare.take_all().next() {
            Some(spare) => {
                ring.drain(&spare);
                spare
            }
            None => {
                // The allocator may retire a node too, so the ring must have room first.
                let batch = Batch::new();
                ring.drain(&batch);
                self.shared.batches.add(1);
                Link::new(batch)
            }
        };
        self.shared.sealed_nodes.add(batch.len());
        batch.label(pin.grace().stamp(), true);
        own.keep(batch);
    }

    fn seal_empty(&self, pin: Pin<'_>, own: &NodeLists, batch: Owned<Batch>) {
        batch.label(pin.grace().stamp(), false);
        self.shared.free_nodes.add(batch.counted());
        own.keep(batch);
    }

    /// Takes over a thread's free nodes and its sealed ones.
    pub(in crate::raw) fn adopt(&self, pin: Pin<'_>, own: &NodeLists, other: &NodeLists) {
        for batch in (other.spare.take_all()).chain(other.swap_free(ptr::null_mut())) {
            self.seal_empty(pin, own, batch);
        }
        (other.sealed.take_all()).for_each(|batch| own.keep(batch));
    }

    /// Readies a batch whose period has ended for `offer`. `empty` takes the contents out of a
    /// retired node, and gives the nodes that are left free. It is `None` if there is nothing to take.
    pub(in crate::raw) fn recycle(
        &self,
        batch: Owned<Batch>,
        empty: Option<impl FnMut(NodeId) -> [Option<NodeId>; 2]>,
        holders: &mut Vec<NodeId>,
    ) -> Owned<Batch> {
        let counted = match batch.is_filled() {
            true => &self.shared.sealed_nodes,
            false => &self.shared.free_nodes,
        };
        counted.sub(batch.counted());
        if let Some(mut empty) = empty.filter(|_| batch.is_filled()) {
            batch.fill(batch.iter().filter_map(|id| {
                let [freed, holder] = empty(id);
                holders.extend(holder);
                freed.map(NodeId::get)
            }));
        }
        batch
    }

    /// Frees the key holders that recycling has emptied on the side.
    pub(in crate::raw) fn recycle_holders(&self, holders: &[NodeId]) {
        for nodes in holders.chunks(BATCH) {
            let batch = self.new_batch();
            batch.fill(nodes.iter().map(|id| id.get()));
            self.offer(batch);
        }
    }

    /// Frees the nodes of a batch that no other thread can be reading.
    pub(in crate::raw) fn offer(&self, batch: Owned<Batch>) {
        if batch.len() == 0 {
            return self.shared.batches.sub(1);
        }
        self.shared.free_nodes.add(batch.len());
        self.shared.free.push(batch);
    }

    /// Drops each slab whose nodes are all on the free stack.
    pub(in crate::raw) fn trim(&self, pin: Pin<'_>, own: &NodeLists) -> Result<(), AllocError> {
        if self.slabs.load(pin).is_none() {
            return Ok(());
        }
        let free = Stack::default();
        for batch in self.shared.free.take_all() {
            self.shared.free_nodes.sub(batch.len());
            free.push(batch);
        }
        // Read now, so that it has the slab of every node that was taken.
        let slabs = self.slabs.load(pin).expect("a table is never taken away");
        let mut counts = try_collect(slabs.slabs.iter().map(|_| 0)).unwrap_or_default();
        for batch in free.take_all() {
            for id in batch.iter() {
                (counts.get_mut(slabs.position(id)).into_iter()).for_each(|count| *count += 1);
            }
            free.push(batch);
        }
        const CLOSED: u32 = u32::MAX;
        for (slab, count) in slabs.slabs.iter().zip(&mut counts) {
            *count = if slab.close(*count) { CLOSED } else { 0 };
        }
        let mut packer = Packer::default();
        for batch in free.take_all() {
            let is_kept = |&id: &NodeId| counts.get(slabs.position(id)) != Some(&CLOSED);
            batch.fill(batch.iter().filter(is_kept).map(NodeId::get));
            (packer.add(batch).into_iter()).for_each(|batch| self.seal_empty(pin, own, batch));
        }
        (packer.finish().into_iter()).for_each(|batch| self.seal_empty(pin, own, batch));
        while let Some(old) = self.slabs.load(pin) {
            let new = old.without_closed()?;
            let bytes = old.table_bytes() + old.bytes() - new.bytes();
            if new.slabs.len() == old.slabs.len()
                || self.slabs.replace(pin, Some(old), new, bytes).is_ok()
            {
                break;
            }
        }
        Ok(())
    }

    /// How many retired nodes are in sealed batches.
    pub(in crate::raw) fn sealed_len(&self) -> usize {
        self.shared.sealed_nodes.get()
    }

    pub(in crate::raw) fn free_len(&self) -> usize {
        self.shared.free_nodes.get()
    }

    /// Gives `empty` every retired node of a store that is being dropped.
    pub(in crate::raw) fn drain(&self, lists: &NodeLists, mut empty: impl FnMut(NodeId)) {
        let last = Batch::new();
        lists.retired.drain(&last);
        last.iter().for_each(&mut empty);
        let filled = lists.sealed.take_all().filter(|batch| batch.is_filled());
        filled.for_each(|batch| batch.iter().for_each(&mut empty));
    }

    /// The nodes on the free stack and in the free lists of `threads`, which are at rest.
    #[cfg(tierhash_checks)]
    pub(in crate::raw) fn free_nodes<'a>(
        &self,
        threads: impl Iterator<Item = &'a NodeLists>,
    ) -> Vec<NodeId> {
        let mut nodes = Vec::new();
        let mut list = |stack: &Stack<Batch>, all: bool| {
            for batch in Vec::from_iter(stack.take_all()).into_iter().rev() {
                nodes.extend(batch.iter().filter(|_| all || !batch.is_filled()));
                stack.push(batch);
            }
        };
        list(&self.shared.free, true);
        let threads = Vec::from_iter(threads);
        threads.iter().for_each(|lists| list(&lists.sealed, false));
        for lists in threads {
            // SAFETY: nobody changes the lists meanwhile.
            let batch = unsafe { lists.free.load(Acquire).as_ref() };
            nodes.extend(batch.into_iter().flat_map(|batch| batch.iter()));
        }
        nodes
    }
}
