//! A segment's memory: one block, with the segment, its buckets and then its columns.
//!
//! So one word, the block's address with the segment's [`Size`] in its low bits, leads to a key's
//! home bucket with no further load. And a block is mostly whole pages, which can be given back.

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::bucket::{Bucket, Image};
use super::geometry::{KeyHash, Size};
use super::handover::Handover;
use super::min_tree::Floor;
use super::segment::Segment;
use crate::raw::memory::AllocError;
use crate::raw::platform::release_pages;
use crate::sync::{AtomicU16, AtomicU64};

/// A segment's address and size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Route(pub(super) *mut Segment);

const _: () = assert!(align_of::<Segment>() >= Size::COUNT);
const _: () = assert!(align_of::<Segment>() == align_of::<Bucket>());

impl Route {
    #[inline]
    pub(super) fn segment(self) -> *const Segment {
        self.0.map_addr(|bits| bits & !(Size::COUNT - 1))
    }

    #[inline]
    pub(super) fn home(self, hash: KeyHash) -> u32 {
        Size::from_bits(self.0.addr()).home(hash)
    }
}

/// Where a segment's buckets are. A reference to it reaches only itself, so this goes by address.
#[inline]
pub(super) fn buckets_of(segment: *const Segment) -> *mut Bucket {
    ptr::with_exposed_provenance_mut(segment.addr() + size_of::<Segment>())
}

fn layout(segment: &Segment) -> Result<Layout, AllocError> {
    Layout::from_size_align(segment.bytes, align_of::<Segment>()).map_err(|_| AllocError)
}

/// Items in a segment's block. It owns them, but not their memory.
pub(super) struct Column<T>(NonNull<[T]>);

// SAFETY: it owns its items.
unsafe impl<T: Send> Send for Column<T> {}
// SAFETY: it lends them only by `&`.
unsafe impl<T: Sync> Sync for Column<T> {}

impl<T> Column<T> {
    pub(super) const EMPTY: Self = Self(NonNull::slice_from_raw_parts(NonNull::dangling(), 0));

    /// Writes an item for each of `values` at `place`, and moves that on.
    ///
    /// # Safety
    ///
    /// There is room there, which nothing else uses until the column has been dropped.
    unsafe fn write<U>(place: &mut NonNull<u8>, values: &[U], item: impl Fn(&U) -> T) -> Self {
        let start = place.cast::<T>();
        assert!(start.is_aligned());
        // SAFETY: as the caller promises.
        unsafe {
            (0..values.len()).for_each(|number| start.add(number).write(item(&values[number])));
            *place = start.add(values.len()).cast();
        }
        Self(NonNull::slice_from_raw_parts(start, values.len()))
    }
}

impl<T> Deref for Column<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: it owns the items.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Drop for Column<T> {
    fn drop(&mut self) {
        // SAFETY: it owns the items, and this is their last use.
        unsafe { self.0.drop_in_place() };
    }
}

/// What a new segment's buckets and columns are to hold.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) images: Vec<Image>,
    pub(super) floors: [Vec<Floor>; 3],
    pub(super) stamps: Vec<u64>,
    pub(super) ranks: Vec<u16>,
}

/// Keeps a segment allocated, as an `Arc` would.
pub(in crate::raw) struct Share(NonNull<Segment>);

// SAFETY: a segment is `Send` and `Sync`, and its count is atomic.
unsafe impl Send for Share {}
// SAFETY: the same.
unsafe impl Sync for Share {}

impl Share {
    /// The first share, which the count in `segment` stands for. No segment is used otherwise.
    pub(super) fn new(mut segment: Segment, contents: &Contents) -> Result<Self, AllocError> {
        assert!(contents.images.len() == segment.buckets() as usize);
        let floors: usize = contents.floors.iter().map(Vec::len).sum();
        segment.bytes = size_of::<Segment>()
            + contents.images.len() * size_of::<Bucket>()
            + (floors + contents.stamps.len()) * size_of::<AtomicU64>()
            + contents.ranks.len() * size_of::<AtomicU16>();
        // SAFETY: the size is not zero.
        let block = unsafe { alloc::alloc(layout(&segment)?) };
        let block = NonNull::new(block).ok_or(AllocError)?.cast::<Segment>();
        block.as_ptr().expose_provenance();
        // SAFETY: the block is this thread's, and has room for all that was just counted. The columns
        // are dropped with the segment, before it is freed.
        unsafe {
            let place = &mut block.add(1).cast();
            segment.all_buckets = Column::write(place, &contents.images, |it| it.into());
            for (column, floors) in segment.floors.iter_mut().zip(&contents.floors) {
                *column = Column::write(place, floors, |&it| it.into());
            }
            segment.stamps = Column::write(place, &contents.stamps, |&it| AtomicU64::new(it));
            segment.ranks = Column::write(place, &contents.ranks, |&it| AtomicU16::new(it));
            block.write(segment);
        }
        Ok(Self(block))
    }

    /// # Safety
    ///
    /// A share in `segment` was forgotten, and is taken back once.
    pub(super) unsafe fn reclaim(segment: *const Segment) -> Self {
        // SAFETY: it is the address of a block, whose provenance `new` exposed.
        Self(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(segment.addr())) })
    }

    pub(super) fn route(&self) -> Route {
        Route((self.0.as_ptr()).map_addr(|address| address | self.geometry.size.bits()))
    }

    /// If this was the last share, frees the block and gives the handover that replaced the segment.
    ///
    /// # Safety
    ///
    /// The share is neither used nor dropped afterwards.
    unsafe fn release(&self) -> Option<Arc<Handover>> {
        // AcqRel: pairs with itself, so every use of the segment precedes its drop.
        if self.shares.fetch_sub(1, AcqRel) > 1 {
            return None;
        }
        let block = self.0.as_ptr();
        // SAFETY: nobody else can reach the block, which `new` made with this layout.
        unsafe {
            let (handover, layout) = (self.take_handover(), layout(self).unwrap_unchecked());
            block.drop_in_place();
            // Also in growth, whose new blocks seldom fill the hole that an old one leaves.
            if handover.is_some() {
                release_pages(block.cast(), layout.size());
            }
            alloc::dealloc(block.cast(), layout);
            handover
        }
    }
}

impl Segment {
    /// A share in it that outlasts the pin.
    pub(in crate::raw) fn share(&self) -> Share {
        // Relaxed: the borrow keeps it meanwhile. Forgotten shares must not wrap the count.
        if self.shares.fetch_add(1, Relaxed) > isize::MAX as usize {
            std::process::abort();
        }
        // SAFETY: it was just counted.
        unsafe { Share::reclaim(self) }
    }
}

impl Deref for Share {
    type Target = Segment;

    #[inline]
    fn deref(&self) -> &Segment {
        // SAFETY: the share keeps the block.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Share {
    /// An idle iterator can keep a long chain of successors, so this does not recurse.
    fn drop(&mut self) {
        // SAFETY: this is its last use.
        let (mut next, mut later) = (unsafe { self.release() }, Vec::new());
        while let Some(handover) = next.take().or_else(|| later.pop()) {
            for share in Arc::into_inner(handover).into_iter().flat_map(|it| it.new) {
                // SAFETY: it is not dropped.
                later.extend(unsafe { ManuallyDrop::new(share).release() });
            }
        }
    }
}
