//! Exact capacity without a counter that every thread writes.
//!
//! An entry holds one permit. Permits start in a few reserves, and each that is given back is
//! credited to the account of the thread that gave it; any thread may draw on any account. Permits
//! never travel in bulk, so a stalled thread hides none but the one for its own add.
//!
//! A removal frees its permit at the very instant that it takes effect. The remover first posts an
//! *intent* naming the node, and the state that it then writes names the remover. Whoever reads
//! both counts the permit, even if the remover has stalled before crediting it.
//!
//! A thread opens an account when it first gives a permit back. The account is leased, and is closed
//! once its thread has exited or has stopped using it; what is left in it goes to the *bequest*. So a
//! proof that there is no room reads only the accounts of threads that have removed entries lately.

use std::cell::Cell;
use std::ptr;
use std::sync::Arc;

use crate::raw::epoch::{Leased, Participant, Pin, Roster, Tenancy};
use crate::raw::pool::AtomicState;
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicPtr, AtomicU64, TINY, Tally};

/// A reserve is worth a cache line of its own if it has this many permits.
const SMALLEST_RESERVE: usize = if TINY { 2 } else { 4096 };
const MOST_RESERVES: usize = if TINY { 2 } else { 16 };
/// In a count of drawn permits: the account is closed, and the rest is in the bequest.
const CLOSED: u64 = 1 << 63;
/// A thread that reads more than a few accounts collects once in so many times, so that idle ones
/// are closed even if nothing else starts a grace period.
const FEW_ACCOUNTS: usize = 4;
const READS_PER_COLLECTION: u64 = 256;

/// How many permits were ever drawn from one source. It only rises, by `SeqCst` exchanges that
/// pair with its loads.
#[derive(Default)]
struct Drawn(AtomicU64);

impl Drawn {
    /// Draws up to `wanted` permits and says how many, or else how many have been drawn in all.
    #[inline]
    fn draw(&self, wanted: u64, supply: impl Fn() -> u64) -> Result<u64, u64> {
        loop {
            let drawn = self.0.load(SeqCst);
            let count = supply().saturating_sub(drawn).min(wanted);
            if count == 0 {
                return Err(drawn & !CLOSED);
            }
            if (self
                .0
                .compare_exchange(drawn, drawn + count, SeqCst, SeqCst))
            .is_ok()
            {
                return Ok(count);
            }
        }
    }

    fn get(&self) -> u64 {
        self.0.load(SeqCst) & !CLOSED
    }
}

/// What closed accounts add up to.
#[derive(Clone, Copy, Default)]
struct Totals {
    drawn: u64,
    released: u64,
}

impl Totals {
    /// Closes an account whose lease has lapsed, which fixes its totals, and adds those.
    fn closing(self, account: &Account) -> Self {
        Self {
            drawn: self.drawn + (account.drawn.0.fetch_or(CLOSED, SeqCst) & !CLOSED),
            released: self.released + account.released.load(SeqCst) / 2,
        }
    }
}

/// The permits that one thread has given back.
#[derive(Default)]
pub(in crate::raw) struct Account {
    drawn: Drawn,
    /// Twice their number, plus one while `intent` is posted. Only the owner writes these two,
    /// with `Release` stores that pair with `credit`.
    released: AtomicU64,
    intent: AtomicPtr<AtomicState>,
    /// The number of its thread.
    owner: u32,
    /// Keeps another thread's account off its cache line, at less cost than alignment.
    _padding: [u64; 4],
}

/// What one thread keeps in order to draw permits and give them back. Only it uses this.
pub(in crate::raw) struct Purse {
    pub(in crate::raw) account: Tenancy<Account>,
    /// With these a permit is two words. They are valid whenever the thread is pinned.
    permits: *const Permits,
    pub(super) participant: Cell<*const Participant>,
    /// The reserve that it last drew on, counted from the one for its number.
    reserve: Tally,
    /// One more than the total credit when it last proved that no permit was left.
    proven: Tally,
    reads: Tally,
}

