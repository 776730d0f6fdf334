//! Room for entries, as one pinned thread draws it and gives it back.

use std::marker::PhantomData;

use super::epoch::Pin;
use super::guard::Guard;
use super::pool::{AtomicState, Exit, State};
use super::thread::{Account, Exhausted, Local};

/// What becomes of the permit of an entry that is ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Credit {
    /// Any thread can draw it from that instant.
    Shared,
    /// It stays drawn, for the caller to assume.
    Kept,
    /// There is no capacity, so the entry is only counted.
    Counted,
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// Ends a node that is still in the live state `seen`, and disposes of its permit.
    #[inline(always)]
    pub(super) fn end_node(
        &self,
        node: &AtomicState,
        seen: State,
        exit: Exit,
        credit: Credit,
    ) -> bool {
        let record = self.record();
        if credit == Credit::Shared {
            let dead = seen.ended(exit, record.participant.number.get() as u32);
            // User code may have ended it on this very thread, and an intent would count that twice.
            return node.load() == seen
                && record.account.release_if(node, || node.change(seen, dead));
        }
        let has_ended = node.change(seen, seen.ended(exit, 0));
        if has_ended && credit == Credit::Counted {
            record.account.release(1);
        }
        has_ended
    }

    /// Whether the count of entries is zero, given so many permits that are drawn for no entry.
    pub(crate) fn is_empty(&self, withheld: usize) -> bool {
        self.permits_in_use() <= withheld
    }

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn own_permit(&self) -> Option<Permit<'_>> {
        (self.record().account.draw_own()).then(|| self.assume_permits(1))
    }

    /// Between one and `wanted` permits.
    #[inline]
    pub(crate) fn permits(&self, wanted: usize) -> Result<Permit<'_>, Exhausted> {
        let drawn = (self.store().threads).draw(self.pin(), &self.record().account, wanted as u64);
        Ok(self.assume_permits(drawn? as usize))
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume_permits(&self, count: usize) -> Permit<'_> {
        let account = &self.record().account;
        Permit {
            account,
            count,
            _pin: PhantomData,
        }
    }

    /// Counts a new entry of a store that has no capacity.
    #[inline]
    pub(crate) fn count_entry(&self) {
        self.record().account.overdraw();
    }

    /// Whether the store has had no room at any time since `proof`.
    #[inline]
    pub(crate) fn is_still(&self, proof: Exhausted) -> bool {
        self.store().threads.is_still(self.pin(), proof)
    }

    /// Exact at rest. It takes one read for each thread that is using the store.
    pub(crate) fn permits_in_use(&self) -> usize {
        self.store().threads.permits_in_use(self.pin())
    }
}

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g> {
    account: &'g Account,
    count: usize,
    _pin: PhantomData<Pin<'g>>,
}

impl Permit<'_> {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Leaves the permits drawn.
    #[inline]
    pub(crate) fn spend(self) {
        std::mem::forget(self);
    }
}

impl Drop for Permit<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.account.release(self.count as u64);
    }
}
