//! The memory of the nodes: slabs that never move, and a table that finds a node by its number.
//!
//! A table never changes. To add or drop a slab, a thread swaps in a new one.

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::node::Node;
use super::state::NodeId;
use crate::raw::memory::{AllocError, try_collect, try_vec};
use crate::raw::platform::{HUGE_PAGE, prefer_huge_pages};
use crate::sync::{AtomicU32, Ordering::Relaxed, Tally};

/// A slab's numbers start at a multiple of this, and the table has a pointer for each such page.
pub(super) const PAGE: usize = 1 << 12;
const PAGES: usize = ((1 << 32) / PAGE as u64) as usize;
/// In `Slab::taken`: the slab is about to be dropped.
const CLOSED: u32 = u32::MAX;

/// A node, followed by some words that the engine keeps about its entry.
#[derive(Clone, Copy)]
pub(in crate::raw) struct Shape {
    pub(super) stride: usize,
    pub(super) fields: usize,
    pub(super) fields_at: usize,
    align: usize,
    construct: unsafe fn(*mut u8),
    destruct: unsafe fn(*mut u8),
}

impl Shape {
    pub(in crate::raw) fn new<K, V>(fields: usize) -> Self {
        let (size, align) = (size_of::<Node<K, V>>(), align_of::<Node<K, V>>());
        Self {
            stride: (size + fields * size_of::<Tally>()).next_multiple_of(align),
            fields,
            fields_at: size,
            align,
            // SAFETY: the callers give the address of a node that nobody else can reach.
            construct: |at| unsafe { at.cast::<Node<K, V>>().write(Node::default()) },
            // SAFETY: the same. It drops neither key nor value.
            destruct: |at| unsafe { at.cast::<Node<K, V>>().drop_in_place() },
        }
    }
}

pub(super) struct Slab {
    memory: NonNull<u8>,
    layout: Layout,
    shape: Shape,
    first: u32,
    len: u32,
    /// How many of its nodes were ever handed out. Relaxed: it only divides up numbers.
    taken: AtomicU32,
}

// SAFETY: it is plain memory. The rules at the top of `raw` say who may touch the nodes.
unsafe impl Send for Slab {}
// SAFETY: the same.
unsafe impl Sync for Slab {}

impl Slab {
    fn new(shape: Shape, first: usize, len: usize) -> Result<Self, AllocError> {
        let bytes = len.checked_mul(shape.stride).ok_or(AllocError)?;
        let (size, align) = match bytes + shape.stride > HUGE_PAGE {
            true => (bytes.max(HUGE_PAGE), HUGE_PAGE.max(shape.align)),
            false => (bytes, shape.align),
        };
        let layout = Layout::from_size_align(size, align).map_err(|_| AllocError)?;
        // SAFETY: a slab has at least one node, and a node has a state.
        let memory = NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(AllocError)?;
        if align >= HUGE_PAGE {
            // SAFETY: the block was just allocated, with this alignment.
            unsafe { prefer_huge_pages(memory.as_ptr(), size) };
        }
        Ok(Self {
            memory,
            layout,
            shape,
            first: first as u32,
            len: len as u32,
            taken: AtomicU32::new(0),
        })
    }

    fn pages(&self) -> Range<usize> {
        let first = self.first as usize / PAGE;
        first..first + (self.len as usize).div_ceil(PAGE)
    }

    fn address(&self, offset: u32) -> *mut u8 {
        (self.memory.as_ptr()).wrapping_add(offset as usize * self.shape.stride)
    }

    /// Takes up to `most` nodes that were never used. Memory is touched only now.
    fn take(&self, most: u32) -> Option<Range<u32>> {
        let mut start = self.taken.load(Relaxed);
        while start < self.len {
            let end = self.len.min(start + most);
            match self.taken.compare_exchange(start, end, Relaxed, Relaxed) {
                Ok(_) => {
                    (start..end).for_each(|offset| self.construct(offset));
                    return Some(self.first + start..self.first + end);
                }
                Err(current) => start = current,
            }
        }
        None
    }

    fn construct(&self, offset: u32) {
        let (node, shape) = (self.address(offset), &self.shape);
        // SAFETY: the node and its fields lie in the slab, and `take` gave them to this thread.
        unsafe {
            (shape.construct)(node);
            (node.add(shape.fields_at).cast::<Tally>()).write_bytes(0, shape.fields);
        }
    }

    /// Stops it handing out nodes, if the `free` ones that the caller holds are all that it has.
    pub(super) fn close(&self, free: u32) -> bool {
        let closed = (self.taken.compare_exchange(free, CLOSED, Relaxed, Relaxed)).is_ok();
        if closed {
            self.destruct(free);
        }
        closed
    }

