//! Exact capacity without a counter that every thread writes.
//!
//! An entry holds one permit. Permits start in a few reserves, and each that is given back is
//! credited to the [`Account`] of the thread that gave it; any thread may draw on any account. Permits
//! never travel in bulk, so a stalled thread hides none but the one for its own add.
//!
//! A thread opens an account when it first gives a permit back. The account is leased, and is closed
//! once its thread has exited or has stopped using it; what is left in it goes to the *bequest*. So a
//! proof that there is no room reads only the accounts of threads that have removed entries lately.

use std::cell::Cell;
use std::ptr;
use std::sync::Arc;

use super::account::{Account, Drawn, Totals};
use crate::raw::epoch::{Leased, Participant, Pin, Roster, Tenancy};
use crate::raw::pool::{AtomicState, Exit, State};
use crate::sync::{AtomicBool, Ordering::SeqCst, TINY, Tally};

/// A reserve is worth a cache line of its own if it has this many permits.
const SMALLEST_RESERVE: usize = if TINY { 2 } else { 4096 };
const MOST_RESERVES: usize = if TINY { 2 } else { 16 };
/// A thread that reads more than a few accounts collects once in so many times, so that idle ones
/// are closed even if nothing else starts a grace period.
const FEW_ACCOUNTS: usize = 4;
const READS_PER_COLLECTION: u64 = 256;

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

/// Proof that no permit was left at some instant: the total credit then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Exhausted(u64);

#[repr(align(64))]
struct Reserve {
    drawn: Drawn,
    size: u64,
}

pub(in crate::raw) struct Permits {
    /// They are never refilled.
    reserves: Box<[Reserve]>,
    reserves_dry: AtomicBool,
    /// Draws on what was left in the closed accounts.
    bequest: Drawn,
    accounts: Roster<Leased<Account>, Totals>,
    /// How many were withheld for no entry when the length was last asked for.
    withheld: Tally,
}

impl Permits {
    pub(super) fn new(capacity: Option<usize>) -> Self {
        let count = capacity.map_or(0, |n| (n / SMALLEST_RESERVE).clamp(1, MOST_RESERVES));
        let capacity = capacity.unwrap_or(0);
        let reserves = (0..count).map(|number| Reserve {
            drawn: Drawn::default(),
            size: (capacity / count + usize::from(number < capacity % count)) as u64,
        });
        Self {
            reserves: reserves.collect(),
            reserves_dry: AtomicBool::new(false),
            bequest: Drawn::default(),
            accounts: Roster::default(),
            withheld: Tally::default(),
        }
    }

    pub(super) fn bytes(&self, pin: Pin<'_>) -> usize {
        size_of_val(&*self.reserves) + self.accounts.bytes(pin)
    }
}

/// What one thread keeps in order to draw permits and give them back. Only it uses this.
pub(in crate::raw) struct Purse {
    pub(super) account: Tenancy<Account>,
    /// With these a permit is two words. They are valid whenever the thread is pinned.
    permits: *const Permits,
    pub(super) participant: Cell<*const Participant>,
    /// The reserve that it last drew on, counted from the one for its number.
    reserve: Tally,
    /// One more than the total credit when it last proved that no permit was left.
    proven: Tally,
    reads: Tally,
}

impl Purse {
    pub(super) fn new(permits: &Permits) -> Self {
        Self {
            account: Tenancy::default(),
            permits,
            participant: Cell::new(ptr::null()),
            reserve: Tally::default(),
            proven: Tally::default(),
            reads: Tally::default(),
        }
    }

    /// # Safety
    ///
    /// The caller is the owner, and is pinned while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn pinned(&self) -> PinnedPermits<'_> {
        PinnedPermits(self)
    }
}

/// The permits as one pinned thread draws them and gives them back.
#[derive(Clone, Copy)]
pub(crate) struct PinnedPermits<'g>(&'g Purse);

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g>(PinnedPermits<'g>, usize);

impl Permit<'_> {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.1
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
        self.0.account().release(self.1 as u64);
    }
}

