//! The default policy. An entry may go unused for a time that depends on its class, and a hand
//! goes round the slots and evicts those that are due.
//!
//! A new entry is on *probation*, whose length follows the evictions that are regretted. One that
//! is used again is *protected*, and its *tenure* takes the room that is left. The policy is near to
//! LRU when the two are equal, and resists scans and loops when probation is short.
//! `docs/eviction.md` has more.
//!
//! There is no queue, so nothing is stranded by a thread that stalls or an entry that is removed.
//! All of the state is hints that publish nothing, so every access to it is `Relaxed`.

mod cell;
mod hand;
mod history;
mod rank;
mod recent;
mod tuning;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use self::cell::{Cell8, Cell16};
use self::hand::{Candidates, Hand};
use self::history::History;
use self::rank::{Class, Limits, Rank, TURN};
use self::recent::Recent;
use self::tuning::{Evidence, Tuning};
use super::{Need, Population};
use crate::cold::out_of_line;
use crate::raw::{KeyHash, PinnedIndex, Slot, Swap};
use crate::sync::{Apart, TINY, Tally};

/// About as many entries as a bucket holds.
const BUCKETFUL: u16 = 8;
/// The entries that the hand may pass for each victim. More is slower and more exact.
const EFFORT: u16 = BUCKETFUL;
/// How many entries a thread may be over that budget before tenure is shortened.
const MOST_DEBT: u16 = 32 * EFFORT;
/// What it then has to find a victim in, before tenure is shortened again.
const RESPITE: u16 = 8 * EFFORT;
/// Moves of the hand in which the limits shrink to nothing, with some to spare.
const PATIENCE: u64 = if TINY { 4 } else { 256 };
/// The most new keys that a thread adds before it updates the shared state.
const LARGEST_BATCH: u32 = 64;

/// What one thread keeps for one cache.
#[derive(Default)]
pub(crate) struct ThreadState {
    candidates: Candidates,
    /// The hash of the last key that missed, or zero if it has been added since.
    last_miss: Tally,
    recent: Recent,
    oldest_recent: Cell8,
    evidence: Evidence,
    /// The entries that the hand has passed beyond its budget.
    debt: Cell16,
    batch: Cell8,
    left_in_batch: Cell8,
}

const _: () = assert!(size_of::<ThreadState>() <= 64);

pub(crate) struct Adaptive {
    /// The bits of [`Limits`]. They change about once a tick.
    limits: AtomicU64,
    /// Whether probation is less than a tick, so that victims come from [`Recent`] first.
    evicts_recent: AtomicBool,
    /// Empty until the first eviction.
    history: Swap<History>,
    /// Apart from what every use reads.
    often_written: Apart<(Hand, Tuning)>,
}

impl Default for Adaptive {
    fn default() -> Self {
        Self {
            limits: AtomicU64::new(Limits::initial().to_bits()),
            evicts_recent: AtomicBool::new(true),
            history: Swap::default(),
            often_written: Apart::default(),
        }
    }
}

impl Adaptive {
    #[inline]
    fn limits(&self) -> Limits {
        Limits::from_bits(self.limits.load(Relaxed))
    }

    fn change_limits(&self, change: impl Fn(Limits) -> Limits) {
        let changed =
            |bits| Some(change(Limits::from_bits(bits)).to_bits()).filter(|&new| new != bits);
        // An error says that there was nothing to write.
        let _ = self.limits.fetch_update(Relaxed, Relaxed, changed);
    }

    #[inline]
    pub(super) fn touch(&self, slot: Slot<'_>) {
        // If the slot has a new entry by now, that one gets the credit.
        if let Some(used) = self.limits().after_use(Rank(slot.rank().load(Relaxed))) {
            slot.rank().store(used.0, Relaxed);
        }
    }

