//! Gathering the threads' counts into [`Stats`].

use super::lane::{Event, Lane};
use super::{Core, Evictor};
use crate::raw::Tier;
use crate::stats::{Stats, TierStats};
use crate::sync::Tally;

impl<K, V, S> Core<K, V, S> {
    pub(crate) fn stats(&self) -> Stats {
        let tiers =
            [Tier::Primary, Tier::Secondary, Tier::Overflow].map(|tier| self.tier_stats(tier));
        let total = |count: fn(&TierStats) -> u64| tiers.iter().map(count).sum();
        let [primary, secondary, overflow] = tiers;
        let nodes = self.store.node_counts();
        let node_count = nodes.in_use + nodes.free + nodes.awaiting;
        Stats {
            entries: self.len(),
            capacity: self.capacity(),
            primary,
            secondary,
            overflow,
            nodes_in_use: nodes.in_use,
            nodes_free: nodes.free,
            nodes_awaiting_reclamation: nodes.awaiting,
            bytes: self.store.bytes()
                + self.deadlines.bytes()
                + self.lanes.iter().count() * size_of::<Lane>()
                + self
                    .ceilings
                    .as_ref()
                    .map_or(0, |_| node_count * size_of::<u64>())
                + self
                    .evictor()
                    .map_or(0, |evictor| Evictor::bytes(evictor, node_count)),
            hits: total(|tier| tier.hits),
            misses: self.sum(|lane| &lane.misses),
            adds: total(|tier| tier.adds),
            duplicates: total(|tier| tier.duplicates),
            replacements: total(|tier| tier.replacements),
            removals: total(|tier| tier.removals),
            expirations: total(|tier| tier.expirations),
            evictions: total(|tier| tier.evictions),
            refusals: self.sum(|lane| &lane.refusals),
            recorded: self.record_stats,
            taken_at: self.time.precise(),
        }
    }

    fn tier_stats(&self, tier: Tier) -> TierStats {
        let count = |event: Event| self.sum(|lane| &lane.events[tier as usize][event as usize]);
        TierStats {
            entries: self.store.entries_in(tier),
            slots: self.store.geometry().slots_in(tier),
            hits: count(Event::Hit),
            adds: count(Event::Add),
            duplicates: count(Event::Duplicate),
            replacements: count(Event::Replacement),
            removals: count(Event::Removal),
            expirations: count(Event::Expiration),
            evictions: count(Event::Eviction),
        }
    }

    fn sum(&self, counter: impl Fn(&Lane) -> &Tally) -> u64 {
        self.lanes.iter().map(|lane| counter(lane).get()).sum()
    }
}
