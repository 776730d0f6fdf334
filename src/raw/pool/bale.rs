//! Free nodes in bulk. In batches they would take many small blocks, whose pages an allocator may
//! never give back.
//!
//! A thread takes one bale at a time. If it took all and stalled, the others would take fresh nodes
//! meanwhile, and the pool would grow with each such stall.

use std::cell::Cell;

use super::batch::BATCH;
use super::state::NodeId;
use super::{PinnedPool, Pool};
use crate::raw::epoch::{Link, Owned};
use crate::raw::memory::try_vec;
use crate::raw::platform::release_pages;
use crate::sync::TINY;

/// The batches that go in one bale, and how many then stay on the free stack.
const BALED: usize = if TINY { 2 } else { 256 };
const LEFT: usize = BALED / 2;

/// It never grows, since that would leave resident pages behind too.
#[derive(Default)]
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
    /// How many bales the excess of the free stack would make.
    pub(in crate::raw) fn bales_due(&self) -> usize {
        self.shared.stacked.get().saturating_sub(LEFT) / BALED
    }
}

impl PinnedPool<'_> {
    /// Makes a bale, if one is still due and there is memory for it.
    pub(in crate::raw) fn bale(self) {
        if self.bales_due() > 0
            && let Ok(mut bale) = try_vec(BALED * BATCH).map(Bale)
        {
            for batch in std::iter::from_fn(|| self.unstack()).take(BALED) {
                bale.0.extend(std::iter::from_fn(|| batch.pop()));
                self.seal_batch(batch, false);
            }
            if bale.0.len() < BALED * BATCH / 2 {
                bale.shrink_to_fit();
            }
            self.offer_bale(bale);
        }
    }

    /// Moves the nodes of one bale to the free stack, and says whether there was one.
    pub(super) fn unbale(self) -> bool {
        // SAFETY: this thread is pinned, and each link that leaves the stack goes to `open`.
        let Some(link) = (unsafe { self.shared.bales.pop() }) else {
            return false;
        };
        let bale = self.open(link);
        (bale.0.chunks(BATCH)).for_each(|nodes| self.offer(self.batch_of(nodes)));
        true
    }

    pub(super) fn offer_bale(self, bale: Bale) {
        if !bale.0.is_empty() {
            self.shared.free_nodes.add(bale.0.len());
            self.shared.bale_bytes.add(bale.bytes());
            self.shared.bales.push(Link::new(Cell::new(bale)));
        }
    }

    /// Takes the bale out of a link that has left the stack. Other threads may still read the link.
    pub(super) fn open(self, link: Owned<Cell<Bale>>) -> Bale {
        let bale = link.take();
        self.shared.free_nodes.sub(bale.0.len());
        self.shared.bale_bytes.sub(bale.bytes());
        // SAFETY: it is a box that this thread owns, and no new pin can reach it.
        unsafe { (self.pin).retire_box(link.into_raw(), size_of::<Link<Cell<Bale>>>()) };
        bale
    }
}
