//! Deciding whether a history keeps the promises.
//!
//! A call's steps must each fit an instant of the call. These things are allowed for, and only
//! while calls overlap:
//!
//! - A write in flight counts against the capacity. A removal in flight does not.
//! - If writes in flight hold all of a cache's room, an add stores nothing.
//! - A load may be overtaken, and then stores nothing.
//! - An exit callback may be run by a later thread than the one that ended the entry.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use tierhash::{Cause, Verdict};

use super::call::{Call, Op};
use super::journal::{Departure, Exit, History, Instant, Record};
use super::model::{Found, Step};
use super::search::{self, Finding};
use super::setup::{Callbacks, Setup, Spread};

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Record {
    /// Whether, while in flight, it may hold a permit or have yet to record an earlier deadline.
    fn is_write(&self, setup: &Setup) -> bool {
        let resets = setup.reset_ttl.is_some();
        match self.call {
            Call::On(_, Op::Peek | Op::ContainsKey | Op::Remove | Op::RemoveIf | Op::Update) => {
                false
            }
            Call::On(_, Op::Get | Op::GetMany | Op::GetAnd(Verdict::Refresh)) => resets,
            Call::On(_, Op::GetAnd(verdict)) => matches!(verdict, Verdict::SetTtl(_)),
            call => matches!(call, Call::On(..)),
        }
    }
}

