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

    #[inline]
    pub(in crate::raw) fn iter(&self) -> impl Iterator<Item = NodeId> {
        // SAFETY: as in `pop`.
        (self.nodes[..self.len()].iter())
            .map(|it| unsafe { NodeId::new_unchecked(it.load(Relaxed)) })
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<NodeId> {
        let last = self.len().wrapping_sub(1);
        let node = self.nodes.get(last)?;
        self.len.set(last as u64);
        // SAFETY: `fill` stores only the numbers of nodes below the length.
        Some(unsafe { NodeId::new_unchecked(node.load(Relaxed)) })
    }

    /// Replaces the contents with the first [`BATCH`] of `nodes`.
    #[inline]
    pub(super) fn fill(&self, nodes: impl Iterator<Item = u32>) {
        let places = self.nodes.iter().zip(nodes);
        let filled = places.map(|(place, node)| place.store(node, Relaxed));
        self.len.set(filled.count() as u64);
    }

    #[inline]
    pub(in crate::raw) fn retain(&self, mut is_kept: impl FnMut(NodeId) -> bool) {
        let mut kept = 0;
        for id in self.iter() {
            self.nodes[kept % BATCH].store(id.get(), Relaxed);
            kept += usize::from(is_kept(id));
        }
        self.len.set(kept as u64);
    }

    /// Adds as many of `nodes` as there is room for.
    #[inline]
    pub(super) fn extend(&self, nodes: impl Iterator<Item = u32>) {
        let places = self.nodes[self.len()..].iter().zip(nodes);
        let filled = places.map(|(place, node)| place.store(node, Relaxed));
        self.len.add(filled.count() as u64);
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
pub(super) struct Packer(Option<Owned<Batch>>);

impl Packer {
    /// Gives back a batch that is now full or empty.
    pub(super) fn add(&mut self, batch: Owned<Batch>) -> Option<Owned<Batch>> {
        if batch.len() == BATCH {
            return Some(batch);
        }
        if let Some(filling) = &self.0 {
            let more = std::iter::from_fn(|| batch.pop());
            filling.extend(more.map(NodeId::get));
        }
        match batch.len() {
            0 => Some(batch),
            _ => self.0.replace(batch),
        }
    }

    pub(super) fn finish(self) -> Option<Owned<Batch>> {
        self.0
    }
}

/// Nodes that one thread has retired. It adds to them without a locked instruction, yet any
/// thread can take them, so nothing is stranded when it goes idle.
///
/// The counts come first, where they share a cache line with its lease.
#[repr(C)]
pub(in crate::raw) struct Ring {
    /// How many were ever added. Only the owner writes it.
    added: AtomicU64,
    /// How many were ever taken.
    taken: AtomicU64,
    /// How many it may hold before its thread sees whether to collect. At most [`BATCH`].
    pub(super) quota: Tally,
    cells: [AtomicU32; BATCH],
}

impl Ring {
    /// One that counts on from `total`.
    pub(super) fn new(total: u64, quota: usize) -> Self {
        let ring = Self {
            added: AtomicU64::new(total),
            taken: AtomicU64::new(total),
            quota: Tally::default(),
            cells: std::array::from_fn(|_| AtomicU32::default()),
        };
        ring.quota.set(quota as u64);
        ring
    }

    /// Adds `node` and says whether the ring has reached its quota.
    ///
    /// # Safety
    ///
    /// Only the owner calls this, and it then drains the ring if that is full.
    #[inline]
    pub(super) unsafe fn push(&self, node: NodeId) -> bool {
        // Relaxed: the owner reads its own write, and the store of `added` publishes the cell.
        let added = self.added.load(Relaxed);
        self.cell(added).store(node.get(), Relaxed);
        // Release: pairs with `drain`, which thereby also sees the node unlinked.
        self.added.store(added + 1, Release);
        // Acquire: pairs with the exchange in `drain`, so its reads precede the reuse of a cell.
        added + 1 - self.taken.load(Acquire) >= self.quota.get()
    }

    /// Moves as many waiting nodes to `batch` as it has room for.
    pub(super) fn drain(&self, batch: &Batch) {
        let before = batch.len() as u64;
        loop {
            // Acquire: pairs with the exchange below, so that `added` is not the older of the two.
            let taken = self.taken.load(Acquire);
            // Acquire: pairs with `push`.
            let end = (self.added.load(Acquire)).min(taken + BATCH as u64 - before);
            // Relaxed: a cell is overwritten only after `taken` has moved, and then this copy is
            // discarded.
            match end - taken == BATCH as u64 {
                // The usual case, in a form that the compiler unrolls.
                true => batch.fill(self.cells.iter().map(|cell| cell.load(Relaxed))),
                false => {
                    batch.extend((taken..end).map(|position| self.cell(position).load(Relaxed)))
                }
            }
            // Release: pairs with `push`. Acquire on failure: as for the first load.
            if (self.taken.compare_exchange(taken, end, AcqRel, Acquire)).is_ok() {
                return;
            }
            batch.len.set(before);
        }
    }

    pub(super) fn len(&self) -> usize {
        // Acquire: as in `push`, since the owner may conclude that there is room.
        let taken = self.taken.load(Acquire);
        self.total().saturating_sub(taken) as usize
    }

    /// How many nodes its thread has ever retired.
    pub(super) fn total(&self) -> u64 {
        // Relaxed: a caller that needs every node has synchronised already.
        self.added.load(Relaxed)
    }

    #[inline]
    fn cell(&self, position: u64) -> &AtomicU32 {
        &self.cells[position as usize % BATCH]
    }
}
