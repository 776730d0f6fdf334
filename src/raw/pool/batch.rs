//! Containers of node numbers: a batch that travels, and a thread's retired nodes.

use std::sync::atomic as native;

use super::state::NodeId;
use crate::raw::epoch::{Owned, Stamp};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64, TINY, Tally};

pub(in crate::raw) const BATCH: usize = if TINY { 2 } else { 64 };

/// Nodes that wait for a grace period together, and then serve as a thread's free list.
///
/// One thread at a time changes it, and the stacks or a grace period order them. It is made of
/// `Relaxed` atomics only because statistics may look at it meanwhile.
pub(in crate::raw) struct Batch {
    len: Tally,
    nodes: [native::AtomicU32; BATCH],
    stamp: Tally,
    /// Its length when it was labelled. The owner of a stolen free list may yet use it.
    counted: native::AtomicU8,
    is_filled: native::AtomicBool,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self {
            len: Tally::default(),
            nodes: [const { native::AtomicU32::new(0) }; BATCH],
            stamp: Tally::default(),
            counted: native::AtomicU8::new(0),
            is_filled: native::AtomicBool::new(false),
        }
    }

    #[inline]
    pub(in crate::raw) fn len(&self) -> usize {
        self.len.get() as usize
    }

    pub(in crate::raw) fn iter(&self) -> impl Iterator<Item = NodeId> {
        (self.nodes[..self.len()].iter()).filter_map(|node| NodeId::new(node.load(Relaxed)))
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<NodeId> {
        let last = self.len().wrapping_sub(1);
        let node = self.nodes.get(last)?;
        self.len.set(last as u64);
        // SAFETY: `fill` stores only the numbers of nodes below the length.
        Some(unsafe { NodeId::new_unchecked(node.load(Relaxed)) })
    }

    /// Replaces the contents with the first [`BATCH`] of `nodes`, which may be drawn from them.
    #[inline]
    pub(super) fn fill(&self, nodes: impl Iterator<Item = u32>) {
        let places = self.nodes.iter().zip(nodes);
        let filled = places.map(|(place, node)| place.store(node, Relaxed));
        self.len.set(filled.count() as u64);
    }

    /// Says which period it waits for, and whether its nodes then have contents to drop.
    pub(super) fn label(&self, stamp: Stamp, is_filled: bool) {
        self.stamp.set(stamp);
        self.counted.store(self.len() as u8, Relaxed);
        self.is_filled.store(is_filled, Relaxed);
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.stamp.get()
    }

    pub(super) fn counted(&self) -> usize {
        self.counted.load(Relaxed).into()
    }

    pub(super) fn is_filled(&self) -> bool {
        self.is_filled.load(Relaxed)
    }
}

/// Gathers free nodes into as few batches as hold them, since a batch takes more memory than a few.
#[derive(Default)]
pub(in crate::raw) struct Packer(Option<Owned<Batch>>);

impl Packer {
    /// Gives back a batch that is now full or empty.
    pub(in crate::raw) fn add(&mut self, batch: Owned<Batch>) -> Option<Owned<Batch>> {
        if batch.len() == BATCH {
            return Some(batch);
        }
        if let Some(filling) = &self.0 {
            let more = std::iter::from_fn(|| batch.pop());
            filling.fill(filling.iter().chain(more).map(NodeId::get));
        }
        match batch.len() {
            0 => Some(batch),
            _ => self.0.replace(batch),
        }
    }

    pub(in crate::raw) fn finish(self) -> Option<Owned<Batch>> {
        self.0
    }
}

/// Nodes that one thread has retired. It adds to them without a locked instruction, yet any
/// thread can take them, so nothing is stranded when it goes idle.
pub(in crate::raw) struct Ring {
    /// How many were ever added. Only the owner writes it.
    added: AtomicU64,
    /// How many were ever taken.
    taken: AtomicU64,
    cells: [AtomicU32; BATCH],
}

impl Default for Ring {
    fn default() -> Self {
        Self {
            added: AtomicU64::default(),
            taken: AtomicU64::default(),
            cells: std::array::from_fn(|_| AtomicU32::default()),
        }
    }
}

impl Ring {
    /// Adds `node` and says how many are waiting.
    ///
    /// # Safety
    ///
    /// Only the owner calls this, and it drains the ring whenever the result reaches [`BATCH`].
    #[inline]
    pub(super) unsafe fn push(&self, node: NodeId) -> u64 {
        // Relaxed: the owner reads its own write, and the store of `added` publishes the cell.
        let added = self.added.load(Relaxed);
        self.cell(added).store(node.get(), Relaxed);
        // Release: pairs with `drain`, which thereby also sees the node unlinked.
        self.added.store(added + 1, Release);
        // Acquire: pairs with the exchange in `drain`, so its reads precede the reuse of a cell.
        added + 1 - self.taken.load(Acquire)
    }

    /// Moves every waiting node to `batch`.
    pub(super) fn drain(&self, batch: &Batch) {
        loop {
            // Acquire: pairs with the exchange below, so that `added` is not the older of the two.
            let taken = self.taken.load(Acquire);
            // Acquire: pairs with `push`.
            let added = self.added.load(Acquire);
            // Relaxed: a cell is overwritten only after `taken` has moved, and then this copy is
            // discarded.
            match added - taken == BATCH as u64 {
                // The usual case, in a form that the compiler unrolls.
                true => batch.fill(self.cells.iter().map(|cell| cell.load(Relaxed))),
                false => {
                    batch.fill((taken..added).map(|position| self.cell(position).load(Relaxed)))
                }
            }
            // Release: pairs with `push`. Acquire on failure: as for the first load.
            if (self.taken.compare_exchange(taken, added, AcqRel, Acquire)).is_ok() {
                return;
            }
        }
    }

    pub(in crate::raw) fn len(&self) -> usize {
        // Relaxed, here and in `total`: they only steer housekeeping.
        let taken = self.taken.load(Relaxed);
        self.total().saturating_sub(taken) as usize
    }

    /// How many nodes were ever retired here.
    pub(in crate::raw) fn total(&self) -> u64 {
        self.added.load(Relaxed)
    }

    #[inline]
    fn cell(&self, position: u64) -> &AtomicU32 {
        &self.cells[position as usize % BATCH]
    }
}
