//! Exact capacity without a counter that every thread writes.
//!
//! An entry holds one permit. Permits start in a few reserves, and each that is given back is
//! credited to the account of the thread that gave it; any thread may draw on any account. Permits
//! never travel in bulk, so a stalled thread hides none but the one for its own add.
//!
//! A removal frees its permit at the very instant that it takes effect. The remover first posts an
//! *intent* naming the node, and the state that it then writes names the remover. Whoever reads
//! both counts the permit, even if the remover has stalled before crediting it.

use crossbeam_utils::CachePadded;

use super::node::NodeId;
use crate::sync::{AtomicBool, AtomicU64, Ordering::*, TINY, Tally};

/// A reserve is worth a cache line of its own if it has this many permits.
const SMALLEST_RESERVE: usize = if TINY { 2 } else { 4096 };
const MOST_RESERVES: usize = if TINY { 2 } else { 64 };

/// A source of permits. `drawn` only rises, by `SeqCst` exchanges that pair with its loads.
#[derive(Default)]
struct Source {
    drawn: AtomicU64,
}

impl Source {
    /// Draws up to `wanted` permits and says how many, or else how many have been drawn in all.
    #[inline]
    fn draw(&self, wanted: u64, supply: impl Fn() -> u64) -> Result<u64, u64> {
        loop {
            let drawn = self.drawn.load(SeqCst);
            let count = supply().saturating_sub(drawn).min(wanted);
            if count == 0 {
                return Err(drawn);
            }
            if self
                .drawn
                .compare_exchange(drawn, drawn + count, SeqCst, SeqCst)
                .is_ok()
            {
                return Ok(count);
            }
        }
    }
}

/// The permits that one thread has given back.
#[derive(Default)]
pub(super) struct Account {
    seat: u32,
    source: Source,
    /// Only the owner writes this and `intent`, with `Release` stores that pair with `credit`.
    released: AtomicU64,
    /// The low half of `released` at the time, above the node that the owner is trying to end.
    intent: AtomicU64,
    /// The reserve that the owner last drew on, counted from the one for its seat.
    reserve: Tally,
    /// The total credit when the owner last proved that no permit was left.
    proven: Tally,
}

/// Tells whether the thread in a seat ended a node.
pub(super) trait EndedBy: Fn(NodeId, u32) -> bool + Copy {}
impl<F: Fn(NodeId, u32) -> bool + Copy> EndedBy for F {}

impl Account {
    pub(super) fn new(seat: u32) -> Self {
        Self {
            seat,
            ..Self::default()
        }
    }

    /// For the owner.
    #[inline]
    fn released(&self) -> u64 {
        // Relaxed: it reads its own write.
        self.released.load(Relaxed)
    }

    /// For the owner, just before it tries to end `node`. If it succeeds, `release` comes next.
    #[inline]
    pub(super) fn intend(&self, node: NodeId) {
        self.intent
            .store(self.released() << 32 | u64::from(node.get()), Release);
    }

    /// For the owner.
    #[inline]
    pub(super) fn release(&self, count: u64) {
        self.released.store(self.released() + count, Release);
    }

    /// For the owner: draws one of its own permits.
    #[inline]
    pub(super) fn draw_own(&self) -> bool {
        self.source.draw(1, || self.released()).is_ok()
    }

    /// How many permits were ever given back here, at some instant during the call.
    #[inline]
    fn credit(&self, ended_by: impl EndedBy) -> u64 {
        // Read in this order: if the intent or its node has moved on, `released` has caught up.
        let intent = self.intent.load(SeqCst);
        let fulfilled = NodeId::new(intent as u32).is_some_and(|node| ended_by(node, self.seat));
        let released = self.released.load(SeqCst);
        released + u64::from(fulfilled && released as u32 == (intent >> 32) as u32)
    }
}

/// Proof that no permit was left at some instant: the total credit then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Exhausted(u64);

pub(super) struct Permits {
    /// Each with its size. They are never refilled.
    reserves: Box<[CachePadded<(Source, u64)>]>,
    reserves_dry: AtomicBool,
}

impl Permits {
    pub(super) fn new(capacity: usize) -> Self {
        let count = (capacity / SMALLEST_RESERVE).clamp(1, MOST_RESERVES);
        let size =
            |number: usize| (capacity / count + usize::from(number < capacity % count)) as u64;
        let reserves = (0..count).map(|number| CachePadded::new((Source::default(), size(number))));
        Self {
            reserves: reserves.collect(),
            reserves_dry: AtomicBool::new(false),
        }
    }

    /// Draws between one and `wanted` permits from wherever there are any.
    pub(super) fn draw<'a>(
        &self,
        wanted: u64,
        own: &Account,
        accounts: impl Iterator<Item = &'a Account> + Clone,
        ended_by: impl EndedBy,
    ) -> Result<u64, Exhausted> {
        if let Some(count) = self.draw_reserve(wanted, own) {
            return Ok(count);
        }
        loop {
            let mut drawn = 0;
            for account in accounts.clone() {
                match account.source.draw(wanted, || account.credit(ended_by)) {
                    Ok(count) => return Ok(count),
                    Err(total) => drawn += total,
                }
            }
            // Both totals only rise. If the credit read afterwards is no more than what had been
            // drawn, nothing was left in between; nor has anything been since the last proof, if
            // the total is still the same.
            if drawn == own.proven.get()
                || Self::is_still(Exhausted(drawn), accounts.clone(), ended_by)
            {
                own.proven.set(drawn);
                return Err(Exhausted(drawn));
            }
        }
    }

    fn draw_reserve(&self, wanted: u64, own: &Account) -> Option<u64> {
        // Acquire: pairs with the store below, so that `in_use` agrees with it.
        if self.reserves_dry.load(Acquire) {
            return None;
        }
        for _ in 0..self.reserves.len() {
            // Neighbouring seats start far apart, and so rarely meet.
            let number = (own.seat.reverse_bits() >> 26) as usize + own.reserve.get() as usize;
            let (source, size) = &*self.reserves[number % self.reserves.len()];
            match source.draw(wanted, || *size) {
                Ok(count) => return Some(count),
                Err(_) => own.reserve.add(1),
            }
        }
        self.reserves_dry.store(true, Release);
        None
    }

    /// Whether no permit has been given back since `proof`.
    pub(super) fn is_still<'a>(
        proof: Exhausted,
        accounts: impl Iterator<Item = &'a Account>,
        ended_by: impl EndedBy,
    ) -> bool {
        accounts
            .map(|account| account.credit(ended_by))
            .sum::<u64>()
            == proof.0
    }

    /// How many permits are out: exact at rest, and otherwise never more than at some instant.
    pub(super) fn in_use<'a>(
        &self,
        accounts: impl Iterator<Item = &'a Account> + Clone,
        ended_by: impl EndedBy,
    ) -> usize {
        let sources = self
            .reserves
            .iter()
            .map(|reserve| &reserve.0)
            .chain(accounts.clone().map(|account| &account.source));
        let drawn: u64 = sources.map(|source| source.drawn.load(SeqCst)).sum();
        drawn.saturating_sub(accounts.map(|account| account.credit(ended_by)).sum()) as usize
    }
}
