//! What a store keeps for each thread, and that thread's pin on it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use crossbeam_epoch::{Collector, LocalHandle};
use crossbeam_utils::CachePadded;

use super::batch::{FreeList, RetiredRing};
use super::node::NodeId;
use super::per_thread::PerThread;
use super::permits::Account;
use super::seat::Seat;
use super::state::{Exit, State};
use crate::sync::Tally;

pub(super) struct Local {
    seat: &'static Seat,
    private: Private,
    pub(super) account: CachePadded<Account>,
    pub(super) retired: RetiredRing,
    /// Retired nodes that this thread has emptied.
    pub(super) recycled: Tally,
    /// Nodes that this thread has taken for use, less those that it has freed.
    pub(super) nodes_out: Tally,
    /// Slots that this thread has claimed, less those that it has released, by tier.
    pub(super) slots_out: [Tally; 3],
}

/// The part that only the seat's tenant may touch.
pub(super) struct Private {
    /// Initialised exactly while `pins` is not zero. It is kept here and not in the `Pin`, so
    /// that the store's drop can end a forgotten one.
    epoch: Cell<MaybeUninit<crossbeam_epoch::Guard>>,
    /// Wide enough that forgotten pins cannot wrap it.
    pins: Cell<u64>,
    pub(super) handle: LocalHandle,
    pub(super) free: FreeList,
    /// Batches that this thread has sealed since it last looked for ripe ones.
    pub(super) sealed: Cell<usize>,
    pub(super) postponed: RefCell<VecDeque<(NodeId, State, Exit)>>,
    pub(super) recycling: Tally,
}

// SAFETY: `private` is reached only through a `Pin`, which cannot leave the thread that holds the
// seat; the rest is `Sync`.
unsafe impl Sync for Local {}
// SAFETY: crossbeam's handle and guard are `!Send` because they share unsynchronised counters, not
// because they are tied to a thread. They move together: to the seat's next tenant, which `Seat`
// orders after the last, or to the thread that drops the store, when no `Pin` can be used again.
unsafe impl Send for Local {}

impl Local {
    fn new(seat: &'static Seat, collector: &Collector) -> Self {
        Self {
            seat,
            private: Private {
                epoch: Cell::new(MaybeUninit::uninit()),
                pins: Cell::new(0),
                handle: collector.register(),
                free: FreeList::new(),
                sealed: Cell::new(0),
                postponed: RefCell::default(),
                recycling: Tally::default(),
            },
            account: CachePadded::new(Account::new(seat.number())),
            retired: RetiredRing::new(),
            recycled: Tally::default(),
            nodes_out: Tally::default(),
            slots_out: Default::default(),
        }
    }

    /// # Safety
    ///
    /// No pin on the store is used while the result is.
    #[cfg(tierhash_checks)]
    pub(super) unsafe fn private_at_rest(&self) -> &Private {
        &self.private
    }
}

impl Private {
    /// # Safety
    ///
    /// `epoch` is initialised, and counts as uninitialised afterwards.
    #[inline(always)]
    unsafe fn unpin(&self) {
        // SAFETY: as the caller promises.
        drop(unsafe { self.epoch.replace(MaybeUninit::uninit()).assume_init() });
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        if self.pins.get() > 0 {
            // SAFETY: a pin was forgotten, so the guard is still there.
            unsafe { self.unpin() };
        }
    }
}

/// Keeps the calling thread in its seat, and keeps every node that it can reach from being recycled.
pub(super) struct Pin<'s>(Pinned<'s>);

/// Evidence of a [`Pin`] on this thread that lasts for `'g`.
#[derive(Clone, Copy)]
pub(super) struct Pinned<'g> {
    local: &'g Local,
    stays_on_thread: PhantomData<*const ()>,
}

impl<'s> Pin<'s> {
    /// `locals` must always come with the same `collector`.
    #[inline(always)]
    pub(super) fn new(locals: &'s PerThread<Local>, collector: &Collector) -> Self {
        let seat = Seat::current();
        let local = locals.get_or(seat.number(), || Local::new(seat, collector));
        let private = &local.private;
        if private.pins.get() == 0 {
            // SAFETY: it is this thread's seat.
            unsafe { seat.hold() };
            private.epoch.set(MaybeUninit::new(private.handle.pin()));
        }
        // Read again: pinning can call the allocator, which may itself have pinned.
        private.pins.set(private.pins.get() + 1);
        Self(Pinned {
            local,
            stays_on_thread: PhantomData,
        })
    }

    #[inline]
    pub(super) fn pinned(&self) -> Pinned<'_> {
        self.0
    }
}

impl Drop for Pin<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let private = self.0.private();
        private.pins.set(private.pins.get() - 1);
        if private.pins.get() == 0 {
            // SAFETY: `pins` has just fallen to zero.
            unsafe { private.unpin() };
            // SAFETY: this is the hold that the outermost pin took, and `private` is not used again.
            unsafe { self.0.local.seat.release() };
        }
    }
}

impl<'g> Pinned<'g> {
    #[inline]
    pub(super) fn local(self) -> &'g Local {
        self.local
    }

    #[inline]
    pub(super) fn private(self) -> &'g Private {
        &self.local.private
    }

    /// Keeps the thread pinned until `shorten` is called.
    pub(super) fn prolong(self) {
        self.private().pins.set(self.private().pins.get() + 1);
    }

    /// # Safety
    ///
    /// It undoes one `prolong`. The pin that `self` is evidence of remains, so nothing ends here.
    pub(super) unsafe fn shorten(self) {
        self.private().pins.set(self.private().pins.get() - 1);
    }

    #[inline]
    pub(super) fn seat(self) -> u32 {
        self.local.seat.number()
    }
}
