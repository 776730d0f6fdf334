//! Retired nodes: in their thread's ring, then sealed in a batch that waits for a grace period.

use super::batch::{BATCH, Batch, Packer, Ring};
use super::state::NodeId;
use super::{PinnedPool, Pool};
use crate::raw::epoch::{Leased, Link, Owned, Stack, Stamp, Tenancy};

/// The removed entries that each thread may leave in its ring, whatever the store's budget.
const OWN_SHARE: usize = 4;

/// A thread's hold on its ring. Only that thread uses it.
#[derive(Default)]
pub(in crate::raw) struct Retired(Tenancy<Ring>);

impl Retired {
    fn read<T: Default>(&self, read: impl FnOnce(&Ring) -> T) -> T {
        // SAFETY: this thread is the owner, and each caller only loads.
        unsafe { self.0.last() }.map_or_else(T::default, |ring| read(ring))
    }

    /// How many nodes the thread has ever retired.
    pub(in crate::raw) fn total(&self) -> u64 {
        self.read(Ring::total)
    }

    /// How many are in its ring, if that has reached its quota.
    pub(in crate::raw) fn excess(&self) -> usize {
        self.read(|ring| Some(ring.len()).filter(|&len| len as u64 >= ring.quota.get()))
            .unwrap_or(0)
    }

    /// Has a node recycled once every pin that exists now has ended. Runs no user code.
    ///
    /// # Safety
    ///
    /// It is the `pool`'s thread's. The node is dead, no slot leads to it, and it is retired once.
    #[inline(always)]
    pub(in crate::raw) unsafe fn push<'g>(&'g self, id: NodeId, pool: impl Fn() -> PinnedPool<'g>) {
        // SAFETY: this thread owns the ring and is pinned, and no quota is more than a batch.
        unsafe {
            let ring = self.0.held().unwrap_or_else(|| pool().renew_ring());
            if ring.push(id) {
                pool().report_quota(ring);
            }
        }
    }

    /// For a thread that retires no more.
    pub(in crate::raw) fn end(&self) {
        self.0.end();
    }
}

impl Pool {
    /// Frees the nodes that waited for period `ended` or an earlier one. `empty` drops what is in a
    /// batch of retired nodes, leaves it those that are free, and lists any others that are.
    pub(in crate::raw) fn recycle(
        &self,
        ended: Stamp,
        mut empty: impl FnMut(&Batch, &mut Vec<NodeId>),
    ) {
        // The rest go back first, so that a long destructor hides none of them from other threads.
        let (shared, ready) = (&self.shared, Stack::default());
        let (mut batches, mut nodes) = (0, [0; 2]);
        for batch in shared.sealed.take_all() {
            if batch.stamp() > ended {
                shared.sealed.push(batch);
                continue;
            }
            batches += 1;
            nodes[usize::from(batch.is_filled())] += batch.counted();
            ready.push(batch);
        }
        shared.sealed_batches.sub(batches);
        shared.free_nodes.sub(nodes[0]);
        shared.sealed_nodes.sub(nodes[1]);
        let (mut packer, mut holders) = (Packer::default(), Vec::new());
        let offer = |done: Option<Owned<Batch>>| done.into_iter().for_each(|it| self.offer(it));
        for batch in ready.take_all() {
            if batch.is_filled() {
                empty(&batch, &mut holders);
            }
            offer(packer.add(batch));
        }
        (holders.chunks(BATCH)).for_each(|nodes| offer(packer.add(self.batch_of(nodes))));
        offer(packer.finish());
    }

    pub(in crate::raw) fn sealed_batches(&self) -> usize {
        self.shared.sealed_batches.get()
    }

    /// How many retired nodes are in those.
    pub(in crate::raw) fn sealed_len(&self) -> usize {
        self.shared.sealed_nodes.get()
    }

    /// Gives `empty` every retired node.
    ///
    /// # Safety
    ///
    /// The store is being dropped.
    pub(in crate::raw) unsafe fn drain(&self, empty: &mut dyn FnMut(&Batch)) {
        // SAFETY: only an operation changes the roster.
        for ring in unsafe { self.shared.rings.members_at_rest() } {
            let batch = Batch::new();
            ring.drain(&batch);
            empty(&batch);
        }
        let sealed = self.shared.sealed.take_all();
        (sealed.filter(|batch| batch.is_filled())).for_each(|batch| empty(&batch));
    }
}

