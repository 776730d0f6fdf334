//! Grace periods, timed by crossbeam-epoch.
//!
//! The collector is used as a clock: all that it is ever asked to do is to count a period as ended.
//! What waits for one carries a [`Stamp`], and stays with the store. So no destructor runs inside
//! the collector, the store's drop finds everything, and a stalled reader piles up nothing there.

mod roster;
mod stack;
mod swap;

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_epoch::{Collector, LocalHandle};

pub(super) use roster::{Leased, Roster, Tenancy};
pub(super) use stack::{Link, Owned, Stack};
pub(crate) use swap::Swap;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{Apart, AtomicU64, Counter, TINY, Tally, UnsafeCell, fence};

/// Periods under way at once. More would only lengthen the collector's queue behind a reader.
const OVERLAPPING_PERIODS: u64 = 3;
/// What crossbeam-epoch allocates, which it does not expose: for a collector, for a thread, and
/// for a bag of deferred functions.
const BYTES_PER_COLLECTOR: usize = 640;
const BYTES_PER_HANDLE: usize = 2304;
const BYTES_PER_BAG: usize = 2072;

/// The number of the grace period that something waits for.
pub(super) type Stamp = u64;

/// A part of the structure that has been replaced.
struct Garbage {
    _object: Box<dyn Send>,
    bytes: usize,
    stamp: Stamp,
}

/// A leaked box that readers may still be borrowing from. A `Box` would claim to be the only way to it.
struct Unlinked<T>(NonNull<T>);

// SAFETY: it owns a `T`.
unsafe impl<T: Send> Send for Unlinked<T> {}

impl<T> Drop for Unlinked<T> {
    fn drop(&mut self) {
        // SAFETY: it is a box, and is dropped after its grace period.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// One store's grace periods. It has a collector of its own, so that a reader of another table
/// delays nothing here.
#[derive(Default)]
pub(super) struct Grace {
    collector: Collector,
    begun: AtomicU64,
    ended: Arc<AtomicU64>,
    garbage: Stack<Garbage>,
    garbage_bytes: Counter,
    /// How often every thread was told to look at the store's state. It orders nothing.
    alerts: Apart<std::sync::atomic::AtomicU64>,
}

impl Grace {
    /// Has every thread look at the store's state when its outermost guard next ends.
    pub(super) fn alert(&self) {
        self.alerts.fetch_add(1, Relaxed);
    }

    /// The period after which no pin can reach what the caller has made unreachable.
    pub(super) fn stamp(&self) -> Stamp {
        // Pairs with the fence in each pin: one that begins after the period has begun sees the
        // caller's unlinking, even if that was a plain store.
        fence(SeqCst);
        self.begun.load(SeqCst) + 1
    }

    /// The latest period that has ended.
    pub(super) fn ended(&self) -> Stamp {
        // Acquire: pairs with the deferred function in `advance`, which ran after the readers left.
        self.ended.load(Acquire)
    }

    /// Begins period `wanted` if it can, and lets the collector take a step. A period takes two,
    /// under separate pins.
    fn advance(&self, wanted: Stamp, epoch: &crossbeam_epoch::Guard) {
        let begun = self.begun.load(SeqCst);
        let begin = || (self.begun).compare_exchange(begun, begun + 1, SeqCst, SeqCst);
        if begun < wanted && begun < self.ended() + OVERLAPPING_PERIODS && begin().is_ok() {
            let ended = Arc::clone(&self.ended);
            epoch.defer(move || {
                // This is `fetch_max`, which the thread sanitizer does not see. Release: pairs with
                // `ended`. A later period that has ended first stands for this one too.
                let mut seen = begun;
                while seen <= begun
                    && let Err(now) = ended.compare_exchange(seen, begun + 1, Release, Relaxed)
                {
                    seen = now;
                }
            });
        }
        epoch.flush();
    }

    /// Drops the garbage whose period has ended.
    pub(super) fn drop_garbage(&self) {
        let ended = self.ended();
        for link in self.garbage.take_all() {
            if link.stamp <= ended {
                self.garbage_bytes.sub(link.bytes);
            } else {
                self.garbage.push(link);
            }
        }
    }

    /// Whether the garbage is worth a period, which reads the handle of each of so many `threads`
    /// and leaves a bag behind.
    pub(super) fn has_much_garbage(&self, threads: usize) -> bool {
        self.garbage_bytes.get() > threads * BYTES_PER_BAG
    }

    pub(super) fn bytes(&self) -> usize {
        // Relaxed: a statistic.
        let under_way = self.begun.load(Relaxed).saturating_sub(self.ended());
        // The queue always has one bag. A period's own holds an earlier one that is still to be freed.
        let bags = 1 + 2 * under_way as usize;
        self.garbage_bytes.get() + BYTES_PER_COLLECTOR + bags * BYTES_PER_BAG
    }
}

/// One thread's part in one store's grace periods.
pub(super) struct Participant {
    /// Touched only by the owner, and by whoever drops the last of the store.
    handle: UnsafeCell<Option<LocalHandle>>,
    /// The alerts that it has attended to, or the maximum if it has a reason of its own to look.
    attended: Cell<u64>,
    must_collect: Cell<bool>,
    /// Differs from that of every other thread that is using the store.
    pub(super) number: Tally,
    /// How deep the owner is in rebuilds, whose `Hash` may call back into the table.
    pub(super) rebuilds: Tally,
    /// How often the owner has given one up, and opened its segment again.
    pub(super) thaws: Tally,
    /// 1 once it has stepped the collector, which leaves its handle a used bag to free next time.
    bags: Tally,
    /// Valid whenever there is a [`Pin`].
    grace: *const Grace,
}

// SAFETY: the handle is reached only through `unsafe` methods that keep it to one thread at a time,
// and the cells only by the owner.
unsafe impl Sync for Participant {}
// SAFETY: crossbeam's handle is `!Send` because it shares unsynchronised counters with its guards,
// and not because it is tied to a thread. It moves only once no guard can be used again.
unsafe impl Send for Participant {}

impl Participant {
    pub(super) fn new(grace: &Grace) -> Self {
        Self {
            handle: UnsafeCell::new(Some(grace.collector.register())),
            attended: Cell::new(u64::MAX),
            must_collect: Cell::new(false),
            number: Tally::default(),
            rebuilds: Tally::default(),
            thaws: Tally::default(),
            bags: Tally::default(),
            grace,
        }
    }

    /// The one comparison that a guard's end makes.
    ///
    /// # Safety
    ///
    /// The store is still there.
    #[inline]
    pub(super) unsafe fn must_look(&self) -> bool {
        // SAFETY: the store holds the `Grace`.
        unsafe { (*self.grace).alerts.load(Relaxed) != self.attended.get() }
    }

    /// Has the owner look at the store's state when its outermost guard ends. Only then can a grace
    /// period pass, and user code run with nothing half done.
    #[inline]
    pub(super) fn look_soon(&self) {
        self.attended.set(u64::MAX);
    }

    /// The same, and has it collect however little is waiting.
    #[inline]
    pub(super) fn collect_soon(&self) {
        self.must_collect.set(true);
        self.look_soon();
    }

    /// What the collector keeps for it.
    pub(super) fn bytes(&self) -> usize {
        BYTES_PER_HANDLE + self.bags.get() as usize * BYTES_PER_BAG
    }

    /// # Safety
    ///
    /// The caller is the owner, and the handle is not taken while the result is in use.
    #[inline]
    pub(super) unsafe fn handle(&self) -> &LocalHandle {
        // SAFETY: as the caller promises.
        (self.handle).with(|handle| unsafe { (*handle).as_ref().unwrap_unchecked() })
    }

    /// # Safety
    ///
    /// No other thread uses the handle meanwhile, and nobody calls `handle` afterwards.
    pub(super) unsafe fn take_handle(&self) -> Option<LocalHandle> {
        // SAFETY: as the caller promises.
        self.handle.with_mut(|handle| unsafe { (*handle).take() })
    }
}

/// Evidence that this thread is pinned for `'g`.
#[derive(Clone, Copy)]
pub(super) struct Pin<'g> {
    pub(super) participant: &'g Participant,
    stays_on_thread: PhantomData<*const ()>,
}

impl<'g> Pin<'g> {
    /// # Safety
    ///
    /// `epoch` is from the handle of `participant`, whose `Grace` lasts for `'g`.
    #[inline]
    pub(super) unsafe fn new(participant: &'g Participant, _: &'g crossbeam_epoch::Guard) -> Self {
        // SAFETY: the guard is borrowed for `'g`.
        unsafe { Self::assume(participant) }
    }