/// All but `credit` are for the owner, whose `Relaxed` loads read its own writes.
impl Account {
    /// Runs `end`, which tries to end a node with a state that credits this thread.
    #[inline]
    pub(in crate::raw) fn release_if(
        &self,
        node: &AtomicState,
        end: impl FnOnce() -> bool,
    ) -> bool {
        let released = self.released.load(Relaxed);
        self.intent.store(ptr::from_ref(node).cast_mut(), Release);
        self.released.store(released + 1, Release);
        let ended = end();
        (self.released).store(released + 2 * u64::from(ended), Release);
        ended
    }

    #[inline]
    pub(in crate::raw) fn release(&self, count: u64) {
        (self.released).store(self.released.load(Relaxed) + 2 * count, Release);
    }

    #[inline]
    pub(in crate::raw) fn draw_own(&self) -> bool {
        (self.drawn.draw(1, || self.released.load(Relaxed) / 2)).is_ok()
    }

    /// Counts an entry of a store that has no capacity, where no other thread draws.
    #[inline]
    pub(in crate::raw) fn overdraw(&self) {
        // Relaxed: it is only ever summed.
        (self.drawn.0).store(self.drawn.0.load(Relaxed) + 1, Relaxed);
    }

    /// How many permits were ever given back here, at some instant during the call.
    #[inline]
    fn credit(&self, _: Pin<'_>) -> u64 {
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
    pub(in crate::raw) withheld: Tally,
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

    /// Closes the accounts whose threads have left, or have not used them for a while.
    pub(in crate::raw) fn close_idle_accounts(&self, pin: Pin<'_>) {
        self.accounts.give_notice(pin);
        self.accounts.prune(pin, Leased::has_lapsed, |sum, gone| {
            gone.fold(sum.copied().unwrap_or_default(), |sum, it| sum.closing(it))
        });
    }

    #[inline]
    fn accounts<'g>(&'g self, pin: Pin<'g>) -> (&'g [Arc<Leased<Account>>], Totals) {
        let (open, closed) = self.accounts.read(pin);
        (open, closed.copied().unwrap_or_default())
    }

    fn draw_reserve(&self, wanted: u64, own: &Purse, number: u64) -> Option<u64> {
        // SeqCst: pairs with the store below, so that the sums agree with it.
        if self.reserves_dry.load(SeqCst) {
            return None;
        }
        for _ in 0..self.reserves.len() {
            // Threads with neighbouring numbers start far apart, and so rarely meet.
            let position = (number.reverse_bits() >> 60) + own.reserve.get();
            let reserve = &self.reserves[(position as u32 % self.reserves.len() as u32) as usize];
            match reserve.drawn.draw(wanted, || reserve.size) {
                Ok(count) => return Some(count),
                Err(_) => own.reserve.add(1),
            }
        }
        self.reserves_dry.store(true, SeqCst);
        None
    }

    /// Draws between one and `wanted` permits from wherever there are any.
    #[inline]
    pub(in crate::raw) fn draw(
        &self,
        pin: Pin<'_>,
        own: &Purse,
        wanted: u64,
    ) -> Result<u64, Exhausted> {
        // A full table stays so until the credit rises.
        if let Some(proven) = own.proven.get().checked_sub(1) {
            if self.is_still(pin, own, Exhausted(proven)) {
                return Err(Exhausted(proven));
            }
        } else if let Some(count) = self.draw_reserve(wanted, own, pin.participant.number.get()) {
            return Ok(count);
        }
        self.draw_on_accounts(pin, own, wanted)
    }

