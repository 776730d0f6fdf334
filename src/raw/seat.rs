//! Small numbers for threads. A number is reused once its thread has gone, and with it whatever
//! each table keeps under that number, so threads that come and go leave nothing behind.

use crossbeam_utils::CachePadded;

use super::list::List;
use crate::sync::{AtomicBool, Cell, Ordering, thread_local};

type Seats = List<CachePadded<Seat>>;

#[cfg(not(any(crossbeam_loom, tierhash_checks)))]
static SEATS: &Seats = {
    static LIST: Seats = List::new();
    &LIST
};
#[cfg(tierhash_checks)]
static SEATS: crate::sync::PerCheck<Seats> = {
    std::thread_local!(static LIST: &'static Seats = Box::leak(Box::new(List::new())));
    crate::sync::PerCheck(&LIST)
};
#[cfg(crossbeam_loom)]
loom::lazy_static! {
    // Leaked, because loom drops statics before the main thread's thread-locals.
    static ref SEATS: &'static Seats = Box::leak(Box::default());
}

thread_local! {
    static TENANCY: Tenancy = Tenancy::begin();
    /// The seat taken after the tenancy has ended. It has no destructor, so it lasts longer.
    #[allow(clippy::missing_const_for_thread_local, reason = "loom's macro has no such form")]
    static STOPGAP: Cell<Option<&'static Seat>> = Cell::new(None);
}

pub(super) struct Seat {
    number: u32,
    taken: AtomicBool,
    /// One for the thread's life, and one for each table that it has pinned. A `Ref` kept in
    /// another thread-local can outlast the first.
    holds: Cell<u64>,
}

// SAFETY: only the thread that has taken the seat touches `holds`, as `hold` and `release`
// require, and `taken` orders one such thread before the next.
unsafe impl Sync for Seat {}

impl Seat {
    /// The calling thread's seat. It must be held at once: during thread-local destruction it is
    /// taken for this one use, and only its last `release` frees it.
    #[inline(always)]
    pub(super) fn current() -> &'static Self {
        TENANCY
            .try_with(|tenancy| tenancy.0)
            .unwrap_or_else(|_| Self::stopgap())
    }

    /// Nested calls share it, as they would the thread's own.
    #[cold]
    fn stopgap() -> &'static Self {
        let seat = STOPGAP
            .try_with(Cell::get)
            .ok()
            .flatten()
            .unwrap_or_else(Self::take);
        let _ = STOPGAP.try_with(|stopgap| stopgap.set(Some(seat)));
        seat
    }

    #[cold]
    fn take() -> &'static Self {
        // Acquire: pairs with `release`, and so receives all that the last tenant left. The load
        // only saves a write to a line that its tenant is using.
        let vacant = SEATS.iter().find(|seat| {
            !seat.taken.load(Ordering::Relaxed) && !seat.taken.swap(true, Ordering::Acquire)
        });
        vacant.unwrap_or_else(|| {
            SEATS.push(|position| {
                let number = u32::try_from(position).expect("fewer than 2^32 threads run at once");
                CachePadded::new(Self {
                    number,
                    taken: AtomicBool::new(true),
                    holds: Cell::new(0),
                })
            })
        })
    }

    #[inline]
    pub(super) fn number(&self) -> u32 {
        self.number
    }

    /// # Safety
    ///
    /// The calling thread has taken this seat.
    #[inline]
    pub(super) unsafe fn hold(&self) {
        self.holds.set(self.holds.get() + 1);
    }

    /// # Safety
    ///
    /// The calling thread has a hold on this seat, and gives up what that hold protected.
    #[inline]
    pub(super) unsafe fn release(&self) {
        self.holds.set(self.holds.get() - 1);
        if self.holds.get() == 0 {
            self.leave();
        }
    }

    #[cold]
    fn leave(&self) {
        let others = |seat: &&Self| seat.number != self.number;
        let _ = STOPGAP.try_with(|stopgap| stopgap.set(stopgap.get().filter(others)));
        // Release: pairs with `take`.
        self.taken.store(false, Ordering::Release);
    }
}

/// The hold that lasts until the thread's thread-locals are destroyed.
struct Tenancy(&'static Seat);

impl Tenancy {
    fn begin() -> Self {
        let seat = Seat::take();
        // SAFETY: this thread has just taken it.
        unsafe { seat.hold() };
        Self(seat)
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        // SAFETY: this is the hold from `begin`, on the same thread.
        unsafe { self.0.release() };
    }
}