impl<'g> PinnedPermits<'g> {
    #[inline]
    fn shared(self) -> &'g Permits {
        // SAFETY: the thread is pinned, so the store is there.
        unsafe { &*self.0.permits }
    }

    #[inline]
    fn pin(self) -> Pin<'g> {
        // SAFETY: the same, and this is the participant that it is pinned with.
        unsafe { Pin::assume(&*self.0.participant.get()) }
    }

    #[inline]
    fn number(self) -> u64 {
        self.pin().participant.number.get()
    }

    /// The account that the thread may write during its pin.
    #[inline]
    fn account(self) -> &'g Account {
        // SAFETY: this thread is the owner, and is pinned.
        unsafe { self.0.account.held() }.unwrap_or_else(move || self.renew())
    }

    #[cold]
    fn renew(self) -> &'g Account {
        let (accounts, new) = (&self.shared().accounts, || {
            Account::new(self.number() as u32)
        });
        // SAFETY: this thread is the owner.
        unsafe { self.0.account.renew(self.pin(), accounts, new) }
    }

    #[inline]
    fn accounts(self) -> (&'g [Arc<Leased<Account>>], Totals) {
        let (open, closed) = self.shared().accounts.read(self.pin());
        (open, closed.copied().unwrap_or_default())
    }

    /// The same, for a caller that goes through them all.
    #[inline]
    fn read_accounts(self) -> (&'g [Arc<Leased<Account>>], Totals) {
        let accounts = self.accounts();
        if accounts.0.len() > FEW_ACCOUNTS {
            self.0.reads.add(1);
            if self.0.reads.get().is_multiple_of(READS_PER_COLLECTION) {
                self.pin().participant.collect_soon();
            }
        }
        accounts
    }

    /// Whether counting the permits takes more than a few reads.
    #[inline]
    pub(in crate::raw) fn has_many_accounts(self) -> bool {
        self.accounts().0.len() > FEW_ACCOUNTS
    }

    /// Closes the accounts whose threads have left, or have not used them for a while.
    pub(in crate::raw) fn close_idle_accounts(self) {
        let (accounts, pin) = (&self.shared().accounts, self.pin());
        accounts.give_notice(pin);
        accounts.prune(pin, Leased::has_lapsed, |sum, gone| {
            gone.fold(sum.copied().unwrap_or_default(), |sum, it| sum.closing(it))
        });
    }

    /// Ends a node that is still in the live state `seen`, and disposes of its permit.
    #[inline(always)]
    pub(in crate::raw) fn end(
        self,
        node: &AtomicState,
        seen: State,
        exit: Exit,
        credit: Credit,
    ) -> bool {
        if credit == Credit::Shared {
            let (account, dead) = (self.account(), seen.ended(exit, self.number() as u32));
            // User code may have ended it on this very thread, and an intent would count that twice.
            return node.load() == seen && account.release_if(node, || node.change(seen, dead));
        }
        let has_ended = node.change(seen, seen.ended(exit, 0));
        if has_ended && credit == Credit::Counted {
            self.account().release(1);
        }
        has_ended
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume(self, count: usize) -> Permit<'g> {
        Permit(self, count)
    }

    /// A permit of a store that has no capacity, which only counts an entry.
    #[inline]
    pub(crate) fn overdraw(self) -> Permit<'g> {
        self.account().overdraw();
        self.assume(1)
    }

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn draw_own(self) -> Option<Permit<'g>> {
        // SAFETY: this thread is the owner. Any thread may draw on any account, so it needs no lease.
        let account = unsafe { self.0.account.last() }?;
        account.draw_own().then(|| self.assume(1))
    }

    /// Between one and `wanted` permits, from wherever there are any.
    #[inline]
    pub(crate) fn draw(self, wanted: usize) -> Result<Permit<'g>, Exhausted> {
        // A full table stays so until the credit rises.
        if let Some(proof) = self.0.proven.get().checked_sub(1).map(Exhausted) {
            if self.is_still(proof) {
                return Err(proof);
            }
        } else if let Some(count) = self.draw_reserve(wanted as u64) {
            return Ok(self.assume(count as usize));
        }
        Ok(self.assume(self.draw_on_accounts(wanted as u64)? as usize))
    }

    fn draw_reserve(self, wanted: u64) -> Option<u64> {
        let Permits {
            reserves,
            reserves_dry,
            ..
        } = self.shared();
        // SeqCst: pairs with the store below, so that the sums agree with it.
        if reserves_dry.load(SeqCst) {
            return None;
        }
        for _ in 0..reserves.len() {
            // Threads with neighbouring numbers start far apart, and so rarely meet.
            let position = (self.number().reverse_bits() >> 60) + self.0.reserve.get();
            let reserve = &reserves[(position as u32 % reserves.len() as u32) as usize];
            match reserve.drawn.draw(wanted, || reserve.size) {
                Ok(count) => return Some(count),
                Err(_) => self.0.reserve.add(1),
            }
        }
        reserves_dry.store(true, SeqCst);
        None
    }

    fn draw_on_accounts(self, wanted: u64) -> Result<u64, Exhausted> {
        loop {
            let (accounts, closed) = self.read_accounts();
            let mut drawn = closed.drawn;
            for account in accounts {
                match account.drawn.draw(wanted, || account.credit(self.pin())) {
                    Ok(count) => return Ok(count),
                    Err(total) => drawn += total,
                }
            }
            // An account is closed before it leaves the roster, and its leaving does not change this.
            let bequeathed = || {
                let closing = accounts.iter().filter(|it| it.is_closed());
                let totals = closing.fold(closed, |sum, it| sum.closing(it));
                totals.released.saturating_sub(totals.drawn)
            };
            match self.shared().bequest.draw(wanted, bequeathed) {
                Ok(count) => return Ok(count),
                Err(total) => drawn += total,
            }
            // Both totals only rise. If the credit read afterwards is no more than what had been
            // drawn, nothing was left in between.
            if self.is_still(Exhausted(drawn)) {
                self.0.proven.set(drawn + 1);
                return Err(Exhausted(drawn));
            }
        }
    }

    /// How many permits were ever given back. An account is in the roster before it has any.
    #[inline]
    fn credit(self) -> u64 {
        let (accounts, closed) = self.read_accounts();
        closed.released + accounts.iter().map(|it| it.credit(self.pin())).sum::<u64>()
    }

    /// How many were ever drawn.
    #[inline]
    fn drawn(self) -> u64 {
        let ((accounts, closed), shared) = (self.accounts(), self.shared());
        let reserves: u64 = shared.reserves.iter().map(|it| it.drawn.get()).sum();
        let accounts: u64 = accounts.iter().map(|it| it.drawn.get()).sum();
        closed.drawn + reserves + accounts + shared.bequest.get()
    }

    /// Whether the store has had no room at any time since `proof`.
    #[inline]
    pub(crate) fn is_still(self, proof: Exhausted) -> bool {
        self.credit() == proof.0
    }

    /// How many permits are out, apart from those that are `withheld`: exact at rest, and otherwise
    /// never fewer than at some instant of the call.
    ///
    /// Both totals only rise, so it is enough to read the credit first. A thread that stalls after
    /// that counts the adds but not the removals that it misses, so it tries again if there were any.
    #[inline]
    pub(crate) fn in_use(self, withheld: impl Fn() -> usize) -> usize {
        let (mut credit, mut least) = (self.credit(), u64::MAX);
        for _ in 0..3 {
            let spared = credit + withheld() as u64;
            least = least.min(self.drawn().saturating_sub(spared));
            if std::mem::replace(&mut credit, self.credit()) == credit {
                break;
            }
        }
        least as usize
    }

    /// How many entries there are, given the permits that are `withheld` for no entry. It counts
    /// each that is there throughout the call, and adds in flight.
    pub(crate) fn len(self, withheld: impl Fn() -> usize) -> usize {
        if self.shared().withheld.get() != withheld() as u64 {
            self.shared().withheld.set(withheld() as u64);
        }
        self.in_use(withheld)
    }

    /// The same, given those that were withheld when that was last called.
    pub(in crate::raw) fn rough_len(self) -> usize {
        self.in_use(|| self.shared().withheld.get() as usize)
    }
}
