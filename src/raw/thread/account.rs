//! The permits that one thread has given back.
//!
//! A removal frees its permit at the very instant that it takes effect. The remover first posts an
//! *intent* naming the node, and the state that it then writes names the remover. Whoever reads
//! both counts the permit, even if the remover has stalled before crediting it.

use std::ptr;

use crate::raw::epoch::Pin;
use crate::raw::pool::AtomicState;
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{AtomicPtr, AtomicU64};

/// In a count of drawn permits: the account is closed, and the rest is in the bequest.
const CLOSED: u64 = 1 << 63;

/// How many permits were ever drawn from one source. It only rises, by `SeqCst` exchanges that
/// pair with its loads.
#[derive(Default)]
pub(super) struct Drawn(AtomicU64);

impl Drawn {
    /// Draws up to `wanted` permits and says how many, or else how many have been drawn in all.
    #[inline]
    pub(super) fn draw(&self, wanted: u64, supply: impl Fn() -> u64) -> Result<u64, u64> {
        loop {
            let drawn = self.0.load(SeqCst);
            let count = supply().saturating_sub(drawn).min(wanted);
            if count == 0 {
                return Err(drawn & !CLOSED);
            }
            let result = (self.0).compare_exchange(drawn, drawn + count, SeqCst, SeqCst);
            if result.is_ok() {
                return Ok(count);
            }
        }
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(SeqCst) & !CLOSED
    }
}

/// What closed accounts add up to.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) drawn: u64,
    pub(super) released: u64,
}

impl Totals {
    /// Closes an account whose lease has lapsed, which fixes its totals, and adds those.
    pub(super) fn closing(self, account: &Account) -> Self {
        Self {
            drawn: self.drawn + (account.drawn.0.fetch_or(CLOSED, SeqCst) & !CLOSED),
            released: self.released + account.released.load(SeqCst) / 2,
        }
    }
}

#[derive(Default)]
pub(super) struct Account {
    pub(super) drawn: Drawn,
    /// Twice their number, plus one while `intent` is posted. Only the owner writes these two,
    /// with `Release` stores that pair with `credit`.
    released: AtomicU64,
    intent: AtomicPtr<AtomicState>,
    /// The number of its thread.
    owner: u32,
    /// Keeps another thread's account off its cache line, at less cost than alignment.
    _padding: [u64; 4],
}

/// Only the owner writes through these, so its `Relaxed` loads read its own writes.
impl Account {
    pub(super) fn new(owner: u32) -> Self {
        Self {
            owner,
            ..Self::default()
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.drawn.0.load(SeqCst) & CLOSED != 0
    }

    /// Runs `end`, which tries to end a node with a state that credits this thread.
    #[inline]
    pub(super) fn release_if(&self, node: &AtomicState, end: impl FnOnce() -> bool) -> bool {
        let released = self.released.load(Relaxed);
        self.intent.store(ptr::from_ref(node).cast_mut(), Release);
        self.released.store(released + 1, Release);
        let ended = end();
        (self.released).store(released + 2 * u64::from(ended), Release);
        ended
    }

    #[inline]
    pub(super) fn release(&self, count: u64) {
        (self.released).store(self.released.load(Relaxed) + 2 * count, Release);
    }

    #[inline]
    pub(super) fn draw_own(&self) -> bool {
        (self.drawn.draw(1, || self.released.load(Relaxed) / 2)).is_ok()
    }

    /// Counts an entry of a store that has no capacity, where no other thread draws.
    #[inline]
    pub(super) fn overdraw(&self) {
        // Relaxed: it is only ever summed.
        (self.drawn.0).store(self.drawn.0.load(Relaxed) + 1, Relaxed);
    }

    /// How many permits were ever given back here, at some instant during the call.
    #[inline]
    pub(super) fn credit(&self, _: Pin<'_>) -> u64 {
        let released = self.released.load(SeqCst);
        if released.is_multiple_of(2) {
            return released / 2;
        }
        // SAFETY: the owner was pinned on the node after this thread's pin began, so its slab is
        // still there, and a state is valid whatever has become of its node.
        let state = unsafe { &*self.intent.load(SeqCst) }.load();
        // If the intent or its node has moved on, so has the count.
        match self.released.load(SeqCst) {
            same if same == released => same / 2 + u64::from(state.credits(self.owner)),
            later => later / 2,
        }
    }
}
