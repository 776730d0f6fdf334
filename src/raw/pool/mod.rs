//! The nodes, and their way round: free, in use, retired, sealed in a batch, recycled, free.
//!
//! The pool may outgrow the capacity, so a stalled reader costs memory and never a refusal.

mod bale;
mod batch;
mod lists;
mod moment;
mod node;
mod retired;
mod slabs;
mod state;

use std::ops::Deref;

pub(super) use batch::Batch;
pub(super) use lists::NodeLists;
pub(crate) use moment::Moment;
pub(super) use node::Node;
pub(super) use slabs::Shape;
pub(super) use state::{AtomicState, NodeId, State};
pub(crate) use state::{Deadline, Exit};

use self::lists::SharedLists;
use self::slabs::{CurrentSlabs, PAGE, Slabs};
use super::epoch::Pin;
use super::memory::AllocError;
use super::platform::{Access, HUGE_PAGE, prefetch};
use crate::sync::{Apart, TINY, Tally};

/// The largest capacity that a table or cache can be built with, and the most that a map holds.
///
/// Nodes are numbered with 32 bits, and 2<sup>20</sup> numbers are kept for removed entries that
/// readers can still see.
pub const MAX_CAPACITY: usize = u32::MAX as usize - (1 << 20);

const SMALLEST_SLAB: usize = if TINY { 4 } else { 16 };
/// A slab is for this share of the entries, which bounds the memory that is not used yet.
const SLAB_SHARE: usize = 16;
/// And it is at least this share of the pool, which bounds the number of slabs.
const LEAST_SLAB_SHARE: usize = 128;

pub(super) struct Pool {
    slabs: CurrentSlabs,
    shape: Shape,
    shared: Apart<SharedLists>,
}

/// The pool as one pinned thread uses it.
#[derive(Clone, Copy)]
pub(super) struct PinnedPool<'g> {
    pool: &'g Pool,
    pin: Pin<'g>,
    own: &'g NodeLists,
}

impl Deref for PinnedPool<'_> {
    type Target = Pool;

    #[inline]
    fn deref(&self) -> &Pool {
        self.pool
    }
}

impl Pool {
    /// # Safety
    ///
    /// The pin is of this pool's store, and `own` is its thread's there.
    #[inline]
    pub(super) unsafe fn pinned<'g>(&'g self, pin: Pin<'g>, own: &'g NodeLists) -> PinnedPool<'g> {
        let pool = self;
        PinnedPool { pool, pin, own }
    }

    pub(super) fn new(shape: Shape) -> Self {
        Self {
            slabs: CurrentSlabs::default(),
            shape,
            shared: Apart::default(),
        }
    }

    /// # Safety
    ///
    /// The node is the caller's or is protected by its pin, or else nobody else uses the pool.
    #[inline]
    pub(super) unsafe fn address(&self, id: NodeId) -> *mut u8 {
        // SAFETY: the node was handed out, so there is a table, and a slab is dropped only when all
        // its nodes are free. The caller's pin, or its sole use, keeps the table.
        unsafe { self.slabs.address(id, self.shape.stride) }
    }

    /// # Safety
    ///
    /// As for [`Self::address`].
    #[inline]
    pub(super) unsafe fn prefetch(&self, id: NodeId, access: Access) {
        // SAFETY: as the caller promises.
        let node = unsafe { self.address(id) };
        // The state, the key and the start of the value may straddle two lines.
        prefetch(node, access);
        prefetch(node.wrapping_add(16), access);
    }

    /// One of the words that follow a node. They are written only before it is published.
    ///
    /// # Safety
    ///
    /// As for [`Self::address`], for as long as the result is in use.
    #[inline(always)]
    pub(super) unsafe fn field(&self, id: NodeId, number: usize) -> &Tally {
        assert!(number < self.shape.fields);
        let at = self.shape.fields_at + number * size_of::<Tally>();
        // SAFETY: the slab has room for the fields after each node, and has initialised them.
        unsafe { &*self.address(id).add(at).cast() }
    }

    /// # Safety
    ///
    /// As for [`Self::field`].
    #[inline]
    pub(super) unsafe fn last_field(&self, id: NodeId) -> &Tally {
        // SAFETY: as the caller promises.
        unsafe { self.field(id, self.shape.fields - 1) }
    }

    fn slab_len(&self, pool_len: usize, wanted: usize) -> usize {
        let huge = (HUGE_PAGE / self.shape.stride).max(1);
        let least = (pool_len / LEAST_SLAB_SHARE).max((pool_len / 2).clamp(SMALLEST_SLAB, 256));
        if least > huge.max(PAGE) / 2 {
            // Whole pages, or the numbers would run out before the largest capacity.
            least.max(huge).next_multiple_of(PAGE)
        } else if wanted > huge / 2 {
            huge
        } else {
            wanted.max(least.min(huge))
        }
    }
}

impl<'g> PinnedPool<'g> {
    fn slabs(self) -> Option<&'g Slabs> {
        self.pool.slabs.load(self.pin)
    }

    /// Adds a slab for about `wanted` nodes, unless another thread has changed the slabs.
    fn grow(self, old: Option<&Slabs>, wanted: usize) -> Result<(), AllocError> {
        let none = Slabs::default();
        let slabs = old.unwrap_or(&none);
        let new = slabs.with_new(self.shape, self.slab_len(slabs.nodes().0, wanted))?;
        self.slabs.replace(self.pin, old, new, slabs.table_bytes());
        Ok(())
    }

    /// Makes sure of memory for `nodes` in all.
    pub(super) fn reserve(self, nodes: usize) -> Result<(), AllocError> {
        loop {
            let slabs = self.slabs();
            match nodes.saturating_sub(slabs.map_or(0, |slabs| slabs.nodes().0)) {
                0 => return Ok(()),
                missing => self.grow(slabs, missing)?,
            }
        }
    }

    /// How many nodes were handed out, and are in use, retired or free.
    pub(super) fn len(self) -> usize {
        self.slabs().map_or(0, |slabs| slabs.nodes().1)
    }

    pub(super) fn bytes(self) -> usize {
        self.slabs().map_or(0, Slabs::bytes)
            + self.shared.rings.bytes(self.pin)
            + self.shared.bytes()
    }
}
