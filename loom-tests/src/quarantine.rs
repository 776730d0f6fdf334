//! An allocator that reuses no block that was freed during a race until the run has ended.
//!
//! A thread that reads a freed segment or slab then meets an atomic that knows it was dropped. And
//! whether two pointers are equal does not depend on earlier runs, as loom requires.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::mem::ManuallyDrop;

type Blocks = Vec<(*mut u8, Layout)>;

thread_local! {
    /// `None` while blocks are freed at once. It has no destructor, so it can always be reached.
    static HELD: Cell<Option<ManuallyDrop<Blocks>>> = const { Cell::new(None) };
}

struct Quarantine;

#[global_allocator]
static ALLOCATOR: Quarantine = Quarantine;

// SAFETY: it is the system's allocator, with some frees made later.
unsafe impl GlobalAlloc for Quarantine {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // Taken out, so that the list's own old buffer is freed at once.
        let Some(mut held) = HELD.take() else {
            // SAFETY: as the caller promises.
            return unsafe { System.dealloc(block, layout) };
        };
        held.push((block, layout));
        HELD.set(Some(held));
    }
}

pub(crate) fn begin() {
    HELD.set(Some(HELD.take().unwrap_or_default()));
}

pub(crate) fn end() {
    for (block, layout) in HELD.take().into_iter().flat_map(ManuallyDrop::into_inner) {
        // SAFETY: `dealloc` was given this block, and did not free it.
        unsafe { System.dealloc(block, layout) };
    }
}
