//! Room for entries, as one pinned thread draws it and gives it back.

use super::guard::Guard;
use super::pool::{AtomicState, Exit, State};
use super::thread::{Account, Exhausted, Local, Purse};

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
        if credit == Credit::Shared {
            let account = self.account();
            let dead = seen.ended(exit, self.record().participant.number.get() as u32);
            // User code may have ended it on this very thread, and an intent would count that twice.
            return node.load() == seen && account.release_if(node, || node.change(seen, dead));
        }
        let has_ended = node.change(seen, seen.ended(exit, 0));
        if has_ended && credit == Credit::Counted {
            self.account().release(1);
        }
        has_ended
    }

    #[inline]
    fn account(&self) -> &Account {
        // SAFETY: the purse is this thread's, and it is pinned.
        unsafe { self.record().purse.account() }
    }

    /// Whether [`Self::len`] is zero. Among many writers, finding an entry is quicker than counting.
    pub(crate) fn is_empty(&self, withheld: impl Fn() -> usize) -> bool {
        let has_entry = || (self.slots().segment(0).slots()).any(|it| self.live_at(it).is_some());
        !(self.store().threads.permits.has_many_accounts(self.pin()) && has_entry())
            && self.len(withheld) == 0
    }

    /// How many entries there are, given the permits that are `withheld` for no entry. It counts
    /// each that is there throughout the call, and adds in flight.
    pub(crate) fn len(&self, withheld: impl Fn() -> usize) -> usize {
        let permits = &self.store().threads.permits;
        if permits.withheld.get() != withheld() as u64 {
            permits.withheld.set(withheld() as u64);
        }
        permits.in_use(self.pin(), &self.record().purse, withheld)
    }

    pub(crate) fn permits_in_use(&self) -> usize {
        (self.store().threads.permits).in_use(self.pin(), &self.record().purse, || 0)
    }

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn own_permit(&self) -> Option<Permit<'_>> {
        // SAFETY: the purse is this thread's. Any thread may draw on any account, so it needs no lease.
        let account = unsafe { self.record().purse.account.last() }?;
        account.draw_own().then(|| self.assume_permits(1))
    }

    /// Between one and `wanted` permits.
    #[inline]
    pub(crate) fn permits(&self, wanted: usize) -> Result<Permit<'_>, Exhausted> {
        let permits = &self.store().threads.permits;
        let drawn = permits.draw(self.pin(), &self.record().purse, wanted as u64)?;
        Ok(self.assume_permits(drawn as usize))
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume_permits(&self, count: usize) -> Permit<'_> {
        Permit {
            purse: &self.record().purse,
            count,
        }
    }

    /// A permit of a store that has no capacity, which only counts an entry.
    #[inline]
    pub(crate) fn counted_permit(&self) -> Permit<'_> {
        self.account().overdraw();
        self.assume_permits(1)
    }

    /// Whether the store has had no room at any time since `proof`.
    #[inline]
    pub(crate) fn is_still(&self, proof: Exhausted) -> bool {
        (self.store().threads.permits).is_still(self.pin(), &self.record().purse, proof)
    }
}

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g> {
    /// That of this thread, which is pinned for `'g`.
    purse: &'g Purse,
    count: usize,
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
        // SAFETY: as the field says.
        unsafe { self.purse.account() }.release(self.count as u64);
    }
}
