//! What is promised beyond the model when calls do not overlap: exact lengths, weights, lifetimes
//! and LRU order, the right callback for each exit, and no eviction without need.

use std::collections::BTreeMap;

use tierhash::{Cause, Verdict};

use crate::history::call::{Call, Decision, Op, Subject};
use crate::history::journal::{Departure, History, Record};
use crate::history::model::{NEVER, Step, World};
use crate::history::script::ticks;
use crate::history::setup::{Container, Kind, Setup, Spread, either};
use crate::history::tracked::{Name, weight_of};

pub struct Oracle {
    /// Its bounds are the ones that were last set.
    setup: Setup,
    built_capacity: usize,
    world: World,
    /// The most recently used last.
    recency: Vec<Name>,
}

fn is_expired_at_once(record: &Record) -> bool {
    record.steps.iter().any(|(_, step)| {
        matches!(step, Step::Access(access) if access.if_absent == Some((record.value, ticks(0))))
    })
}

impl Oracle {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            built_capacity: setup.capacity,
            world: World::default(),
            recency: Vec::new(),
        }
    }

    /// Takes the steps of one call, and compares the result with the subject.
    pub fn follow(&mut self, subject: &Subject, history: &History) {
        let record = &history.records[0];
        match record.call {
            Call::SetCapacity(limit) if self.setup.kind.is_cache() => {
                self.setup.capacity = limit.min(self.built_capacity);
            }
            Call::SetMaxWeight(bound) => self.setup.max_weight = Some(bound),
            _ => {}
        }
        let before = self.world.clone();
        let mut steps =
            Vec::from_iter(history.steps(&self.setup).into_iter().map(|(_, step)| step));
        while !steps.is_empty() {
            // Exits are listed first, but that of a new entry has to follow its write.
            let allowed = steps.iter().enumerate().find_map(|(position, step)| {
                Some((position, self.world.after(&self.setup, step).pop()?))
            });
            let (position, next) =
                allowed.unwrap_or_else(|| panic!("{before:?} forbids\n{history}"));
            if let Step::Evicted(victim, _) = steps.remove(position) {
                self.check_eviction(record, victim);
            }
            self.world = next;
            self.recency
                .retain(|key| self.world.entries.contains_key(key));
        }
        self.promote(record);
        self.check_exits(&before, history);
        self.check_sweep(record);
        self.compare(subject, record.call);
    }

    fn promote(&mut self, record: &Record) {
        use Op::*;
        if let Call::On(key, op) = record.call
            && !matches!(op, Peek | ContainsKey | SetTtl(_) | Remove | RemoveIf)
            && let Some(entry) = self.world.entries.get(&key)
            && (entry.value == record.value || !matches!(op, Compute(..)))
        {
            self.recency.retain(|&other| other != key);
            self.recency.push(key);
        }
    }

    fn weight(&self) -> u64 {
        self.world
            .entries
            .values()
            .map(|e| weight_of(e.value))
            .sum()
    }

    fn holds_expired(&self) -> bool {
        self.world.live().count() < self.world.entries.len()
    }

    fn check_eviction(&self, record: &Record, victim: Name) {
        assert!(!self.holds_expired(), "evicted while an entry had expired");
        let (len, bound) = (self.world.entries.len(), self.setup.max_weight);
        let is_full = len == self.setup.capacity;
        // A write sees to its weight first.
        let (for_weight, for_room, spared) = match record.call {
            Call::SetCapacity(_) => (false, len > self.setup.capacity, None),
            Call::SetMaxWeight(bound) => (self.weight() > bound, false, None),
            Call::EvictIfFull => (!is_full && Some(self.weight()) == bound, is_full, None),
            Call::On(key, _) => {
                let old = self.world.get(key).map(|old| weight_of(old.value));
                let weight = self.weight() - old.unwrap_or(0) + weight_of(record.value);
                let collides = self.setup.spread == Spread::Constant && len == Setup::PLACES;
                let lasts = !is_expired_at_once(record);
                let crowded = old.is_none() && ((is_full && lasts) || collides);
                let heavy = lasts && bound.is_some_and(|bound| weight > bound);
                let fits = World::fits(&self.setup, record.value);
                (fits && heavy, fits && crowded, Some(key))
            }
            _ => (false, false, None),
        };
        assert!(for_weight || for_room, "{record:?} had no need to evict");
        let helps = |key: Name| {
            Some(key) != spared && (!for_weight || weight_of(self.world.entries[&key].value) > 0)
        };
        assert!(
            helps(victim),
            "{record:?} gained nothing by evicting {victim:?}"
        );
        if self.setup.kind == Kind::LRU {
            let least_recent = self.recency.iter().find(|&&key| helps(key));
            assert_eq!(Some(&victim), least_recent, "the victim");
        }
    }

    /// Exactly the values that have gone were reported, each with a cause that fits the call.
    fn check_exits(&self, before: &World, history: &History) {
        let record = &history.records[0];
        let cause = match record.call {
            Call::On(
                _,
                Op::Insert(_)
                | Op::Swap
                | Op::Update
                | Op::Upsert
                | Op::Compute(_, Decision::Amend | Decision::Put(_)),
            ) => Cause::Replaced,
            Call::On(_, Op::GetAnd(Verdict::Remove) | Op::AddOr(_, Verdict::Remove))
            | Call::On(_, Op::Remove | Op::RemoveIf | Op::Compute(_, Decision::Remove))
            | Call::Clear => Cause::Removed,
            _ => Cause::Evicted,
        };
        let mut gone = BTreeMap::from_iter(before.entries.iter().map(|(&key, e)| (e.value, key)));
        self.world
            .entries
            .values()
            .for_each(|e| _ = gone.remove(&e.value));
        // A write that is expired from the start may leave within its own call.
        if let Call::On(key, _) = record.call
            && is_expired_at_once(record)
            && history.exits.iter().any(|exit| exit.value == record.value)
        {
            gone.insert(record.value, key);
        }
        for exit in &history.exits {
            assert_eq!(gone.remove(&exit.value), Some(exit.key), "{exit:?}");
            let fitting = [Departure::Expired, Departure::Deleted(cause)];
            assert!(
                exit.is_eviction() || fitting.contains(&exit.departure),
                "{exit:?}"
            );
        }
        assert!(gone.is_empty(), "no exit callback for {gone:?}");
    }

    /// A call that covers the whole container misses nothing.
    fn check_sweep(&self, record: &Record) {
        let len = self.world.entries.len();
        match record.call {
            Call::Purge => assert!(!self.holds_expired(), "the purge missed an entry"),
            Call::Clear => assert_eq!(len, 0, "entries after a clear"),
            Call::Iterate => assert_eq!(record.steps.len(), len, "entries visited"),
            _ => {}
        }
    }

    /// Looks only at what a look cannot change.
    fn compare(&self, subject: &Subject, call: Call) {
        let len = either!(&subject.container, map => map.len());
        assert_eq!(len, self.world.entries.len(), "len");
        if let Call::On(key, _) = call
            && let Some(entry) = self.world.get(key)
        {
            let stored = either!(&subject.container, map => map.peek(&key)).expect("it is live");
            let ttl = (entry.deadline != NEVER).then(|| entry.deadline - self.world.now);
            let stored_ttl = stored.ttl().map(|ttl| ttl.as_secs());
            assert_eq!((stored.read(), stored_ttl), (entry.value, ttl));
        }
        let Container::Cache(cache) = &subject.container else {
            return;
        };
        if let Some(bound) = self.setup.max_weight {
            assert_eq!(cache.weight(), self.weight(), "weight");
            assert!(self.weight() <= bound, "the weight is over its bound");
        }
        if self.setup.kind == Kind::LRU && !self.holds_expired() {
            let mut order = Vec::from_iter(cache.iter_by_recency().map(|e| e.key().read()));
            order.reverse();
            assert_eq!(order, self.recency, "the order of use");
        }
    }
}
