//! A table or cache as a plain list, on which each operation is one step.

use crate::op::{Entry, Exit, Life, Op, Reply, append, last_digit};
use crate::setup::{Callbacks, Setup};

/// An amount of a map's two bounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Room {
    pub(super) entries: usize,
    pub(super) weight: u32,
}

impl std::ops::Add for Room {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            weight: self.weight + other.weight,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Map {
    /// The least recently used first.
    pub(super) entries: Vec<Entry>,
    pub(super) exits: Vec<(char, u32, Exit)>,
    bounds: Room,
    refreshes: bool,
    reports_exits: bool,
}

impl Map {
    pub(super) fn new(setup: Setup) -> Self {
        Self {
            entries: Vec::new(),
            exits: Vec::new(),
            bounds: Room {
                entries: setup.capacity,
                weight: setup.max_weight.unwrap_or(u32::MAX),
            },
            refreshes: setup.refreshes,
            reports_exits: setup.callbacks != Callbacks::None,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.bounds.entries
    }

    pub(super) fn used(&self) -> Room {
        Room {
            entries: self.entries.len(),
            weight: self.entries.iter().map(|it| last_digit(it.value)).sum(),
        }
    }

    /// Whether the bounds hold with `extra` in use too.
    pub(super) fn fits(&self, extra: Room) -> bool {
        self.could_hold(self.used() + extra)
    }

    pub(super) fn could_hold(&self, room: Room) -> bool {
        room.entries <= self.bounds.entries && room.weight <= self.bounds.weight
    }

    /// The room that `op` would take.
    pub(super) fn need(&self, op: Op) -> Room {
        let mut after = self.clone();
        after.apply(op);
        let (before, after) = (self.used(), after.used());
        Room {
            entries: after.entries.saturating_sub(before.entries),
            weight: after.weight.saturating_sub(before.weight),
        }
    }

    pub(super) fn end(&mut self, position: usize, exit: Exit) -> u32 {
        let entry = self.entries.remove(position);
        if self.reports_exits {
            self.exits.push((entry.key, entry.value, exit));
            self.exits.sort_unstable();
        }
        entry.value
    }

    /// Applies `op` whether or not there is room. Refusal and eviction are left to the caller.
    pub(super) fn apply(&mut self, op: Op) -> Reply {
        match op {
            Op::Add(key, value, life) => {
                Reply::Did(self.touch(key).is_none() && self.put(key, value, life))
            }
            Op::Insert(key, value, life) => {
                self.put(key, value, life);
                Reply::Done
            }
            Op::Swap(key, value) => {
                let old = self.value(key);
                self.put(key, value, Life::Endless);
                old.into()
            }
            Op::Update(key, _) if self.value(key).is_none() => Reply::Absent,
            Op::Update(key, digit) | Op::Upsert(key, digit) => {
                let value = append(self.value(key), digit);
                let life = self.position(key).map(|at| self.entries[at].life);
                self.put(key, value, life.unwrap_or(Life::Endless));
                Reply::Found(value)
            }
            Op::Compute(key, _) if self.value(key) == Some(1) => self.apply(Op::Remove(key)),
            Op::Compute(key, digit) => {
                let old = self.value(key);
                self.put(key, append(old, digit), Life::Long);
                old.into()
            }
            Op::RemoveIf(key, value) if self.value(key) != Some(value) => Reply::Absent,
            Op::Remove(key) | Op::RemoveIf(key, _) => {
                let position = self.position(key);
                position.map(|at| self.end(at, Exit::Removed)).into()
            }
            Op::Get(key) => self.touch(key).into(),
            Op::Peek(key) | Op::Count(key) | Op::Scan(key) => self.value(key).into(),
            Op::Walk | Op::WalkByRecency => Reply::Found(self.entries.len() as u32),
            Op::SetLife(key, life) => {
                let position = self.position(key);
                Reply::Did(position.map(|at| self.entries[at].life = life).is_some())
            }
            Op::Tick => {
                while let Some(at) = self.entries.iter().position(|it| it.life == Life::Short) {
                    self.end(at, Exit::Expired);
                }
                Reply::Done
            }
            Op::SetCapacity(capacity) => {
                self.bounds.entries = capacity;
                Reply::Done
            }
            Op::SetMaxWeight(bound) => {
                self.bounds.weight = bound;
                Reply::Done
            }
            Op::AtOnce(&op) => self.apply(op),
            Op::EvictIfFull => Reply::Absent,
            Op::Purge | Op::Reclaim | Op::Leave | Op::Reserve(_) | Op::Shrink => Reply::Done,
        }
    }

    fn position(&self, key: char) -> Option<usize> {
        self.entries.iter().position(|entry| entry.key == key)
    }

    fn value(&self, key: char) -> Option<u32> {
        self.position(key).map(|at| self.entries[at].value)
    }

    fn touch(&mut self, key: char) -> Option<u32> {
        let mut entry = self.entries.remove(self.position(key)?);
        if self.refreshes {
            entry.life = entry.life.max(Life::Long);
        }
        self.entries.push(entry);
        Some(entry.value)
    }

    /// `false` if the entry is more than the whole map may hold.
    fn put(&mut self, key: char, value: u32, life: Life) -> bool {
        if let Some(at) = self.position(key) {
            self.end(at, Exit::Replaced);
        }
        let kept = self.bounds.entries > 0 && last_digit(value) <= self.bounds.weight;
        if kept {
            self.entries.push(Entry { key, value, life });
        }
        kept
    }
}
