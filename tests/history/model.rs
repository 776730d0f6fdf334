//! The sequential model: a plain map, a clock, and the steps that a call may take on them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use tierhash::Ttl;

use super::setup::{Kind, Setup, Ticks};
use super::tracked::{Id, Name, weight_of};

pub const NEVER: Ticks = Ticks::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Entry {
    pub value: Id,
    pub deadline: Ticks,
    /// The latest that the deadline may become.
    ceiling: Ticks,
    /// It has no TTL, so it lives to the ceiling and is not reset.
    endless: bool,
    /// The value took new room, and did not replace another.
    added: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct World {
    pub now: Ticks,
    /// The values of the writes in flight.
    writers: BTreeSet<Id>,
    /// An expired entry stays until it is reported or overwritten.
    pub entries: BTreeMap<Name, Entry>,
}

/// Something that happens at one instant.
#[derive(Clone, Debug)]
pub enum Step {
    Advance(Ticks),
    WriteBegins(Id),
    WriteEnds(Id),
    Access(Access),
    /// A table refused this absent key.
    Refused(Name, Fullness),
    /// A cache had cause to evict.
    Crowded(Fullness),
    Evicted(Name, Id),
    Expired(Name, Id),
}

/// Live entries and writes in flight. In a step, the fewest that justify it.
pub type Fullness = usize;

/// A look at one key, and the change that follows from it.
#[derive(Clone, Debug)]
pub struct Access {
    pub key: Name,
    pub found: Found,
    pub if_present: Change,
    pub if_absent: Option<(Id, Ttl)>,
    /// The clock during the call. A new deadline counts from any of these readings.
    pub readings: RangeInclusive<Ticks>,
    /// The change may or may not be made.
    pub optional: bool,
    /// The entry was evicted before the call returned, so it may never have had room.
    pub fleeting: bool,
    /// A lower bound on weight that the call may have met, in place of the setup's.
    pub lowered_weight: Option<u64>,
}

/// What a call reported about its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Untold,
    Absent,
    Present,
    Value(Id),
    /// Untold, but the change applies to this value alone, as a verdict does.
    Judged(Id),
    /// `add` said `false`: the key was present, or a cache had no room to be had.
    NotAdded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Nothing,
    Refresh,
    SetTtl(Ttl),
    Remove,
    Overwrite(Id, Ttl),
    /// Replace the value and keep the deadline.
    Amend(Id),
}

impl World {
    pub fn live(&self) -> impl Iterator<Item = (Name, Entry)> {
        let entries = self.entries.iter().map(|(&key, &entry)| (key, entry));
        entries.filter(|(_, entry)| self.now < entry.deadline)
    }

    pub fn get(&self, key: Name) -> Option<Entry> {
        let entry = self.entries.get(&key).copied();
        entry.filter(|entry| self.now < entry.deadline)
    }

    /// An add in flight counts once, whether or not its entry has appeared.
    fn fullness(&self) -> Fullness {
        let in_flight = |entry: &Entry| entry.added && self.writers.contains(&entry.value);
        self.live().filter(|(_, entry)| !in_flight(entry)).count() + self.writers.len()
    }

    pub fn fits(setup: &Setup, value: Id) -> bool {
        let light = |bound| weight_of(value) <= bound;
        let closed = setup.kind.is_cache() && setup.capacity == 0;
        !closed && setup.max_weight.is_none_or(light)
    }

    /// Every world that can follow from `step`: none if it is not allowed here.
    pub fn after(&self, setup: &Setup, step: &Step) -> Vec<Self> {
        let holds = |key, value| self.entries.get(&key).is_some_and(|e| e.value == value);

        let mut next = self.clone();
        let allowed = match *step {
            Step::Access(ref access) => {
                let may_vanish = setup.is_lossy() && next.entries.remove(&access.key).is_some();
                let lowered = access.lowered_weight.map(|bound| Setup {
                    max_weight: Some(bound),
                    ..*setup
                });
                let mut worlds = Vec::new();
                for setup in std::iter::once(setup).chain(&lowered) {
                    worlds.extend(self.access(setup, access));
                    if may_vanish {
                        worlds.extend(next.access(setup, access));
                    }
                }
                return worlds;
            }
            Step::Advance(ticks) => {
                next.now += ticks;
                true
            }
            Step::WriteBegins(value) => next.writers.insert(value),
            Step::WriteEnds(value) => next.writers.remove(&value),
            Step::Refused(key, fullness) => self.get(key).is_none() && self.fullness() >= fullness,
            Step::Crowded(fullness) => self.fullness() >= fullness,
            Step::Evicted(key, value) => {
                next.entries.remove(&key);
                holds(key, value)
            }
            Step::Expired(key, value) => {
                next.entries.remove(&key);
                holds(key, value) && self.get(key).is_none()
            }
        };
        Vec::from_iter(allowed.then_some(next))
    }