    /// # Safety
    ///
    /// As for `new`, of a guard that is kept elsewhere.
    #[inline]
    pub(super) unsafe fn assume(participant: &'g Participant) -> Self {
        Self {
            participant,
            stays_on_thread: PhantomData,
        }
    }

    #[inline]
    pub(super) fn grace(self) -> &'g Grace {
        // SAFETY: as the caller of `new` promised.
        unsafe { &*self.participant.grace }
    }

    /// Notes that the thread has looked, and says whether it must collect.
    pub(super) fn attend(self) -> bool {
        let alerts = self.grace().alerts.load(Relaxed);
        self.participant.attended.set(alerts);
        self.participant.must_collect.take()
    }

    /// A step towards the end of period `wanted`. `epoch` is this pin's.
    pub(super) fn advance(self, wanted: Stamp, epoch: &crossbeam_epoch::Guard) {
        self.participant.bags.set(1);
        self.grace().advance(wanted, epoch);
    }

    /// Drops `object`, which holds about `bytes`, once every pin that exists now has ended.
    pub(super) fn retire(self, object: impl Send + 'static, bytes: usize) {
        self.defer_drop(object, bytes);
        match TINY {
            true => self.participant.collect_soon(),
            false => self.participant.look_soon(),
        }
    }

    /// The same, for something small that can wait until a thread next has a reason to look.
    fn defer_drop(self, object: impl Send + 'static, bytes: usize) {
        let grace = self.grace();
        let bytes = bytes + size_of::<Link<Garbage>>();
        grace.garbage_bytes.add(bytes);
        grace.garbage.push(Link::new(Garbage {
            _object: Box::new(object),
            bytes,
            stamp: grace.stamp(),
        }));
    }

    /// The same for a box that readers may still be borrowing from.
    ///
    /// # Safety
    ///
    /// `object` is from `Box::into_raw`, is retired once, and no new pin can reach it.
    pub(super) unsafe fn retire_box<T: Send + 'static>(self, object: *mut T, bytes: usize) {
        // SAFETY: as the caller promises.
        self.retire(Unlinked(unsafe { NonNull::new_unchecked(object) }), bytes);
    }
}