    /// Most misses are followed by an add, which looks in the history anyway. So a miss is looked
    /// up only when the next one shows that no add came.
    #[inline]
    pub(crate) fn missed(
        &self,
        index: PinnedIndex<'_>,
        thread: &ThreadState,
        hash: KeyHash,
        population: impl FnOnce() -> Population,
    ) {
        if self.history.is_empty() {
            return;
        }
        let previous = thread.last_miss.get();
        thread.last_miss.set(hash.bits());
        if previous != 0 {
            out_of_line(move || {
                let previous = KeyHash::from_bits(previous);
                if self.recall(index, thread, previous).is_some() {
                    self.count_in_batch(index, thread, population);
                }
            });
        }
    }

    #[inline(always)]
    pub(super) fn admit(&self, index: PinnedIndex<'_>, thread: &ThreadState, hash: KeyHash) -> u16 {
        if thread.last_miss.get() == hash.bits() {
            thread.last_miss.set(0);
        }
        let class = self.recall(index, thread, hash).unwrap_or(Class::New);
        self.limits().first_rank(class).0
    }

    /// If the key is in the history, learns from its miss, and gives the class that it deserves.
    #[inline(always)]
    fn recall(&self, index: PinnedIndex<'_>, thread: &ThreadState, hash: KeyHash) -> Option<Class> {
        let limits = self.limits();
        let record = index.load(&self.history)?.find(hash, limits.now())?;
        thread.evidence.count_miss(record, limits);
        // It would still be here if it had been protected.
        let is_in_time = record.age < limits.tenure();
        match record.class == Class::Protected || is_in_time {
            true => Some(Class::Protected),
            false => Some(Class::Seen),
        }
    }

    /// The key that was admitted is in `slot`. `population` is called only now and then.
    #[inline]
    pub(crate) fn added(
        &self,
        index: PinnedIndex<'_>,
        thread: &ThreadState,
        slot: Slot<'_>,
        population: impl FnOnce() -> Population,
    ) {
        if self.evicts_recent.load(Relaxed) {
            thread.recent.push(&thread.oldest_recent, slot);
        }
        self.count_in_batch(index, thread, population);
    }

    #[inline]
    fn count_in_batch(
        &self,
        index: PinnedIndex<'_>,
        thread: &ThreadState,
        population: impl FnOnce() -> Population,
    ) {
        match thread.left_in_batch.get().checked_sub(1) {
            Some(left) => thread.left_in_batch.set(left),
            None => out_of_line(move || {
                let Population { all, evictable } = population();
                self.fit_history(index, evictable, thread.evidence.has_victims());
                self.often_written.0.set_density(evictable, all);
                self.end_batch(thread, evictable as u32);
            }),
        }
    }

    fn end_batch(&self, thread: &ThreadState, entries: u32) {
        let added = thread.batch.get().max(1);
        let (_, tuning) = &*self.often_written;
        let (ticks, probation) = tuning.update(&thread.evidence, added, entries);
        // A tick of a small cache is so short that it would not outlast the next few writes.
        let shortest = (u32::from(TURN) * recent::LENGTH as u32 / entries.max(1))
            .clamp(1, u32::from(TURN / 4));
        // An entry may arrive at the very end of a tick.
        self.change_limits(|limits| limits.advanced(ticks, probation.max(shortest as u16) + 1));
        if self.evicts_recent.load(Relaxed) != (probation == 0) {
            self.evicts_recent.store(probation == 0, Relaxed);
        }
        // Batches start small, so that a thread that soon exits has reported most of its keys.
        let batch =
            (entries / u32::from(TURN)).clamp(1, LARGEST_BATCH.min(2 * u32::from(added))) as u8;
        thread.batch.set(batch);
        thread.left_in_batch.set(batch - 1);
    }

    /// Gives back what a cache of so many `entries` does not need.
    pub(crate) fn shrink(&self, index: PinnedIndex<'_>, entries: usize) {
        self.often_written.1.shrink_to(entries as u64);
        self.fit_history(index, entries, false);
    }

