//! The global allocator. Each thread has its own settings, so the tests do not disturb each other.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// A block up to this size is never refused. The library's bookkeeping, and crossbeam's, takes such
/// blocks with `Box::new`, which aborts.
const SMALL: usize = 2_560;

// None has a destructor, so they work until the thread's very end.
thread_local! {
    static ACCOUNT: Cell<Option<Account>> = const { Cell::new(None) };
    static LARGE_BLOCKS_LEFT: Cell<Option<u64>> = const { Cell::new(None) };
    static HOOK: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// The bytes that some threads have allocated and not freed.
#[derive(Clone, Copy)]
pub struct Account(&'static AtomicIsize);

impl Account {
    /// One that the calling thread has joined.
    pub fn open() -> Self {
        let account = Self(Box::leak(Box::default()));
        account.join();
        account
    }

    pub fn join(self) {
        ACCOUNT.set(Some(self));
    }

    pub fn bytes(self) -> isize {
        self.0.load(Relaxed)
    }
}

/// Grants this thread so many more large blocks, or with `None`, any number.
pub fn limit_large_blocks(blocks: Option<u64>) {
    LARGE_BLOCKS_LEFT.set(blocks);
}

/// Has this thread run `hook` at each allocation and release, other than the hook's own.
pub fn set_hook(hook: Option<fn()>) {
    HOOK.set(hook);
}

fn record(bytes: isize) {
    if let Some(account) = ACCOUNT.get() {
        account.0.fetch_add(bytes, Relaxed);
    }
    if let Some(hook) = HOOK.take() {
        hook();
        HOOK.set(Some(hook));
    }
}

struct Heap;

// SAFETY: it passes each request on to the system's allocator, or refuses it.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // A panic's backtrace needs large blocks.
        match LARGE_BLOCKS_LEFT
            .get()
            .filter(|_| layout.size() > SMALL && !std::thread::panicking())
        {
            Some(0) => return std::ptr::null_mut(),
            Some(left) => LARGE_BLOCKS_LEFT.set(Some(left - 1)),
            None => {}
        }
        record(layout.size() as isize);
        // SAFETY: as the caller promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(block, layout) };
        record(-(layout.size() as isize));
    }
}

#[global_allocator]
static HEAP: Heap = Heap;
