//! Each thread's counts, and gathering them into [`Stats`].

use super::{Bound, Core, Guard};
use crate::raw::{Census, Exit, Tier};
use crate::stats::{Stats, TierStats};
use crate::sync::Tally;

/// Something that happens in a tier.
#[derive(Clone, Copy)]
pub(super) enum Event {
    Hit,
    Add,
    Duplicate,
    Replacement,
    Removal,
    Expiration,
    Eviction,
}

/// Something that is counted for the whole table.
#[derive(Clone, Copy)]
pub(super) enum Total {
    Misses,
    Refusals,
    Loads,
    LoadFailures,
    EvictedWeight,
}

impl From<Exit> for Event {
    fn from(exit: Exit) -> Self {
        match exit {
            Exit::Removed => Self::Removal,
            Exit::Replaced => Self::Replacement,
            Exit::Evicted => Self::Eviction,
            Exit::Expired => Self::Expiration,
        }
    }
}

#[derive(Default)]
pub(super) struct Counters {
    events: [[Tally; Event::Eviction as usize + 1]; 3],
    totals: [Tally; Total::EvictedWeight as usize + 1],
}

impl Counters {
    pub(super) fn absorb(&self, other: &Self) {
        (self.all().zip(other.all())).for_each(|(own, other)| own.add(other.get()));
    }

    #[inline]
    pub(super) fn event(&self, event: Event, tier: Tier) {
        self.events[tier as usize][event as usize].add(1);
    }

    #[inline]
    pub(super) fn add(&self, total: Total, amount: u64) {
        self.totals[total as usize].add(amount);
    }

    /// `weight` is asked only for an eviction.
    #[inline]
    pub(super) fn exit(&self, exit: Exit, tier: Tier, weight: impl FnOnce() -> u32) {
        self.event(exit.into(), tier);
        if exit == Exit::Evicted {
            self.add(Total::EvictedWeight, weight().into());
        }
    }

    fn all(&self) -> impl Iterator<Item = &Tally> {
        self.events.as_flattened().iter().chain(&self.totals)
    }
}

/// Runs `job` on the thread's counters, if operations are counted.
#[inline(always)]
pub(super) fn count<K, V>(guard: &Guard<K, V>, job: impl FnOnce(&Counters)) {
    if let Some(counters) = &guard.local().counters {
        crate::cold::cold_path();
        job(counters);
    }
}

impl<K, V, S, B: Bound<K, V>> Core<K, V, S, B> {
    pub(crate) fn stats(&self) -> Stats {
        let (sum, mut census, mut entries) = (Counters::default(), Census::default(), 0);
        if let Some(guard) = self.store.pin_if_used() {
            (guard.locals().flat_map(|local| &local.counters)).for_each(|it| sum.absorb(it));
            (census, entries) = (guard.census(), self.len_under(&guard));
            if let (Some(evicting), index) = (self.bound.evicting(), guard.index()) {
                census.bytes += evicting.watches.bytes(index);
                census.bytes += self.adaptive().map_or(0, |policy| policy.bytes(index));
            }
        }
        let [secondary, overflow] = census.spilled;
        let at_home = entries.saturating_sub(secondary + overflow);
        let tiers = [0, 1, 2].map(|tier| {
            let count = |event: Event| sum.events[tier][event as usize].get();
            TierStats {
                entries: [at_home, secondary, overflow][tier],
                slots: census.slots[tier],
                hits: count(Event::Hit),
                adds: count(Event::Add),
                duplicates: count(Event::Duplicate),
                replacements: count(Event::Replacement),
                removals: count(Event::Removal),
                expirations: count(Event::Expiration),
                evictions: count(Event::Eviction),
            }
        });
        let all = |count: fn(&TierStats) -> u64| tiers.iter().map(count).sum();
        let total = |total: Total| sum.totals[total as usize].get();
        let [primary, secondary, overflow] = tiers;
        Stats {
            entries,
            capacity: self.capacity(),
            primary,
            secondary,
            overflow,
            nodes_in_use: census.nodes_in_use,
            nodes_free: census.nodes_free,
            nodes_awaiting_reclamation: census.nodes_retired,
            bytes: census.bytes,
            hits: all(|tier| tier.hits),
            misses: total(Total::Misses),
            adds: all(|tier| tier.adds),
            duplicates: all(|tier| tier.duplicates),
            replacements: all(|tier| tier.replacements),
            removals: all(|tier| tier.removals),
            expirations: all(|tier| tier.expirations),
            evictions: all(|tier| tier.evictions),
            refusals: total(Total::Refusals),
            loads: total(Total::Loads),
            load_failures: total(Total::LoadFailures),
            evicted_weight: total(Total::EvictedWeight),
            // Without a clock, no time passes.
            taken_at: (self.record_stats).then(|| self.expiry.time().unwrap_or_default()),
        }
    }
}