    /// Only a model's atomics own anything.
    fn destruct(&self, taken: u32) {
        if cfg!(crossbeam_loom) {
            // SAFETY: these were constructed, and are not used again.
            (0..taken).for_each(|offset| unsafe { (self.shape.destruct)(self.address(offset)) });
        }
    }

    fn taken(&self) -> Option<u32> {
        Some(self.taken.load(Relaxed)).filter(|&taken| taken != CLOSED)
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        self.destruct(self.taken().unwrap_or(0));
        // SAFETY: `new` got this block from the global allocator with this layout.
        unsafe { alloc::dealloc(self.memory.as_ptr(), self.layout) };
    }
}

#[derive(Default)]
pub(super) struct Slabs {
    /// For each page in use, where node zero would be if its slab reached back so far.
    origins: Box<[*mut u8]>,
    /// In the order of their numbers.
    pub(super) slabs: Box<[Arc<Slab>]>,
    /// No earlier slab has unused nodes.
    first_open: Tally,
}

// SAFETY: the pointers lead into slabs that it shares in.
unsafe impl Send for Slabs {}
// SAFETY: the same.
unsafe impl Sync for Slabs {}

impl Slabs {
    fn new(slabs: Vec<Arc<Slab>>) -> Result<Self, AllocError> {
        let pages = slabs.last().map_or(0, |last| last.pages().end);
        let mut origins = try_collect((0..pages).map(|_| ptr::null_mut()))?;
        for slab in &slabs {
            let before = (slab.first as usize).wrapping_mul(slab.shape.stride);
            origins[slab.pages()].fill(slab.memory.as_ptr().wrapping_sub(before));
        }
        Ok(Self {
            origins,
            slabs: slabs.into(),
            first_open: Tally::default(),
        })
    }

    /// # Safety
    ///
    /// The node is in one of these slabs.
    #[inline]
    pub(super) unsafe fn address(&self, id: NodeId, stride: usize) -> *mut u8 {
        let id = id.get() as usize;
        // SAFETY: as the caller promises.
        let origin = unsafe { self.origins.get_unchecked(id / PAGE) };
        origin.wrapping_add(id.wrapping_mul(stride))
    }

    /// The position of a node's slab.
    pub(super) fn position(&self, id: NodeId) -> usize {
        self.slabs.partition_point(|slab| slab.first <= id.get()) - 1
    }

    pub(super) fn take(&self, most: u32) -> Option<Range<u32>> {
        let open = self.first_open.get() as usize;
        (open..self.slabs.len()).find_map(|position| {
            let run = self.slabs[position].take(most)?;
            if position > open {
                self.first_open.set(position as u64);
            }
            Some(run)
        })
    }

    /// These slabs and a new one of about `len` nodes, in the first numbers that have room for it.
    pub(super) fn with_new(&self, shape: Shape, len: usize) -> Result<Self, AllocError> {
        // Page zero is left out, since no node has the number zero.
        let (mut page, mut position) = (1, 0);
        while let Some(next) = self.slabs.get(position)
            && next.pages().start < page + len.div_ceil(PAGE)
        {
            (page, position) = (next.pages().end, position + 1);
        }
        let len = len.min((PAGES - 1).saturating_sub(page).saturating_mul(PAGE));
        if len == 0 {
            return Err(AllocError);
        }
        let slab = Slab::new(shape, page * PAGE, len)?;
        let mut slabs = try_vec(self.slabs.len() + 1)?;
        slabs.extend_from_slice(&self.slabs);
        slabs.insert(position, Arc::new(slab));
        Self::new(slabs)
    }

    pub(super) fn without_closed(&self) -> Result<Self, AllocError> {
        let mut slabs = try_vec(self.slabs.len())?;
        let open = self.slabs.iter().filter(|slab| slab.taken().is_some());
        slabs.extend(open.cloned());
        Self::new(slabs)
    }

    /// How many nodes there is memory for, and how many of them were ever handed out.
    pub(super) fn nodes(&self) -> (usize, usize) {
        let open = (self.slabs.iter()).filter_map(|slab| Some((slab.len, slab.taken()?)));
        open.fold((0, 0), |sums, (len, taken)| {
            (sums.0 + len as usize, sums.1 + taken as usize)
        })
    }

    pub(super) fn table_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.origins) + size_of_val(&*self.slabs)
    }

    pub(super) fn bytes(&self) -> usize {
        let slab = |slab: &Arc<Slab>| size_of::<(Slab, [usize; 2])>() + slab.layout.size();
        self.table_bytes() + self.slabs.iter().map(slab).sum::<usize>()
    }
}
