//! Containers of node numbers: a batch that travels, and a thread's retired and free nodes.

use std::cell::Cell;

use super::node::NodeId;
use crate::sync::{AtomicU32, AtomicU64, Ordering, TINY};

/// The most nodes that share one grace period, and so one pair of allocations.
pub(super) const BATCH: usize = if TINY { 2 } else { 256 };

#[derive(Clone, Copy)]
pub(super) struct Batch {
    len: usize,
    nodes: [Option<NodeId>; BATCH],
}

impl Batch {
    /// Takes the first [`BATCH`] of `nodes`.
    fn gather(nodes: impl Iterator<Item = Option<NodeId>>) -> Self {
        let mut batch = Self {
            len: 0,
            nodes: [None; BATCH],
        };
        for (place, node) in batch.nodes.iter_mut().zip(nodes) {
            *place = node;
            batch.len += 1;
        }
        batch
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = NodeId> {
        self.nodes[..self.len].iter().copied().flatten()
    }
}

/// Nodes that one thread has retired. It adds to them without a locked instruction, yet any
/// thread can take them, so nothing is stranded when it goes idle.
pub(super) struct RetiredRing {
    /// How many were ever added. Only the owner writes it.
    added: AtomicU64,
    /// How many were ever taken.
    taken: AtomicU64,
    cells: [AtomicU32; BATCH],
}

impl RetiredRing {
    pub(super) fn new() -> Self {
        let cells = std::array::from_fn(|_| AtomicU32::default());
        Self {
            added: AtomicU64::default(),
            taken: AtomicU64::default(),
            cells,
        }
    }

    /// Adds `node` and says how many are waiting.
    ///
    /// # Safety
    ///
    /// Only the owner calls this, and it drains the ring whenever the result reaches [`BATCH`].
    #[inline]
    pub(super) unsafe fn push(&self, node: NodeId) -> usize {
        // Relaxed: the owner reads its own write, and the store of `added` publishes the cell.
        let added = self.added.load(Ordering::Relaxed);
        self.cell(added).store(node.get(), Ordering::Relaxed);
        // Release: pairs with `drain`, which thereby also sees the node unlinked.
        self.added.store(added + 1, Ordering::Release);
        // Acquire: pairs with the exchange in `drain`, so its reads precede the reuse of a cell.
        (added + 1 - self.taken.load(Ordering::Acquire)) as usize
    }

    /// Takes every waiting node, if there is one.
    pub(super) fn drain(&self) -> Option<Batch> {
        loop {
            // Acquire: pairs with the exchange below, so that `added` is not the older of the two.
            let taken = self.taken.load(Ordering::Acquire);
            // Acquire: pairs with `push`.
            let added = self.added.load(Ordering::Acquire);
            if taken == added {
                return None;
            }
            // Relaxed: a cell is overwritten only after `taken` has moved, and then this copy is
            // discarded.
            let read = |position| NodeId::new(self.cell(position).load(Ordering::Relaxed));
            let batch = Batch::gather((taken..added).map(read));
            // Release: pairs with `push`. Acquire on failure: as for the first load.
            if self
                .taken
                .compare_exchange(taken, added, Ordering::AcqRel, Ordering::Acquire)
                .is_ok()
            {
                return Some(batch);
            }
        }
    }

    /// How many nodes were ever retired here.
    pub(super) fn total(&self) -> u64 {
        // Relaxed: a statistic.
        self.added.load(Ordering::Relaxed)
    }

    #[inline]
    fn cell(&self, position: u64) -> &AtomicU32 {
        &self.cells[position as usize % BATCH]
    }
}

/// One thread's empty nodes, last in and first out, so that the warmest is reused first.
pub(super) struct FreeList {
    len: Cell<usize>,
    nodes: [Cell<Option<NodeId>>; 2 * BATCH],
}

impl FreeList {
    pub(super) fn new() -> Self {
        Self {
            len: Cell::new(0),
            nodes: [const { Cell::new(None) }; 2 * BATCH],
        }
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<NodeId> {
        let last = self.len.get().wrapping_sub(1);
        let node = self.nodes.get(last)?.get();
        self.len.set(last);
        node
    }

    /// The node that `pop` would give.
    #[inline]
    pub(super) fn peek(&self) -> Option<NodeId> {
        self.nodes.get(self.len.get().wrapping_sub(1))?.get()
    }

    /// Adds `node`, first handing a batch to `overflow` if the list is full.
    #[inline]
    pub(super) fn push(&self, node: NodeId, overflow: impl FnOnce(Batch)) {
        if self.len.get() >= self.nodes.len() {
            std::hint::cold_path();
            self.len.set(BATCH);
            overflow(Batch::gather(self.nodes[BATCH..].iter().map(Cell::get)));
        }
        self.nodes[self.len.get()].set(Some(node));
        self.len.set(self.len.get() + 1);
    }
}
