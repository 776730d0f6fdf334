//! The default policy. Each entry may go unused for a time that depends on its rank, and a hand
//! goes round the slots and evicts those that are overdue.
//!
//! A new entry gets a short *probation*. One that is used again is *proven*, and gets a *tenure*.
//! Evicted keys that come back show which of the two was too short: the policy is LRU when they
//! are equal, and resists scans and loops when probation is short. `docs/eviction.md` has more.
//!
//! There is no queue, so nothing is stranded by a thread that stalls or an entry that is removed.
//! Each thread works from its own [`Lane`], and settles with the others once in a batch.

mod dial;
mod history;
mod occupancy;
mod search;
mod shortlist;
mod tuning;
mod usage;

use std::ops::Range;

use crossbeam_utils::CachePadded;

use crate::raw::AllocError;
use crate::sync::{AtomicU16, AtomicU64, Ordering::Relaxed, TINY, Tally};
use dial::Dial;
use history::History;
use search::Search;
use shortlist::Shortlist;
use tuning::{Allowances, Evidence, Tuning};
use usage::{Rank, TURN, Time, Usage};

/// Victims offered in one call.
const ATTEMPTS: usize = if TINY { 1 } else { 8 };
/// The most arrivals between two settlements of a lane.
const LARGEST_BATCH: u64 = 64;
/// Bits of [`Ledger::progress`] below a tick.
const TICK_FRACTION: u32 = 32;

/// What one thread keeps for one cache.
#[derive(Default)]
pub(crate) struct Lane {
    search: Search,
    shortlist: Shortlist,
    evidence: Evidence,
    /// Since the last settlement.
    arrivals: Tally,
    /// By how much [`Ledger::population`] is too high on this lane's account. Arrivals are paid
    /// for in advance, because too low a population would make time race.
    prepaid: Tally,
    /// This and `allowances` are as of the last settlement. Zero before the first.
    batch: Tally,
    allowances: Tally,
}

impl Lane {
    #[inline]
    fn allowances(&self) -> Allowances {
        Allowances::from_bits(self.allowances.get())
    }
}

/// What the lanes add up to.
struct Ledger {
    /// How many have ever settled.
    lanes: AtomicU64,
    population: AtomicU64,
    /// The time, in fractions of a tick.
    progress: AtomicU64,
    tuning: AtomicU64,
}

/// Its own atomics are all `Relaxed`: they are hints, and publish nothing.
pub(crate) struct Adaptive {
    dial: Dial,
    history: History,
    /// A [`Time`]. Every use reads it, so it is apart from what changes more often.
    now: CachePadded<AtomicU16>,
    ledger: CachePadded<Ledger>,
}

impl Adaptive {
    pub(super) fn new(capacity: usize, slots: usize) -> Result<Self, AllocError> {
        Ok(Self {
            dial: Dial::new(slots)?,
            history: History::new(capacity)?,
            now: CachePadded::default(),
            ledger: CachePadded::new(Ledger {
                lanes: AtomicU64::new(0),
                population: AtomicU64::new(0),
                progress: AtomicU64::new(0),
                tuning: AtomicU64::new(Tuning::INITIAL.to_bits()),
            }),
        })
    }

    #[inline]
    pub(super) fn expect(&self, hash: u64, likely_slots: Range<usize>) {
        self.dial.prefetch(likely_slots.start);
        self.dial.prefetch(likely_slots.end - 1);
        self.history.prefetch(hash);
    }

    #[inline]
    pub(super) fn expect_use(&self, slot: usize) {
        self.dial.prefetch(slot);
    }

    #[inline]
    pub(super) fn admit(&self, slot: usize, hash: u64, lane: &Lane) {
        self.dial.prefetch(slot);
        let now = self.now();
        let rank = match self.history.take(hash) {
            Some(past) => lane
                .evidence
                .readmit(past.rank(), past.age(now), lane.allowances()),
            None => Rank::NEW,
        };
        self.dial.occupy(slot, Usage::new(now, rank));
        lane.prepaid.sub(1);
        lane.arrivals.add(1);
        if lane.arrivals.get() >= lane.batch.get() {
            self.settle(lane);
        }
    }

    #[inline]
    pub(super) fn touch(&self, slot: usize) {
        let usage = self.dial.get(slot);
        if let Some(used) = usage.after_use(self.now()) {
            self.dial.revise(slot, usage, used);
        }
    }

    #[inline]
    pub(super) fn vacate(&self, slot: usize, lane: &Lane) {
        self.dial.vacate(slot);
        lane.prepaid.add(1);
        if lane.prepaid.get() > 2 * lane.batch.get() {
            self.settle(lane);
        }
    }

