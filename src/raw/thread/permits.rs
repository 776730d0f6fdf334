//! Exact capacity without a counter that every thread writes.
//!
//! An entry holds one permit. Permits start in a few reserves, and each that is given back is
//! credited to the account of the thread that gave it; any thread may draw on any account. Permits
//! never travel in bulk, so a stalled thread hides none but the one for its own add.
//!
//! A removal frees its permit at the very instant that it takes effect. The remover first posts an
//! *intent* naming the node, and the state that it then writes names the remover. Whoever reads
//! both counts the permit, even if the remover has stalled before crediting it.

use std::ops::AddAssign;
use std::ptr;

use super::{Local, Record, Registry, Threads};
use crate::raw::epoch::Pin;
use crate::raw::pool::AtomicState;
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicPtr, AtomicU64, TINY, Tally};

/// A reserve is worth a cache line of its own if it has this many permits.
const SMALLEST_RESERVE: usize = if TINY { 2 } else { 4096 };
const MOST_RESERVES: usize = if TINY { 2 } else { 16 };
/// In a count of drawn permits: the account's thread has left, and the rest is in the bequest.
const CLOSED: u64 = 1 << 63;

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
pub(in crate::raw) struct Totals {
    drawn: u64,
    released: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.drawn += other.drawn;
        self.released += other.released;
    }
}

/// The permits that one thread has given back. It has a cache line to itself.
#[derive(Default)]
#[repr(align(64))]
pub(in crate::raw) struct Account {
    drawn: Drawn,
    /// Twice their number, plus one while `intent` is posted. Only the owner writes these two,
    /// with `Release` stores that pair with `credit`.
    released: AtomicU64,
    intent: AtomicPtr<AtomicState>,
    /// The reserve that the owner last drew on, counted from the one for its number.
    reserve: Tally,
    /// One more than the total credit when the owner last proved that no permit was left.
    proven: Tally,
}

/// All but `close` and `credit` are for the owner, whose `Relaxed` loads read its own writes.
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

    /// Fixes the totals of a thread that has left.
    pub(super) fn close(&self) -> Totals {
        Totals {
            drawn: self.drawn.0.fetch_or(CLOSED, SeqCst) & !CLOSED,
            released: self.released.load(SeqCst) / 2,
        }
    }

    /// How many permits were ever given back here, at some instant during the call.
    #[inline]
    fn credit(&self, owner: &Tally, _: Pin<'_>) -> u64 {
        let released = self.released.load(SeqCst);
        if released.is_multiple_of(2) {
            return released / 2;
        }
        // SAFETY: the owner was pinned on the node after this thread's pin began, so its slab is
        // still there, and a state is valid whatever has become of its node.
        let state = unsafe { &*self.intent.load(SeqCst) }.load();
        // If the intent or its node has moved on, so has the count.
        match self.released.load(SeqCst) {
            same if same == released => same / 2 + u64::from(state.credits(owner.get() as u32)),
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
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.reserves)
    }

    fn draw_reserve(&self, wanted: u64, own: &Account, number: u64) -> Option<u64> {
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
}

impl<L: Local> Record<L> {
    #[inline]
    fn credit(&self, pin: Pin<'_>) -> u64 {
        self.account.credit(&self.participant.number, pin)
    }
}

impl<L: Local> Registry<L> {
    /// What was left in the closed accounts. Pruning one does not change the sum.
    fn bequeathed(&self) -> u64 {
        let mut totals = self.departed;
        for Record { account, .. } in self.records.iter().map(|record| &**record) {
            if account.drawn.0.load(SeqCst) & CLOSED != 0 {
                totals += account.close();
            }
        }
        totals.released - totals.drawn
    }
}

impl<L: Local> Threads<L> {
    /// Draws between one and `wanted` permits from wherever there are any.
    #[inline]
    pub(in crate::raw) fn draw(
        &self,
        pin: Pin<'_>,
        own: &Account,
        wanted: u64,
    ) -> Result<u64, Exhausted> {
        // A full table stays so until the credit rises.
        if let Some(proven) = own.proven.get().checked_sub(1) {
            if self.is_still(pin, Exhausted(proven)) {
                return Err(Exhausted(proven));
            }
        } else if let number = pin.participant.number.get()
            && let Some(count) = self.permits.draw_reserve(wanted, own, number)
        {
            return Ok(count);
        }
        self.draw_on_accounts(pin, own, wanted)
    }

    fn draw_on_accounts(&self, pin: Pin<'_>, own: &Account, wanted: u64) -> Result<u64, Exhausted> {
        loop {
            let registry = self.registry(pin);
            let mut drawn = registry.departed.drawn;
            for record in &registry.records {
                match record.account.drawn.draw(wanted, || record.credit(pin)) {
                    Ok(count) => return Ok(count),
                    Err(total) => drawn += total,
                }
            }
            match self.permits.bequest.draw(wanted, || registry.bequeathed()) {
                Ok(count) => return Ok(count),
                Err(total) => drawn += total,
            }
            // Both totals only rise. If the credit read afterwards is no more than what had been
            // drawn, nothing was left in between.
            if self.is_still(pin, Exhausted(drawn)) {
                own.proven.set(drawn + 1);
                return Err(Exhausted(drawn));
            }
        }
    }

    #[inline]
    fn credit(&self, pin: Pin<'_>) -> u64 {
        let registry = self.registry(pin);
        let credits = registry.records.iter().map(|record| record.credit(pin));
        registry.departed.released + credits.sum::<u64>()
    }

    /// Whether no permit has been given back since `proof`.
    #[inline]
    pub(in crate::raw) fn is_still(&self, pin: Pin<'_>, proof: Exhausted) -> bool {
        self.credit(pin) == proof.0
    }

    /// How many permits are out: exact at rest, and otherwise never more than at some instant.
    pub(in crate::raw) fn permits_in_use(&self, pin: Pin<'_>) -> usize {
        let (registry, permits) = (self.registry(pin), &self.permits);
        let reserves = permits.reserves.iter().map(|reserve| &reserve.drawn);
        let accounts = registry.records.iter().map(|record| &record.account.drawn);
        let sources = reserves.chain(accounts).chain([&permits.bequest]);
        let drawn = registry.departed.drawn + sources.map(Drawn::get).sum::<u64>();
        drawn.saturating_sub(self.credit(pin)) as usize
    }
}
