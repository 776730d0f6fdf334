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
use super::segment::Segment;
use crate::raw::memory::AllocError;
use crate::raw::platform::release_pages;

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
    Layout::from_size_align(segment.bytes(), align_of::<Segment>()).map_err(|_| AllocError)
}

/// Keeps a segment allocated, as an `Arc` would.
pub(in crate::raw) struct Share(NonNull<Segment>);

// SAFETY: a segment is `Send` and `Sync`, and its count is atomic.
unsafe impl Send for Share {}
// SAFETY: the same.
unsafe impl Sync for Share {}

impl Share {
    /// The first share, which the count in `segment` stands for. No segment is used otherwise.
    pub(super) fn new(mut segment: Segment, images: &[Image]) -> Result<Self, AllocError> {
        assert!(images.len() == segment.buckets() as usize);
        // SAFETY: the size is not zero.
        let block = unsafe { alloc::alloc(layout(&segment)?) };
        let block = NonNull::new(block).ok_or(AllocError)?.cast::<Segment>();
        block.as_ptr().expose_provenance();
        // SAFETY: the block is this thread's, and has room for all that `bytes` counts. The columns
        // are dropped with the segment, before it is freed.
        unsafe {
            let mut place = block.add(1).cast::<Bucket>().add(images.len()).cast();
            for tree in &mut segment.floors {
                place = tree.words.move_to(place);
            }
            place = segment.stamps.move_to(place);
            segment.ranks.move_to(place);
            block.write(segment);
            for (number, image) in images.iter().enumerate() {
                buckets_of(block.as_ptr()).add(number).write(image.into());
            }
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
        let (block, buckets) = (self.0.as_ptr(), self.buckets());
        // SAFETY: nobody else can reach the block, which `new` made with this layout.
        unsafe {
            let (handover, layout) = (self.take_handover(), layout(self).unwrap_unchecked());
            ptr::slice_from_raw_parts_mut(buckets_of(block), buckets as usize).drop_in_place();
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
