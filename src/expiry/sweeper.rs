//! When and where one thread's writes look for expired entries.

use crate::raw::Scan;
use crate::sync::{Raised, Tally};

/// Writes from one sweep to the next, unless the last was fruitful.
const INTERVAL: u64 = 32;
/// A sweep that removes this many entries has paid for the next at once.
const FRUITFUL: usize = 4;

#[derive(Default)]
pub(crate) struct Sweeper {
    countdown: Tally,
    position: Tally,
    is_sweeping: Tally,
}

impl Sweeper {
    /// Counts a write, and says whether it should sweep.
    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        let left = self.countdown.get().wrapping_sub(1);
        self.countdown.set(left);
        left.cast_signed() < 0
    }

    /// `None` within a sweep, or an `on_expired` that writes would start them without end.
    pub(crate) fn begin(&self) -> Option<Raised<'_>> {
        self.countdown.set(INTERVAL - 1);
        self.is_sweeping.enter()
    }

    /// A pass that goes on from where the last stopped, so that no segment is starved.
    pub(crate) fn scan(&self) -> Scan {
        Scan::from(self.position.get())
    }

    pub(crate) fn end(&self, scan: &Scan, removed: usize) {
        self.position.set(scan.position());
        if removed >= FRUITFUL {
            self.countdown.set(0);
        }
    }
}
