//! Making a call, and restating its result as the steps that the model must allow.

use std::cell::{Cell, RefCell};
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::Duration;

use tierhash::{Computed, Full, FullReason, Ref, Ttl, Verdict};

use super::journal::{History, Instant, Journal, Record};
use super::model::{Access, Change, Found, Step};
use super::setup::{Container, Setup, Ticks, either};
use super::tracked::{Id, Key, Name, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    On(Name, Op),
    Advance(Ticks),
    Iterate,
    /// `retain`, keeping nothing.
    Clear,
    Purge,
    Reclaim,
    Reserve(usize),
    ShrinkToFit,
    /// These are only for a cache.
    EvictIfFull,
    SetCapacity(usize),
    /// Only under a weigher, and to no more than the bound that it was built with.
    SetMaxWeight(u64),
}

/// What `compute` is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Keep,
    Amend,
    Put(Ttl),
    Remove,
}

/// A single-key operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Add(Ttl),
    AddOr(Ttl, Verdict),
    Insert(Ttl),
    Swap,
    Upsert,
    /// If the key is absent, and if it is present.
    Compute(Decision, Decision),
    GetOrInsertWith,
    /// Does nothing but to a cache. The model allows for one loading thread.
    GetOrLoad,
    Update,
    SetTtl(Ttl),
    Get,
    GetMany,
    GetAnd(Verdict),
    Peek,
    ContainsKey,
    Remove,
    /// Removes odd values.
    RemoveIf,
}

/// A container and its journal.
pub struct Subject {
    pub setup: Setup,
    pub container: Container,
    pub journal: Arc<Journal>,
}

impl Subject {
    pub fn new(setup: Setup) -> Self {
        let journal = Arc::default();
        Self {
            setup,
            container: setup.build(&journal),
            journal,
        }
    }

    pub fn run(&self, thread: usize, calls: &[Call]) {
        for &call in calls {
            let (journal, start) = (&*self.journal, self.journal.instant());
            let caller = Caller {
                subject: self,
                value: journal.new_value(),
                since: Cell::new(start),
                steps: RefCell::default(),
            };
            let first_reading = journal.ticks();
            caller.call(call);
            let (readings, end) = (first_reading..=journal.ticks(), journal.instant());
            let mut steps = caller.steps.into_inner();
            for (span, step) in &mut steps {
                span.end = span.end.min(end);
                if let Step::Access(access) = step {
                    access.readings = readings.clone();
                }
            }
            journal.finished(Record {
                thread,
                call,
                span: start..end,
                value: caller.value,
                steps,
            });
        }
    }

    /// Drops the container, and sees that every key and value has gone with it.
    pub fn finish(self) -> History {
        drop(self.container);
        assert_eq!(self.journal.census.alive(), 0, "keys and values leaked");
        self.journal.take()
    }
}

/// A write's result in one form for every container.
trait Written<T> {
    fn written(self) -> Result<T, FullReason>;
}

impl<T> Written<T> for Result<T, Full<Key, Value>> {
    fn written(self) -> Result<T, FullReason> {
        self.map_err(|full| full.reason())
    }
}

macro_rules! infallible {
    ($($output:ty),*) => {$(
        impl<'a> Written<$output> for $output {
            fn written(self) -> Result<$output, FullReason> {
                Ok(self)
            }
        }
    )*};
}
infallible!(
    (),
    bool,
    Ref<'a, Key, Value>,
    Option<Ref<'a, Key, Value>>,
    Computed<'a, Key, Value>
);

fn found(entry: Option<impl Deref<Target = Value>>) -> Found {
    entry.map_or(Found::Absent, |entry| Found::Value(entry.read()))
}

fn presence(present: bool) -> Found {
    if present {
        Found::Present
    } else {
        Found::Absent
    }
}

/// One call in progress.
struct Caller<'a> {
    subject: &'a Subject,
    value: Id,
    /// When the latest step can first have taken effect.
    since: Cell<Instant>,
    steps: RefCell<Vec<(Range<Instant>, Step)>>,
}

