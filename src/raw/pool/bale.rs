//! Free nodes in bulk. In batches they would take many small blocks, whose pages an allocator may
//! never give back.

use std::cell::Cell;

use super::Pool;
use super::batch::{BATCH, Batch};
use super::lists::STACKED;
use super::state::NodeId;
use crate::raw::epoch::Link;
use crate::raw::memory::try_vec;
use crate::raw::platform::release_pages;

/// It never grows, since that would leave resident pages behind too.
pub(super) struct Bale(pub(super) Vec<NodeId>);

impl Bale {
    fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<NodeId>()
    }

    pub(super) fn shrink_to_fit(&mut self) {
        if let Ok(mut fitting) = try_vec(self.0.len()) {
            fitting.extend(&self.0);
            *self = Self(fitting);
        }
    }
}

impl Drop for Bale {
    fn drop(&mut self) {
        // SAFETY: it owns the block, and numbers need no drop.
        unsafe { release_pages(self.0.as_mut_ptr().cast(), self.bytes()) };
    }
}

impl Pool {
    /// Runs `job` on the bales, and drops those that it leaves empty.
    pub(super) fn with_bales<T>(&self, job: impl FnOnce(&mut Vec<Bale>) -> T) -> T {
        let bytes = |bales: &[Bale]| bales.iter().map(Bale::bytes).sum();
        let mut bales = Vec::new();
        for taken in self.shared.bales.take_all() {
            bales.append(&mut taken.take());
        }
        let before = bytes(&bales);
        let result = job(&mut bales);
        bales.retain(|bale| !bale.0.is_empty());
        self.shared.bale_bytes.add(bytes(&bales));
        self.shared.bale_bytes.sub(before);
        if !bales.is_empty() {
            self.shared.bales.push(Link::new(Cell::new(bales)));
        }
        result
    }

    /// Copies the nodes of a batch to a bale. `false` if there is no memory for one, or if another
    /// thread has the bales, since each such meeting would leave one that is nearly empty.
    pub(super) fn bale(&self, batch: &Batch) -> bool {
        let has_room = |Bale(nodes): &Bale| nodes.len() + BATCH <= nodes.capacity();
        let copy = |bales: &mut Vec<Bale>| {
            let may_add = !bales.is_empty() || self.shared.bale_bytes.get() == 0;
            if may_add && !bales.last().is_some_and(has_room) {
                let len = self.shared.free_nodes.get() / 4 + BATCH;
                bales.push(Bale(try_vec(len).ok()?));
            }
            bales.last_mut().map(|last| last.0.extend(batch.iter()))
        };
        self.with_bales(copy).is_some()
    }

    /// Moves some nodes from the bales to the free stack.
    pub(super) fn unbale(&self) {
        self.with_bales(|bales| {
            let Some(Bale(nodes)) = bales.last_mut() else {
                return;
            };
            let kept = nodes.len().saturating_sub(STACKED / 2 * BATCH);
            nodes[kept..]
                .chunks(BATCH)
                .for_each(|it| self.stack(self.batch_of(it)));
            nodes.truncate(kept);
        });
    }
}