impl History {
    /// Panics unless the history of a container that has been dropped is shown to keep the promises.
    #[allow(
        dead_code,
        reason = "for repeatable schedules, where all must be decided"
    )]
    pub fn verify(&self, setup: &Setup) {
        assert!(self.try_verify(setup), "too large to decide:\n{self}");
    }

    /// Panics if the history breaks a promise. Returns whether the search came to a decision.
    #[must_use = "an undecided history is no pass"]
    pub fn try_verify(&self, setup: &Setup) -> bool {
        let finding = self.linearize(setup);
        assert!(finding != Finding::Illegal, "not linearizable:\n{self}");
        self.verify_callbacks(setup);
        finding == Finding::Legal
    }

    pub fn linearize(&self, setup: &Setup) -> Finding {
        search::linearize(setup, self.steps(setup))
    }

    /// Each stored value was announced, and after that left, once.
    pub fn verify_callbacks(&self, setup: &Setup) {
        let mut left = HashSet::new();
        for exit in &self.exits {
            assert!(left.insert(exit.value), "a second exit: {exit:?}\n{self}");
            let announced = self.announcements.get(&exit.value);
            let in_order = setup.callbacks != Callbacks::ExitsAndAdds
                || announced.is_some_and(|&at| at < exit.at);
            assert!(in_order, "an exit before on_add: {exit:?}\n{self}");
        }
        let silent = self.announcements.keys().find(|id| !left.contains(id));
        assert_eq!(silent, None, "a value without an exit\n{self}");
    }

    fn during(&self, span: Range<Instant>) -> impl Iterator<Item = &Record> {
        let overlapping = move |record: &&Record| overlap(&record.span, &span);
        self.records.iter().filter(overlapping)
    }

    /// When the earliest call that was in flight at `at` began.
    fn flight_start(&self, at: Instant) -> Option<Instant> {
        self.during(at..at + 1).map(|call| call.span.start).min()
    }

    fn is_alone(&self, record: &Record) -> bool {
        self.during(record.span.clone()).count() == 1
    }

    /// The lowest capacity that a cache can have had by `at`.
    fn least_capacity(&self, setup: &Setup, at: Instant) -> usize {
        let limits = self.records.iter().filter_map(|record| match record.call {
            Call::SetCapacity(limit) if record.span.start < at => Some(limit),
            _ => None,
        });
        limits.fold(setup.capacity, usize::min)
    }

    /// The lowest bound on weight that has been asked for by `at`.
    fn lowered_weight(&self, at: Instant) -> Option<u64> {
        let bounds = self.records.iter().filter_map(|record| match record.call {
            Call::SetMaxWeight(bound) if record.span.start < at => Some(bound),
            _ => None,
        });
        bounds.min()
    }

    fn may_be_crowded_out(&self, setup: &Setup, record: &Record) -> bool {
        let capacity = self.least_capacity(setup, record.span.end);
        // One call can hold all the weight, or all the permits that it means to withhold.
        let in_bulk = setup.max_weight.is_some() || capacity < setup.capacity;
        let writes = self
            .during(record.span.clone())
            .filter(|call| call.is_write(setup));
        let rivals = BTreeSet::from_iter(writes.map(|call| call.thread)).len() - 1;
        setup.kind.is_cache() && (rivals >= capacity || (in_bulk && !self.is_alone(record)))
    }

    fn is_fleeting(&self, record: &Record) -> bool {
        self.exits.iter().any(|exit| {
            exit.value == record.value && exit.is_eviction() && exit.at < record.span.end
        })
    }

    /// The steps of the calls, and the evictions and expirations that the callbacks reported.
    pub fn steps(&self, setup: &Setup) -> Vec<(Range<Instant>, Step)> {
        let mut steps = Vec::from_iter(self.exits.iter().flat_map(|&exit| self.exit(setup, exit)));
        for record in &self.records {
            let own = record.steps.iter().cloned();
            steps.extend(own.map(|(span, step)| (span, self.in_context(setup, record, step))));
        }
        // Only the writes that can matter, to keep the search small.
        let matters = |record: &&Record| {
            let counts = |step: &Step| matches!(step, Step::Refused(..) | Step::Crowded(_));
            let meets = |(span, step): &_| counts(step) && overlap(span, &record.span);
            record.is_write(setup) && steps.iter().any(meets)
        };
        let bounds = |Record { span, value, .. }: &Record| {
            let begins = (span.start - 2..span.start - 1, Step::WriteBegins(*value));
            (
                begins,
                (span.end + 1..span.end + 2, Step::WriteEnds(*value)),
            )
        };
        let (begins, ends): (Vec<_>, Vec<_>) =
            self.records.iter().filter(matters).map(bounds).unzip();
        [begins, steps, ends].concat()
    }

    fn in_context(&self, setup: &Setup, record: &Record, mut step: Step) -> Step {
        match &mut step {
            // A write is not its own rival.
            Step::Refused(_, fullness) => *fullness += 1,
            Step::Access(access) => {
                access.optional = match (record.call, access.found) {
                    (Call::On(_, Op::GetOrLoad), _) => {
                        !self.is_alone(record) || self.may_be_crowded_out(setup, record)
                    }
                    (_, Found::NotAdded) | (Call::On(_, Op::GetOrInsertWith), Found::Absent) => {
                        self.may_be_crowded_out(setup, record)
                    }
                    // Nothing fits a cache whose capacity is zero.
                    _ => {
                        setup.kind.is_cache()
                            && access.if_absent.is_some()
                            && self.least_capacity(setup, record.span.end) == 0
                    }
                };
                access.fleeting = self.is_fleeting(record);
                access.lowered_weight = self.lowered_weight(record.span.end);
            }
            _ => {}
        }
        step
    }

    fn exit(&self, setup: &Setup, exit: Exit) -> Vec<(Range<Instant>, Step)> {
        // The container's drop is no call.
        let Some(start) = self.flight_start(exit.at) else {
            return Vec::new();
        };
        let span = start..exit.at;
        match exit.departure {
            Departure::Expired => vec![(span, Step::Expired(exit.key, exit.value))],
            _ if exit.is_eviction() => {
                let eviction = (span, Step::Evicted(exit.key, exit.value));
                Vec::from_iter(self.cause(setup, start, exit).into_iter().chain([eviction]))
            }
            Departure::Deleted(_) => Vec::new(),
        }
    }

    /// The cache must have been full at some instant of the call that evicted.
    fn cause(&self, setup: &Setup, start: Instant, exit: Exit) -> Option<(Range<Instant>, Step)> {
        // Weight in flight is not modelled. The property tests judge evictions for weight.
        if setup.max_weight.is_some() {
            return None;
        }
        let span = self.flight_start(start)?..exit.at;
        let room = match self.least_capacity(setup, exit.at) {
            capacity if setup.spread == Spread::Constant => capacity.min(Setup::PLACES),
            capacity => capacity,
        };
        // A write that evicts is not its own rival.
        let by_write = self
            .during(span.clone())
            .all(|record| !matches!(record.call, Call::EvictIfFull | Call::SetCapacity(_)));
        Some((span, Step::Crowded(room + usize::from(by_write))))
    }
}

impl Exit {
    pub fn is_eviction(&self) -> bool {
        self.departure == Departure::Deleted(Cause::Evicted)
    }
}

impl std::fmt::Display for History {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for record in &self.records {
            let (thread, span, value) = (record.thread, &record.span, record.value);
            writeln!(
                f,
                "thread {thread} {span:?} {:?} value {value}",
                record.call
            )?;
            for (span, step) in &record.steps {
                writeln!(f, "    {span:?} {step:?}")?;
            }
        }
        self.exits.iter().try_for_each(|e| writeln!(f, "{e:?}"))
    }
}
