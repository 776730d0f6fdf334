//! A race of operations, checked against the specification.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::explore::{explore, race_after, spawn};
use crate::ledger::{self, Sight};
use crate::op::{Op, Outcome};
use crate::setup::Setup;
use crate::spec::Spec;
use crate::subject::Subject;

#[derive(Clone, Debug)]
#[must_use = "a model does nothing until it is checked"]
pub struct Model {
    setup: Setup,
    given: Vec<Op>,
    departed: Vec<Op>,
    threads: Vec<Vec<Op>>,
    sights: BTreeSet<Sight>,
    symmetric: bool,
}

impl Model {
    /// A race on the map that the `given` operations leave.
    pub fn new(setup: Setup, given: &[Op]) -> Self {
        Self {
            setup,
            given: given.to_vec(),
            departed: Vec::new(),
            threads: Vec::new(),
            sights: BTreeSet::new(),
            symmetric: false,
        }
    }

    /// Has one more thread run `ops` and exit just before the race, which finds its record there.
    pub fn departed(mut self, ops: &[Op]) -> Self {
        self.departed = ops.to_vec();
        self
    }

    pub fn thread(mut self, ops: &[Op]) -> Self {
        self.threads.push(ops.to_vec());
        self
    }

    /// Fails the model unless some run meets `sight`.
    pub fn must_see(mut self, sight: Sight) -> Self {
        self.sights.insert(sight);
        self
    }

    /// For threads that differ only in their values: it is enough that one of them starts first.
    pub fn symmetric(mut self) -> Self {
        self.symmetric = true;
        self
    }

    /// Explores every schedule with at most this many preemptions, with each thread starting first.
    pub fn check(self, preemptions: usize) {
        let given = [&self.given[..], &self.departed].concat();
        let spec = Spec::new(self.setup, &given, &self.threads);
        let legal = spec.legal_outcomes();
        let (mut outcomes, mut sights) = (BTreeSet::new(), BTreeSet::new());
        let starters = if self.symmetric {
            1
        } else {
            self.threads.len()
        };
        for first in 0..starters {
            let name = format!("{self:?}, bound {preemptions}, thread {first} first");
            let model = Arc::new(self.clone());
            for (outcome, seen) in explore(&name, preemptions, move || model.run(first)) {
                assert!(legal.contains(&outcome), "illegal {outcome:?}\nin {name}");
                outcomes.insert(outcome);
                sights.extend(seen);
            }
        }
        for choices in spec.serial_outcomes() {
            let reached = !choices.is_disjoint(&outcomes);
            assert!(reached, "no run gave any of {choices:?}\nin {self:?}");
        }
        let unseen = &self.sights - &sights;
        assert!(unseen.is_empty(), "no run met {unseen:?}\nin {self:?}");
    }

    fn run(self: &Arc<Self>, first: usize) -> (Outcome, BTreeSet<Sight>) {
        let subject = Subject::new(self.setup);
        for &op in &self.given {
            subject.apply(op);
        }
        let depart = || {
            if !self.departed.is_empty() {
                let (subject, ops) = (Arc::clone(&subject), self.departed.clone());
                let life =
                    move || (ops.iter().chain([&Op::Leave])).for_each(|&op| _ = subject.apply(op));
                spawn(life).join().unwrap();
            }
        };
        let model = Arc::clone(self);
        let replies = race_after(
            &subject,
            self.threads.len(),
            first,
            depart,
            move |subject, role| {
                Vec::from_iter(
                    model.threads[role]
                        .iter()
                        .map(|&op| subject.apply_in_race(op)),
                )
            },
        );
        let outcome = Outcome {
            replies,
            entries: subject.settle(),
            exits: ledger::exits(),
        };
        let sights = ledger::sights();
        subject.check_future(&outcome.entries);
        (outcome, sights)
    }
}