    /// Replaces a history of the wrong size, and makes the first if `is_needed`.
    fn fit_history(&self, index: PinnedIndex<'_>, entries: usize, is_needed: bool) {
        let old = index.load(&self.history);
        if old.map_or(is_needed, |old| !old.suits(entries))
            // Without memory it goes on as it is.
            && let Ok(new) = History::new(entries)
        {
            // If another thread has replaced it, that one will do.
            index.replace(&self.history, old, new, old.map_or(0, History::bytes));
        }
    }

    #[inline]
    pub(super) fn evict<'g, T>(
        &self,
        index: PinnedIndex<'g>,
        thread: &ThreadState,
        need: Need,
        try_evict: impl Fn(Slot<'g>) -> Option<(KeyHash, T)>,
    ) -> Option<T> {
        let mut moves = 0;
        while let Some((slot, rank)) = self.next_victim(index, thread, need, &mut moves) {
            let Some((hash, evicted)) = try_evict(slot) else {
                continue;
            };
            thread.debt.set(thread.debt.get().saturating_sub(EFFORT));
            thread.evidence.count_victim(rank.class());
            if let Some(history) = index.load(&self.history) {
                // A protected key's last use may be too long ago for a record to tell.
                let time = match rank.class() {
                    Class::Protected => self.limits().now(),
                    Class::New | Class::Seen => rank.last_use(),
                };
                history.record(hash, rank.class(), time);
            }
            return Some(evicted);
        }
        None
    }

    /// `None` when the hand has made so many `moves` that it has seen every entry due.
    #[inline(always)]
    fn next_victim<'g>(
        &self,
        index: PinnedIndex<'g>,
        thread: &ThreadState,
        need: Need,
        moves: &mut u64,
    ) -> Option<(Slot<'g>, Rank)> {
        let ranked = |slot: Slot<'g>| (slot, Rank(slot.rank().load(Relaxed)));
        if self.evicts_recent.load(Relaxed)
            && let Some((slot, rank)) = thread.recent.take(&thread.oldest_recent, index).map(ranked)
            && rank.class() != Class::Protected
        {
            return Some((slot, rank));
        }
        loop {
            match thread.candidates.pop(index).map(ranked) {
                Some((slot, rank)) if self.limits().time_left(rank) == 0 => {
                    return Some((slot, rank));
                }
                Some(_) => {}
                None if self.move_hand(index, thread, need, *moves) => *moves += 1,
                None => return None,
            }
        }
    }

    /// Shortens tenure whenever victims are too hard to find, which is all that ever shortens it.
    #[inline(never)]
    fn move_hand(
        &self,
        index: PinnedIndex<'_>,
        thread: &ThreadState,
        need: Need,
        moves: u64,
    ) -> bool {
        let (hand, tuning) = &*self.often_written;
        // In a small cache, more would find nothing new.
        let two_laps = 2 * (tuning.entries() + u64::from(BUCKETFUL));
        if moves > PATIENCE + two_laps / u64::from(hand::STRIDE * u32::from(BUCKETFUL)) {
            return false;
        }
        let (mut debt, most_debt) = (thread.debt.get(), two_laps.min(MOST_DEBT.into()) as u16);
        // Where few entries have weight, debt alone would not shorten the limits in time.
        if debt >= most_debt || (need == Need::Weight && moves > PATIENCE / 2) {
            self.change_limits(Limits::shortened);
            debt = most_debt.saturating_sub(RESPITE);
        }
        let passed = hand.advance(index, self.limits(), need, &thread.candidates);
        thread.debt.set(debt + passed.unwrap_or(0));
        passed.is_some()
    }

    pub(super) fn recency(&self, slot: Slot<'_>) -> u64 {
        (!self.limits().age(Rank(slot.rank().load(Relaxed)))).into()
    }

    pub(crate) fn bytes(&self, index: PinnedIndex<'_>) -> usize {
        index.load(&self.history).map_or(0, History::bytes)
    }
}
