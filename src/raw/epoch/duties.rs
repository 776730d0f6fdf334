//! Work that a thread owes a store, and does when its outermost guard ends.
//!
//! Only then can a grace period pass, and user code run with nothing half done. Every access is
//! `Relaxed`: a duty only says where to look.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub(in crate::raw) enum Duty {
    /// It has retired its quota of nodes.
    Nodes = 1,
    /// It has retired a part of the structure.
    Garbage = 2,
    /// A thread has come or gone.
    Threads = 4,
    /// All removed entries should be dropped now.
    Flush = 8,
    /// Another thread could not drop them, perhaps because this one was pinned.
    Retry = 16,
    /// The thread is exiting, and gives up its record.
    Leave = 32,
    /// The directory has been replaced.
    Directory = 64,
}

#[derive(Default)]
pub(in crate::raw) struct Duties(AtomicU8);

impl Duties {
    #[inline]
    pub(in crate::raw) fn any(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    pub(in crate::raw) fn has(&self, duty: Duty) -> bool {
        self.0.load(Relaxed) & duty as u8 != 0
    }

    pub(in crate::raw) fn is_only(&self, duty: Duty) -> bool {
        self.0.load(Relaxed) & !(duty as u8 | Duty::Leave as u8) == 0
    }

    pub(in crate::raw) fn raise(&self, duty: Duty) {
        if !self.has(duty) {
            self.0.fetch_or(duty as u8, Relaxed);
        }
    }

    /// Takes all but [`Duty::Leave`], which lasts.
    pub(in crate::raw) fn take(&self) -> Self {
        Self(AtomicU8::new(self.0.fetch_and(Duty::Leave as u8, Relaxed)))
    }
}
