//! How a thread finds its own records: a chained hash table by the stores' serial numbers.
//!
//! The allocator may use a store, and so come back here. The table is therefore whole at every call
//! that can allocate or free, and is read afresh afterwards.
//!
//! A thread that drops a store cannot change the other threads' tables. It clears their masks, so
//! that each one's next lookup misses, and that thread then gives up the records that it cannot use.

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sync::{Counter, const_thread_local};

type Chain = Cell<*const RecordHead>;

/// The start of a record.
#[repr(C)]
pub(in crate::raw) struct RecordHead {
    serial: u64,
    next: Chain,
    /// Gives up the record and removes it from its table, unless the thread is pinned with it.
    pub(super) leave: unsafe fn(*const RecordHead),
    is_store_gone: unsafe fn(*const RecordHead) -> bool,
    table: Option<Arc<ThreadTable>>,
}

/// Only its thread uses it, but for the atomics. Relaxed: they only say when to tidy it.
struct ThreadTable {
    /// One less than the width, or else zero. Serial numbers are odd, so chain zero is always empty.
    mask: AtomicUsize,
    /// `width` chains from a leaked box, or else one empty chain that is never written.
    chains: Cell<*const Chain>,
    width: Cell<usize>,
    len: AtomicUsize,
    /// How many of its records are of stores that have gone.
    stale: Counter,
    is_exiting: Cell<bool>,
}

// SAFETY: as its comment says.
unsafe impl Sync for ThreadTable {}
// SAFETY: another thread only drops it, when it is empty.
unsafe impl Send for ThreadTable {}

/// A constant with cells that are never written.
struct Frozen<T>(T);
// SAFETY: as its comment says.
unsafe impl<T> Sync for Frozen<T> {}

/// Ends each chain, which saves a lookup the test for null. No store has its number, used or not.
static END: Frozen<RecordHead> = Frozen(RecordHead {
    serial: 2,
    next: Chain::new(ptr::null()),
    leave: |_| (),
    is_store_gone: |_| false,
    table: None,
});
static NO_CHAINS: Frozen<Chain> = Frozen(Chain::new(&END.0));
static NO_TABLE: ThreadTable = ThreadTable::new();

/// Leaves every store as the thread exits. It owns the table, since where thread-locals are kept in
/// pthread keys, even one without a destructor may be gone by then.
struct OnThreadExit(Arc<ThreadTable>);

impl Drop for OnThreadExit {
    fn drop(&mut self) {
        self.0.exit();
    }
}

const_thread_local! {
    /// It has no destructor, so it costs no check, and other thread-locals' can use it. It is reset
    /// when an exiting thread's table becomes empty, and until then `EXIT` or a record keeps that.
    static TABLE: Cell<*const ThreadTable> = Cell::new(&NO_TABLE);
    static EXIT: Cell<Option<OnThreadExit>> = Cell::new(None);
}