    pub(super) fn evict(
        &self,
        lane: &Lane,
        foresee: impl Fn(usize),
        mut try_evict: impl FnMut(usize) -> Option<u64>,
    ) -> bool {
        for _ in 0..ATTEMPTS {
            let Some((slot, usage)) = self.next_candidate(lane).or_else(|| {
                self.fill_shortlist(lane);
                lane.shortlist.slots().for_each(&foresee);
                lane.shortlist.pop()
            }) else {
                return false;
            };
            if let Some(hash) = try_evict(slot) {
                lane.evidence.count_victim(usage.rank());
                self.history.record(hash, usage, lane.search.chance());
                return true;
            }
            // It is in the middle of a write, and must not be the next choice too.
            self.dial.restamp(slot, usage, self.now());
        }
        false
    }

    pub(super) fn recency(&self, slot: usize) -> u64 {
        (u16::MAX - self.dial.get(slot).age(self.now())).into()
    }

    #[cfg(tierhash_checks)]
    pub(super) fn audit(&self, slot: usize) -> bool {
        self.dial.audit(slot)
    }

    pub(super) fn bytes(&self) -> usize {
        self.dial.bytes() + self.history.bytes()
    }

    #[inline]
    fn now(&self) -> Time {
        Time(self.now.load(Relaxed))
    }

    /// The next on the shortlist that has not been used since it was chosen.
    #[inline]
    fn next_candidate(&self, lane: &Lane) -> Option<(usize, Usage)> {
        std::iter::from_fn(|| lane.shortlist.pop())
            .find(|&(slot, usage)| self.dial.get(slot) == usage)
    }

    fn fill_shortlist(&self, lane: &Lane) {
        if lane.batch.get() == 0 {
            self.settle(lane);
        }
        let now = self.now();
        // In a small cache, choosing ahead would cost hits and save no time.
        for _ in 0..(lane.batch.get() * shortlist::LENGTH as u64).div_ceil(LARGEST_BATCH) {
            let (choice, effort) = lane.search.run(&self.dial, lane.allowances(), now);
            lane.evidence.examined.add(effort);
            let Some(slot) = choice else { return };
            lane.shortlist.push(slot, self.dial.get(slot));
        }
    }

    /// Adds the lane's counts to the ledger, and brings its view of the cache up to date.
    #[inline(never)]
    fn settle(&self, lane: &Lane) {
        let population = self.settle_population(lane);
        self.advance_time(lane.arrivals.get(), population);
        lane.arrivals.set(0);

        let old = self.ledger.tuning.load(Relaxed);
        let tuning = Tuning::from_bits(old).revised(&lane.evidence, population);
        if tuning.to_bits() != old {
            // Losing a race loses one batch of evidence.
            let _ = (self.ledger.tuning).compare_exchange(old, tuning.to_bits(), Relaxed, Relaxed);
        }
        lane.allowances.set(tuning.allowances().to_bits());
    }

    fn settle_population(&self, lane: &Lane) -> u64 {
        let known = self.ledger.population.load(Relaxed);
        if lane.batch.get() == 0 {
            self.ledger.lanes.fetch_add(1, Relaxed);
        }
        // A lane holds back half a tick at most, and all together prepay a small part of the cache.
        let parts = u64::from(2 * TURN).max(8 * self.ledger.lanes.load(Relaxed));
        let batch = (known / parts).clamp(1, LARGEST_BATCH);
        let change = (batch - 1).wrapping_sub(lane.prepaid.get());
        if change != 0 {
            self.ledger.population.fetch_add(change, Relaxed);
        }
        let population = known
            .wrapping_add(change)
            .cast_signed()
            .max(1)
            .cast_unsigned();
        lane.prepaid.set(batch - 1);
        lane.batch.set(batch);
        lane.search.scale_to(population, batch);
        population
    }

    fn advance_time(&self, arrivals: u64, population: u64) {
        let step = ((arrivals * u64::from(TURN)) << TICK_FRACTION) / population;
        let before = self.ledger.progress.fetch_add(step, Relaxed);
        let ticks = (before % (1 << TICK_FRACTION) + step) >> TICK_FRACTION;
        if ticks > 0 {
            self.now
                .fetch_add(Time::from_ticks(ticks as u16).0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_lanes_overstate_the_population_only_a_little() {
        let entries = 5_000;
        let policy = Adaptive::new(entries, entries).unwrap();
        let lanes: Vec<_> = (0..200).map(|_| Lane::default()).collect();
        for (arrival, lane) in (0..4 * entries).zip(lanes.iter().cycle()) {
            if arrival >= entries {
                policy.vacate(arrival % entries, lane);
            }
            policy.admit(arrival % entries, 0, lane);
        }
        let population = policy.ledger.population.load(Relaxed) as usize;
        assert!(
            (entries..entries * 5 / 4).contains(&population),
            "{population}"
        );
    }
}
