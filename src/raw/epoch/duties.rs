//! What has a thread do more than unpin as its outermost guard ends.
//!
//! Only then can a grace period pass, and user code run with nothing half done. A guard's end makes
//! one comparison: the store's count of alerts with the count that the thread has attended to.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sync::Apart;

/// How often all of a store's threads were told to look at its state. Every operation reads it, so
/// it has a cache line to itself. Relaxed: it only says when to look.
#[derive(Default)]
pub(in crate::raw) struct Alerts(Apart<AtomicU64>);

impl Alerts {
    pub(in crate::raw) fn raise(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// One thread's reasons to look. A new thread has one.
pub(in crate::raw) struct Duties {
    /// The alerts that it has attended to, or the maximum if it has a reason of its own.
    attended: Cell<u64>,
    /// Whether it has been asked to collect, however little is waiting.
    must_collect: Cell<bool>,
}

impl Duties {
    pub(super) fn new() -> Self {
        Self {
            attended: Cell::new(u64::MAX),
            must_collect: Cell::new(false),
        }
    }

    #[inline]
    pub(in crate::raw) fn any(&self, alerts: &Alerts) -> bool {
        alerts.0.load(Relaxed) != self.attended.get()
    }

    #[inline]
    pub(in crate::raw) fn look(&self) {
        self.attended.set(u64::MAX);
    }

    #[inline]
    pub(in crate::raw) fn collect(&self) {
        self.must_collect.set(true);
        self.look();
    }

    /// Clears them, and says whether the thread must collect.
    pub(in crate::raw) fn take(&self, alerts: &Alerts) -> bool {
        self.attended.set(alerts.0.load(Relaxed));
        self.must_collect.take()
    }
}