    fn draw_on_accounts(&self, pin: Pin<'_>, own: &Purse, wanted: u64) -> Result<u64, Exhausted> {
        loop {
            let (accounts, closed) = self.accounts(pin);
            own.count_read(pin, accounts.len());
            let mut drawn = closed.drawn;
            for account in accounts {
                match account.drawn.draw(wanted, || account.credit(pin)) {
                    Ok(count) => return Ok(count),
                    Err(total) => drawn += total,
                }
            }
            // An account is closed before it leaves the roster, and its leaving does not change this.
            let bequeathed = || {
                let closing = (accounts.iter()).filter(|it| it.drawn.0.load(SeqCst) & CLOSED != 0);
                let totals = closing.fold(closed, |sum, it| sum.closing(it));
                totals.released.saturating_sub(totals.drawn)
            };
            match self.bequest.draw(wanted, bequeathed) {
                Ok(count) => return Ok(count),
                Err(total) => drawn += total,
            }
            // Both totals only rise. If the credit read afterwards is no more than what had been
            // drawn, nothing was left in between.
            if self.is_still(pin, own, Exhausted(drawn)) {
                own.proven.set(drawn + 1);
                return Err(Exhausted(drawn));
            }
        }
    }

    /// How many permits were ever given back. An account is in the roster before it has any.
    #[inline]
    fn credit(&self, pin: Pin<'_>, own: &Purse) -> u64 {
        let (accounts, closed) = self.accounts(pin);
        own.count_read(pin, accounts.len());
        closed.released + accounts.iter().map(|it| it.credit(pin)).sum::<u64>()
    }

    /// How many were ever drawn.
    #[inline]
    fn drawn(&self, pin: Pin<'_>) -> u64 {
        let (accounts, closed) = self.accounts(pin);
        let reserves: u64 = self.reserves.iter().map(|it| it.drawn.get()).sum();
        let accounts: u64 = accounts.iter().map(|it| it.drawn.get()).sum();
        closed.drawn + reserves + accounts + self.bequest.get()
    }

    /// Whether no permit has been given back since `proof`.
    #[inline]
    pub(in crate::raw) fn is_still(&self, pin: Pin<'_>, own: &Purse, proof: Exhausted) -> bool {
        self.credit(pin, own) == proof.0
    }

    /// How many permits are out, apart from those that are `withheld`: exact at rest, and otherwise
    /// never fewer than at some instant of the call.
    ///
    /// Both totals only rise, so it is enough to read the credit first. A thread that stalls after
    /// that counts the adds but not the removals that it misses, so it tries again if there were any.
    #[inline]
    pub(in crate::raw) fn in_use(
        &self,
        pin: Pin<'_>,
        own: &Purse,
        withheld: impl Fn() -> usize,
    ) -> usize {
        let (mut credit, mut least) = (self.credit(pin, own), u64::MAX);
        for _ in 0..3 {
            let spared = credit + withheld() as u64;
            least = least.min(self.drawn(pin).saturating_sub(spared));
            if std::mem::replace(&mut credit, self.credit(pin, own)) == credit {
                break;
            }
        }
        least as usize
    }

    /// Whether counting the permits takes more than a few reads.
    #[inline]
    pub(in crate::raw) fn has_many_accounts(&self, pin: Pin<'_>) -> bool {
        self.accounts.members(pin).len() > FEW_ACCOUNTS
    }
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

    /// The account that the thread may write during its pin.
    ///
    /// # Safety
    ///
    /// The caller is the owner, and is pinned while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn account(&self) -> &Account {
        // SAFETY: as the caller promises.
        unsafe { self.account.held().unwrap_or_else(|| self.renew()) }
    }

    /// # Safety
    ///
    /// As for `account`.
    #[cold]
    unsafe fn renew(&self) -> &Account {
        // SAFETY: as the caller promises.
        unsafe {
            let pin = Pin::assume(&*self.participant.get());
            let new = || Account {
                owner: pin.participant.number.get() as u32,
                ..Account::default()
            };
            self.account.renew(pin, &(*self.permits).accounts, new)
        }
    }

    #[inline]
    fn count_read(&self, pin: Pin<'_>, accounts: usize) {
        if accounts > FEW_ACCOUNTS {
            self.reads.add(1);
            if self.reads.get().is_multiple_of(READS_PER_COLLECTION) {
                pin.participant.collect_soon();
            }
        }
    }
}