/// The serial number of whatever is at this address: odd, and mixed into the low bits.
pub(super) fn serial_of(address: usize) -> u64 {
    // An address is even, so the bit that is shifted out is zero, and no two get one number.
    let mixed = (address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed.reverse_bits() << 1 | 1
}

#[inline]
fn own_table<'a>() -> &'a ThreadTable {
    // SAFETY: see `TABLE`. No caller keeps it past the removal of a record without a count of its own.
    unsafe { &*TABLE.try_with(Cell::get).unwrap_or(&NO_TABLE) }
}

/// It may miss a record that `tidy_and_find` would find.
#[inline]
pub(super) fn find(serial: u64) -> Option<NonNull<RecordHead>> {
    let table = own_table();
    table.find(serial, table.mask.load(Relaxed))
}

pub(super) fn tidy_and_find(serial: u64) -> Option<NonNull<RecordHead>> {
    if let Some(table) = shared_table() {
        table.mask.store(table.full_mask(), Relaxed);
        if table.is_stale() {
            // SAFETY: the headers in the table are valid.
            table.leave_each(|header| unsafe { ((*header).is_store_gone)(header) });
        }
    }
    let table = own_table();
    table.find(serial, table.full_mask())
}

/// The thread's table with a count of its own, if it has one.
fn shared_table() -> Option<Arc<ThreadTable>> {
    let table = TABLE.try_with(Cell::get).ok()?;
    (!ptr::eq(table, &NO_TABLE)).then_some(())?;
    // SAFETY: it is from `Arc::as_ptr`, and see `TABLE`.
    unsafe {
        Arc::increment_strong_count(table);
        Some(Arc::from_raw(table))
    }
}

/// The thread's table, which is new if it has none.
fn ensure_table() -> Arc<ThreadTable> {
    shared_table().unwrap_or_else(|| {
        let new = Arc::new(ThreadTable::new());
        let kept = EXIT.try_with(|exit| {
            // The allocator may have made one meanwhile, or only `TABLE` may have been destroyed.
            let kept = (exit.take()).unwrap_or_else(|| OnThreadExit(Arc::clone(&new)));
            let table = Arc::clone(&kept.0);
            exit.set(Some(kept));
            table
        });
        let table = kept.ok().or_else(shared_table).unwrap_or_else(|| {
            new.is_exiting.set(true);
            Arc::clone(&new)
        });
        let _ = TABLE.try_with(|own| own.set(Arc::as_ptr(&table)));
        table
    })
}

/// Takes the steps of a thread's exit, after which the thread goes on as a new one. A model cannot
/// wait for a real exit, since loom ends a `join` before the thread-locals' destructors.
#[cfg(crossbeam_loom)]
pub fn leave_all() {
    drop(EXIT.with(Cell::take));
}

impl RecordHead {
    /// The header of a record that the calling thread is about to `insert`.
    pub(super) fn new(
        serial: u64,
        leave: unsafe fn(*const RecordHead),
        is_store_gone: unsafe fn(*const RecordHead) -> bool,
    ) -> Self {
        let table = ensure_table();
        // Counted from now, so that the table stays the thread's whatever the allocator does.
        table.len.store(table.len() + 1, Relaxed);
        Self {
            serial,
            next: Cell::new(ptr::null()),
            leave,
            is_store_gone,
            table: Some(table),
        }
    }

    fn table(&self) -> &ThreadTable {
        self.table.as_deref().unwrap_or(&NO_TABLE)
    }

    /// Any thread may call this.
    pub(super) fn report_store_gone(&self) {
        let table = self.table();
        table.stale.add(1);
        if table.is_stale() {
            table.mask.store(0, Relaxed);
        }
    }
}

/// Adds a record. `false` if the thread's exit is past giving it up, so that the caller must.
///
/// # Safety
///
/// The header is new and is this thread's, and lasts until it has been removed.
pub(super) unsafe fn insert(header: *const RecordHead) -> bool {
    // SAFETY: as the caller promises.
    let table = unsafe { (*header).table() };
    while table.width.get() < 4 * table.len() {
        table.resize((2 * table.width.get()).max(16));
    }
    // SAFETY: the same, and there is a chain to write.
    unsafe { table.push(header) };
    !table.is_exiting.get()
}

/// # Safety
///
/// This thread has inserted the header, and has not removed it.
pub(super) unsafe fn remove(header: *const RecordHead, is_store_gone: bool) {
    // SAFETY: as the caller promises, so it is in this chain.
    let table = unsafe {
        let table = (*header).table();
        let mut place = table.chain((*header).serial as usize & table.full_mask());
        while (*place).get() != header {
            place = &raw const (*(*place).get()).next;
        }
        (*place).set((*header).next.get());
        table
    };
    table.len.store(table.len() - 1, Relaxed);
    table.stale.sub(is_store_gone.into());
    table.shrink();
}

impl ThreadTable {
    const fn new() -> Self {
        Self {
            mask: AtomicUsize::new(0),
            chains: Cell::new(&NO_CHAINS.0),
            width: Cell::new(0),
            len: AtomicUsize::new(0),
            stale: Counter::new(0),
            is_exiting: Cell::new(false),
        }
    }

    fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn full_mask(&self) -> usize {
        self.width.get().saturating_sub(1)
    }

    /// Whether going through the whole table would cost little for each record that it frees.
    fn is_stale(&self) -> bool {
        4 * self.stale.get() > self.len()
    }

    #[inline]
    fn chain(&self, number: usize) -> *const Chain {
        self.chains.get().wrapping_add(number)
    }

    /// `mask` is zero or the full one.
    #[inline]
    fn find(&self, serial: u64, mask: usize) -> Option<NonNull<RecordHead>> {
        // SAFETY: there is such a chain, and its headers are valid until they are removed.
        unsafe {
            let mut header = (*self.chain(serial as usize & mask)).get();
            while (*header).serial != serial {
                crate::cold::cold_path();
                header = NonNull::new((*header).next.get().cast_mut())?.as_ptr();
            }
            Some(NonNull::new_unchecked(header.cast_mut()))
        }
    }

    /// # Safety
    ///
    /// The header is valid and in no chain, and the table owns some chains.
    unsafe fn push(&self, header: *const RecordHead) {
        // SAFETY: as the caller promises.
        unsafe {
            let chain = self.chain((*header).serial as usize & self.full_mask());
            (*header).next.set((*chain).replace(header));
        }
    }

    fn headers(&self, chain: usize) -> impl Iterator<Item = *const RecordHead> {
        // SAFETY: there is such a chain, and no caller removes one of its headers while it iterates.
        let first = unsafe { (*self.chain(chain & self.full_mask())).get() };
        // SAFETY: the same.
        std::iter::successors(Some(first), |&it| Some(unsafe { (*it).next.get() }))
            .take_while(|&it| !ptr::eq(it, &END.0))
    }

    fn shrink(&self) {
        if self.is_exiting.get() && self.len() == 0 {
            let _ = TABLE.try_with(|own| {
                if ptr::eq(own.get(), self) {
                    own.set(&NO_TABLE);
                }
            });
            self.resize(0);
        } else if self.width.get() > 64 && self.width.get() > 32 * self.len() {
            self.resize(self.width.get() / 2);
        }
    }

    /// `width` is zero only if there is no record.
    fn resize(&self, width: usize) {
        let chains: *const Chain = match width {
            0 => &NO_CHAINS.0,
            _ => Box::into_raw(vec![Chain::new(&END.0); width].into_boxed_slice()).cast(),
        };
        let old = self.chains.replace(chains).cast_mut();
        let old = ptr::slice_from_raw_parts_mut(old, self.width.replace(width));
        self.mask.store(self.full_mask(), Relaxed);
        if !old.is_empty() {
            // SAFETY: an earlier call leaked this box, and its headers are valid.
            unsafe {
                for chain in &Box::from_raw(old) {
                    while let header = chain.get()
                        && !ptr::eq(header, &END.0)
                    {
                        chain.set((*header).next.get());
                        self.push(header);
                    }
                }
            }
        }
    }

    /// Gives up the records that are `wanted` out, but for those that a guard is using.
    fn leave_each(&self, wanted: impl Fn(*const RecordHead) -> bool) {
        loop {
            let (len, width) = (self.len(), self.width.get());
            for chain in (1..width).step_by(2) {
                let mut staying = 0;
                while let Some(header) = self.headers(chain).filter(|&it| wanted(it)).nth(staying) {
                    // SAFETY: the header is valid, and is this thread's.
                    unsafe { ((*header).leave)(header) };
                    staying += usize::from(self.headers(chain).any(|it| it == header));
                }
            }
            // Leaving may have rearranged the chains.
            if self.len() == 0 || self.len() >= len {
                return;
            }
        }
    }

    fn exit(&self) {
        self.is_exiting.set(true);
        self.leave_each(|_| true);
        self.shrink();
    }
}