impl Caller<'_> {
    /// A step that takes effect before the call returns.
    fn step(&self, step: Step) {
        let span = self.since.get()..Instant::MAX;
        self.steps.borrow_mut().push((span, step));
    }

    /// From inside a closure: a look at `key` that has taken effect by now, before any later step.
    fn saw(&self, key: Name, found: Found) {
        let now = self.subject.journal.instant();
        let step = Step::Access(Access::new(key, found, Change::Nothing));
        let span = self.since.replace(now)..now;
        self.steps.borrow_mut().push((span, step));
    }

    /// A verdict is a second step, on the entry that the first one found.
    fn judge(&self, key: &Key, value: &Value, verdict: Verdict) -> Verdict {
        let (key, value) = (key.read(), value.read());
        self.saw(key, Found::Value(value));
        let change = match verdict {
            Verdict::Refresh => Change::Refresh,
            Verdict::SetTtl(ttl) => Change::SetTtl(ttl),
            Verdict::Remove => Change::Remove,
            _ => Change::Nothing,
        };
        self.step(Step::Access(Access::new(key, Found::Judged(value), change)));
        verdict
    }

    fn call(&self, call: Call) {
        let Subject {
            container, journal, ..
        } = self.subject;
        match (call, container) {
            (Call::On(key, op), _) => match self.operate(key, op) {
                Ok(access) => access.into_iter().for_each(|a| self.step(Step::Access(a))),
                Err(FullReason::AtCapacity) => {
                    self.step(Step::Refused(key, self.subject.setup.capacity));
                }
                Err(reason) => {
                    assert_eq!(reason, FullReason::Collisions);
                    self.step(Step::Refused(key, Setup::PLACES));
                }
            },
            (Call::Advance(ticks), _) => {
                journal.clock.advance(Duration::from_secs(ticks));
                self.step(Step::Advance(ticks));
            }
            (Call::Iterate, _) => either!(container, map => for entry in map.iter() {
                self.saw(entry.key().read(), found(Some(entry)));
            }),
            (Call::Clear, _) => either!(container, map => map.retain(|key, value| {
                self.judge(key, value, Verdict::Remove);
                false
            })),
            (Call::Purge, _) => either!(container, map => _ = map.purge_expired()),
            (Call::Reclaim, _) => either!(container, map => map.reclaim()),
            (Call::Reserve(entries), _) => either!(container, map => map.reserve(entries)),
            (Call::ShrinkToFit, _) => either!(container, map => map.shrink_to_fit()),
            (Call::EvictIfFull, Container::Cache(cache)) => _ = found(cache.evict_if_full()),
            (Call::SetCapacity(capacity), Container::Cache(cache)) => cache.set_capacity(capacity),
            (Call::SetMaxWeight(bound), Container::Cache(cache)) => cache.set_max_weight(bound),
            (Call::EvictIfFull | Call::SetCapacity(_) | Call::SetMaxWeight(_), _) => {}
        }
    }

    /// Gives the operation's one step, unless a closure has recorded them.
    fn operate(&self, name: Name, op: Op) -> Result<Option<Access>, FullReason> {
        let (container, id) = (&self.subject.container, self.value);
        let census = &self.subject.journal.census;
        let (key, value) = (|| census.track(name), || census.track(id));
        let look = |found, change| Access::new(name, found, change);
        let write = |found, change, ttl| Access {
            if_absent: Some((id, ttl)),
            ..look(found, change)
        };
        let added = |added| {
            if added {
                Found::Absent
            } else {
                Found::NotAdded
            }
        };
        // A closure may run again, and its last run is the one that counts.
        let seen = Cell::new(Found::Absent);
        let amend = |old: Option<&Value>| {
            seen.set(found(old));
            value()
        };
        let judged = || !self.steps.borrow().is_empty();

        Ok(Some(either!(container, map => match op {
            Op::Add(ttl) => {
                let stored = map.add_with_ttl(key(), value(), ttl).written()?;
                write(added(stored), Change::Refresh, ttl)
            }
            Op::AddOr(ttl, verdict) => {
                let judge = |key: &Key, value: &Value| self.judge(key, value, verdict);
                let stored = map.add_or(key(), value(), ttl, judge).written()?;
                if judged() && !stored {
                    return Ok(None);
                }
                write(added(stored), Change::Nothing, ttl)
            }
            Op::Insert(ttl) => {
                map.insert_with_ttl(key(), value(), ttl).written()?;
                write(Found::Untold, Change::Overwrite(id, ttl), ttl)
            }
            Op::Swap => {
                let old = map.swap(key(), value()).written()?;
                write(found(old), Change::Overwrite(id, Ttl::Default), Ttl::Default)
            }
            Op::Upsert => {
                assert_eq!(map.upsert(key(), amend).written()?.read(), id);
                write(seen.get(), Change::Amend(id), Ttl::Default)
            }
            Op::Compute(if_absent, if_present) => {
                let decision = || if seen.get() == Found::Absent { if_absent } else { if_present };
                let computed = map.compute(key(), |old| {
                    seen.set(found(old));
                    match decision() {
                        Decision::Keep => tierhash::Change::Keep,
                        Decision::Amend => tierhash::Change::Amend(value()),
                        Decision::Put(ttl) => tierhash::Change::Put(value(), ttl),
                        Decision::Remove => tierhash::Change::Remove,
                    }
                }).written()?;
                let (before, new) = (seen.get(), Found::Value(id));
                let (after, access) = match decision() {
                    Decision::Keep => (before, look(before, Change::Nothing)),
                    Decision::Amend => (new, write(before, Change::Amend(id), Ttl::Default)),
                    Decision::Put(ttl) => (new, write(before, Change::Overwrite(id, ttl), ttl)),
                    Decision::Remove => (Found::Absent, look(before, Change::Remove)),
                };
                assert_eq!([computed.before(), computed.after()].map(found), [before, after]);
                access
            }
            Op::GetOrInsertWith => match map.get_or_insert_with(key(), value).written()?.read() {
                own if own == id => write(Found::Absent, Change::Nothing, Ttl::Default),
                other => look(Found::Value(other), Change::Refresh),
            },
            Op::GetOrLoad => return Ok(self.load(name)),
            Op::Update => match found(map.update(&name, |old| amend(Some(old)))) {
                Found::Absent => look(Found::Absent, Change::Nothing),
                new => {
                    assert_eq!(new, Found::Value(id));
                    look(seen.get(), Change::Amend(id))
                }
            },
            Op::SetTtl(ttl) => look(presence(map.set_ttl(&name, ttl)), Change::SetTtl(ttl)),
            Op::Get => look(found(map.get(&name)), Change::Refresh),
            Op::GetMany => {
                map.get_many([&name], |_, value| seen.set(found(value)));
                look(seen.get(), Change::Refresh)
            }
            Op::GetAnd(verdict) => {
                let present = map.get_and(&name, |key, value| self.judge(key, value, verdict));
                assert_eq!(present, judged());
                if present {
                    return Ok(None);
                }
                look(Found::Absent, Change::Nothing)
            }
            Op::Peek => look(found(map.pin().peek(&name)), Change::Nothing),
            Op::ContainsKey => look(presence(map.contains_key(&name)), Change::Nothing),
            Op::Remove => look(found(map.remove(&name)), Change::Remove),
            Op::RemoveIf => {
                let removed = map.remove_if(&name, |_, value| {
                    seen.set(found(Some(value)));
                    value.read() % 2 == 1
                });
                match (found(removed), seen.get()) {
                    (Found::Absent, Found::Value(kept)) if kept % 2 == 0 => {
                        look(seen.get(), Change::Nothing)
                    }
                    (removed, condemned) => {
                        assert!(removed == Found::Absent || removed == condemned);
                        look(removed, Change::Remove)
                    }
                }
            }
        })))
    }

    /// A load is a miss and then an add.
    fn load(&self, name: Name) -> Option<Access> {
        let Container::Cache(cache) = &self.subject.container else {
            return None;
        };
        let census = &self.subject.journal.census;
        let Ok(value) = cache.get_or_load(census.track(name), || {
            self.saw(name, Found::Absent);
            Ok::<_, std::convert::Infallible>(census.track(self.value))
        });
        Some(match value.read() {
            own if own == self.value => Access {
                if_absent: Some((own, Ttl::Default)),
                ..Access::new(name, Found::Untold, Change::Nothing)
            },
            other => Access::new(name, Found::Value(other), Change::Refresh),
        })
    }
}