    fn access(&self, setup: &Setup, access: &Access) -> Vec<Self> {
        let present = self.get(access.key);
        let holds = |value| present.is_some_and(|entry| entry.value == value);
        let new = access.if_absent.filter(|&(new, _)| Self::fits(setup, new));
        let new = new.filter(|_| !(access.found == Found::NotAdded && access.optional));
        let truthful = match access.found {
            Found::Judged(value) if !holds(value) => return vec![self.clone()],
            Found::Untold | Found::Judged(_) => true,
            Found::Absent => present.is_none(),
            Found::Present => present.is_some(),
            Found::Value(value) => holds(value),
            Found::NotAdded => present.is_some() || new.is_none(),
        };
        if !truthful {
            return Vec::new();
        }
        let has_room = |ttl| match setup.kind {
            Kind::Map => true,
            // A write that is expired from the start passes through a full cache.
            Kind::Cache(_)
                if access.fleeting || setup.is_lossy() || lifetime(setup, ttl) == Some(0) =>
            {
                true
            }
            _ => self.live().count() < setup.capacity,
        };
        let outcomes = match (present, new) {
            (Some(entry), _) => self.changed(setup, access, entry),
            (None, Some((value, ttl))) if has_room(ttl) => access.written(setup, value, ttl, true),
            (None, Some(_)) => Vec::new(),
            (None, None) => return vec![self.clone()],
        };
        let with = |outcome: Option<Entry>| {
            let mut next = self.clone();
            match outcome {
                Some(entry) => next.entries.insert(access.key, entry),
                None => next.entries.remove(&access.key),
            };
            next
        };
        let unchanged = access.optional.then(|| self.clone());
        outcomes.into_iter().map(with).chain(unchanged).collect()
    }

    /// What a live entry may become.
    fn changed(&self, setup: &Setup, access: &Access, entry: Entry) -> Vec<Option<Entry>> {
        let rescheduled = |lifetime: Option<Ticks>| {
            let entry = Entry {
                endless: lifetime.is_none(),
                ..entry
            };
            let deadlines = access.deadlines(lifetime).map(|at| at.min(entry.ceiling));
            Vec::from_iter(deadlines.map(|deadline| Some(Entry { deadline, ..entry })))
        };
        match access.if_present {
            Change::Refresh if setup.reset_ttl.is_some() && !entry.endless => {
                rescheduled(setup.reset_ttl)
            }
            Change::Nothing | Change::Refresh => vec![Some(entry)],
            Change::SetTtl(ttl) => rescheduled(lifetime(setup, ttl)),
            Change::Overwrite(value, ttl) if Self::fits(setup, value) => {
                access.written(setup, value, ttl, false)
            }
            Change::Amend(value) if Self::fits(setup, value) => {
                vec![Some(Entry {
                    value,
                    added: false,
                    ..entry
                })]
            }
            Change::Remove | Change::Overwrite(..) | Change::Amend(_) => vec![None],
        }
    }
}

fn lifetime(setup: &Setup, ttl: Ttl) -> Option<Ticks> {
    match ttl {
        Ttl::After(lifetime) => Some(lifetime.as_secs()),
        Ttl::Never => None,
        _ => setup.default_ttl,
    }
}

impl Access {
    pub fn new(key: Name, found: Found, if_present: Change) -> Self {
        Self {
            key,
            found,
            if_present,
            if_absent: None,
            readings: 0..=0,
            optional: false,
            fleeting: false,
            lowered_weight: None,
        }
    }

    fn deadlines(&self, lifetime: Option<Ticks>) -> RangeInclusive<Ticks> {
        match lifetime {
            None => NEVER..=NEVER,
            Some(0) => 0..=0,
            Some(ticks) => self.readings.start() + ticks..=self.readings.end() + ticks,
        }
    }

    /// What an entry with a life of its own may be.
    fn written(&self, setup: &Setup, value: Id, ttl: Ttl, added: bool) -> Vec<Option<Entry>> {
        let under = |ceiling: Ticks| {
            self.deadlines(lifetime(setup, ttl)).map(move |deadline| {
                Some(Entry {
                    value,
                    deadline: deadline.min(ceiling),
                    ceiling,
                    endless: lifetime(setup, ttl).is_none(),
                    added,
                })
            })
        };
        self.deadlines(setup.max_lifetime).flat_map(under).collect()
    }
}