impl<'g> PinnedPool<'g> {
    #[cold]
    fn renew_ring(self) -> &'g Ring {
        let most = if self.shape.is_costly {
            OWN_SHARE + 1
        } else {
            BATCH
        };
        let new = || Ring::new(self.own.retired.total(), most.min(BATCH));
        // SAFETY: this thread is the owner.
        unsafe { self.own.retired.0.renew(self.pin, &self.shared.rings, new) }
    }

    #[cold]
    fn report_quota(self, ring: &Ring) {
        if ring.len() == BATCH {
            self.seal_batch(self.start_batch(ring), true);
        }
        self.pin.participant.look_soon();
    }

    /// A batch with all the nodes of `ring`.
    fn start_batch(self, ring: &Ring) -> Owned<Batch> {
        if let Some(spare) = self.own.spare.take_all().next() {
            ring.drain(&spare);
            return spare;
        }
        // The allocator may retire a node too, so the ring must have room first.
        let batch = Batch::new();
        ring.drain(&batch);
        self.shared.batches.add(1);
        Link::new(batch)
    }

    /// Starts the grace period of a batch, whose nodes have contents to drop if it `is_filled`.
    pub(super) fn seal_batch(self, batch: Owned<Batch>, is_filled: bool) {
        batch.label(self.pin.grace().stamp(), is_filled);
        match is_filled {
            true => self.shared.sealed_nodes.add(batch.counted()),
            false => self.shared.free_nodes.add(batch.counted()),
        }
        self.shared.sealed_batches.add(1);
        self.shared.sealed.push(batch);
    }

    /// Seals the nodes of `rings`, in as few batches as hold them.
    fn seal<'r>(self, rings: impl Iterator<Item = &'r Leased<Ring>>) {
        let mut filling: Option<Owned<Batch>> = None;
        for ring in rings.filter(|ring| ring.len() > 0) {
            if let Some(batch) = &filling {
                ring.drain(batch);
            }
            if let Some(full) = filling.take_if(|batch| batch.len() == BATCH) {
                self.seal_batch(full, true);
            }
            if filling.is_none() && ring.len() > 0 {
                filling = Some(self.start_batch(ring));
            }
        }
        (filling.into_iter()).for_each(|batch| self.seal_batch(batch, true));
    }

    /// Seals the calling thread's retired nodes.
    pub(in crate::raw) fn seal_own(self) {
        // SAFETY: this thread is the owner. A ring with nodes is in the roster, which keeps it for
        // this pin, and no other is used after a call that could replace it.
        self.seal(unsafe { self.own.retired.0.last() }.into_iter());
    }

    /// Seals every retired node, and lets go of the rings that are no longer in use. Says how many are.
    pub(in crate::raw) fn seal_all(self) -> usize {
        self.shared.rings.give_notice(self.pin);
        // Only a look that follows the lapse is sure to find the ring's last node.
        (self.shared.rings).prune(self.pin, Leased::has_lapsed, |_, rings| self.seal(rings));
        let rings = self.shared.rings.members(self.pin);
        self.seal(rings.iter().map(|ring| &**ring));
        rings.len()
    }

    /// Shares out the `budget` as the rings' quotas, and says what they leave for sealed batches.
    pub(in crate::raw) fn share(self, mut budget: usize) -> usize {
        let rings = self.shared.rings.members(self.pin);
        if !self.shape.is_costly {
            budget += 4 * BATCH * (rings.len() + 2);
        }
        let share = (budget / rings.len().max(1)).min(BATCH.saturating_sub(OWN_SHARE + 1));
        let quota = (OWN_SHARE + share + 1).min(BATCH) as u64;
        let changed = rings.iter().filter(|ring| ring.quota.get() != quota);
        changed.for_each(|ring| ring.quota.set(quota));
        budget - rings.len() * share
    }

    pub(in crate::raw) fn retired_len(self) -> usize {
        let rings = self.shared.rings.members(self.pin);
        self.sealed_len() + rings.iter().map(|ring| ring.len()).sum::<usize>()
    }
}
