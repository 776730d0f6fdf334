//! The memory of the nodes: slabs that never move, and a table that finds a node by its number.
//!
//! A table never changes. To add or drop a slab, a thread swaps in a new one.

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::node::Node;
use super::state::NodeId;
use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_filled, try_vec};
use crate::raw::platform::{HUGE_PAGE, prefer_huge_pages, release_pages};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicPtr, AtomicU32, Tally};

/// A slab's numbers start at a multiple of this, and the table has a pointer for each such page.
pub(super) const PAGE: usize = 1 << 12;
const PAGES: usize = ((1 << 32) / PAGE as u64) as usize;
/// In `Slab::taken`: the slab is about to be dropped.
const CLOSED: u32 = u32::MAX;
const LARGE_NODE: usize = 512;

/// A node, followed by some words that the engine keeps about its entry.
#[derive(Clone, Copy)]
pub(in crate::raw) struct Shape {
    pub(super) stride: usize,
    pub(super) fields: usize,
    pub(super) fields_at: usize,
    /// Whether a removed entry has a destructor or is large, and so should not wait long.
    pub(super) is_costly: bool,
    align: usize,
    /// Takes the first node, their number and the stride.
    construct: unsafe fn(*mut u8, usize, usize),
    destruct: unsafe fn(*mut u8),
}

impl Shape {
    pub(in crate::raw) fn new<K, V>(fields: usize) -> Self {
        let (size, align) = (size_of::<Node<K, V>>(), align_of::<Node<K, V>>());
        Self {
            stride: (size + fields * size_of::<Tally>()).next_multiple_of(align),
            fields,
            fields_at: size,
            is_costly: std::mem::needs_drop::<(K, V)>() || size > LARGE_NODE,
            align,
            // SAFETY: the callers give nodes that nobody else can reach.
            construct: |first, count, stride| unsafe {
                (0..count).for_each(|n| Node::<K, V>::construct(first.add(n * stride).cast()));
            },
            // SAFETY: the same. It drops neither key nor value.
            destruct: |at| unsafe { at.cast::<Node<K, V>>().drop_in_place() },
        }
    }
}

struct Slab {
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
                    self.construct(start..end);
                    return Some(self.first + start..self.first + end);
                }
                Err(current) => start = current,
            }
        }
        None
    }

    fn construct(&self, offsets: Range<u32>) {
        let (first, shape) = (self.address(offsets.start), &self.shape);
        // SAFETY: the nodes and their fields lie in the slab, and `take` gave them to this thread.
        unsafe {
            (shape.construct)(first, offsets.len(), shape.stride);
            for field in 0..shape.fields {
                let place = |offset| self.address(offset).add(shape.fields_at).cast::<Tally>();
                (offsets.clone())
                    .for_each(|offset| place(offset).add(field).write(Tally::default()));
            }
        }
    }

    /// Stops it handing out nodes, if the `free` ones that the caller holds are all that it has.
    fn close(&self, free: u32) -> bool {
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
        match self.taken() {
            Some(taken) => self.destruct(taken),
            // SAFETY: it owns the block. It was closed because the user wants the memory back.
            None => unsafe { release_pages(self.memory.as_ptr(), self.layout.size()) },
        }
        // SAFETY: `new` got this block from the global allocator with this layout.
        unsafe { alloc::dealloc(self.memory.as_ptr(), self.layout) };
    }
}

/// The current table, held by its origins, so that finding a node takes one load less. Every access
/// is `SeqCst`, and pairs with every other.
#[derive(Default)]
pub(super) struct CurrentSlabs(AtomicPtr<*mut u8>);

impl CurrentSlabs {
    /// # Safety
    ///
    /// The node is in a slab, and the caller is pinned or has the pool to itself.
    #[inline]
    pub(super) unsafe fn address(&self, id: NodeId, stride: usize) -> *mut u8 {
        let id = id.get() as usize;
        // SAFETY: as the caller promises, so there is a table with this page.
        let origin = unsafe { *self.0.load(SeqCst).add(id / PAGE) };
        origin.wrapping_add(id.wrapping_mul(stride))
    }

    pub(super) fn load<'g>(&'g self, _: Pin<'g>) -> Option<&'g Slabs> {
        // SAFETY: a table that was here during the pin is dropped only after it.
        unsafe { Some(&*self.0.load(SeqCst).as_ref()?.cast()) }
    }

    /// Puts `new` here if `old` still is. Dropping that will free about `bytes`.
    pub(super) fn replace(&self, pin: Pin<'_>, old: Option<&Slabs>, new: Slabs, bytes: usize) {
        let old = old.map_or(ptr::null_mut(), |old| old.origins.as_ptr().cast_mut());
        let new = Box::into_raw(Box::new(new));
        // SAFETY: the new table is not shared until the exchange succeeds, and has a first origin.
        // This thread alone has then unlinked the old one, which was boxed here.
        unsafe {
            let origins = (*new).origins.as_mut_ptr();
            *origins = new.cast();
            match self.0.compare_exchange(old, origins, SeqCst, SeqCst) {
                Ok(old) if old.is_null() => {}
                Ok(old) => pin.retire_box((*old).cast::<Slabs>(), bytes),
                Err(_) => drop(Box::from_raw(new)),
            }
        }
    }
}

impl Drop for CurrentSlabs {
    fn drop(&mut self) {
        // SAFETY: `replace` leaked this box, and no borrow of it remains.
        if let Some(&table) = unsafe { self.0.load(SeqCst).as_ref() } {
            // SAFETY: the same.
            drop(unsafe { Box::from_raw(table.cast::<Slabs>()) });
        }
    }
}

#[derive(Default)]
pub(super) struct Slabs {
    /// For each page in use, where node zero would be if its slab reached back so far. Page zero has
    /// no nodes, and leads back to this table instead.
    origins: Box<[*mut u8]>,
    /// In the order of their numbers.
    slabs: Box<[Arc<Slab>]>,
    /// No earlier slab has unused nodes.
    first_open: Tally,
}

// SAFETY: the pointers lead into slabs that it shares in.
unsafe impl Send for Slabs {}
// SAFETY: the same.
unsafe impl Sync for Slabs {}

impl Slabs {
    fn new(slabs: Vec<Arc<Slab>>) -> Result<Self, AllocError> {
        let pages = slabs.last().map_or(1, |last| last.pages().end);
        let mut origins = try_filled(pages, ptr::null_mut())?.into_boxed_slice();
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

    pub(super) fn pages(&self) -> usize {
        self.origins.len()
    }

    /// Closes each slab whose nodes are all among the caller's `free` ones, which are counted by
    /// page. The counts of its pages become zero.
    pub(super) fn close_unused(&self, free: &mut [u16]) {
        for slab in &self.slabs {
            let counts = &mut free[slab.pages()];
            if slab.close(counts.iter().copied().map(u32::from).sum()) {
                counts.fill(0);
            }
        }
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

    pub(super) fn has_closed(&self) -> bool {
        self.slabs.iter().any(|slab| slab.taken().is_none())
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
