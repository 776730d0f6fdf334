//! Linearizability under seeded schedules that switch threads between any two atomic steps.

use std::sync::Arc;

use shuttle::scheduler::{PctScheduler, RandomScheduler};

use crate::history::call::Subject;
use crate::history::script::Script;
use crate::history::setup::Kind;
use crate::runtime::{Case, Reshapes, bursts, effort, explore, in_parallel, stepping, switch};

fn run(seed: usize, kind: Kind, reshapes: &Reshapes, hook: impl Fn(usize) + 'static) {
    let script = Arc::new(Script::new(seed as u64, kind, 2 + seed % 3, 4));
    let _case = Case((seed, script.setup));
    let subject = Subject::new(script.setup);
    subject.run(0, &script.opening);
    let (before, subject, shared) = (subject.outline(), Arc::new(subject), Arc::clone(&script));
    stepping(hook, || {
        in_parallel(&subject, script.threads.len(), move |subject, number| {
            subject.run(number, &shared.threads[number]);
        });
    });
    let mut subject = Arc::into_inner(subject).unwrap();
    reshapes.note(before, subject.outline());
    subject.audit();
    subject.run(0, &script.closing);
    subject.audit_reclaimed();
    subject.finish().verify(&script.setup);
}

fn check(kind: Kind) {
    let (runs, reshapes) = (effort(1_400), Arc::new(Reshapes::default()));
    let random = RandomScheduler::new_from_seed(1, runs);
    let seen = Arc::clone(&reshapes);
    explore(random, move |seed| run(seed, kind, &seen, bursts(seed)));
    // Priorities give what chance rarely does: a thread that stalls while the others go far.
    let priorities = PctScheduler::new_from_seed(1, 8, runs / 2);
    let seen = Arc::clone(&reshapes);
    explore(priorities, move |n| {
        run(runs + n, kind, &seen, |_| switch())
    });
    if cfg!(feature = "tiny") {
        reshapes.assert_each(20);
    }
}

#[test]
fn map() {
    check(Kind::Map);
}

#[test]
fn table() {
    check(Kind::Table);
}

#[test]
fn lru_cache() {
    check(Kind::LRU);
}

#[test]
fn adaptive_cache() {
    check(Kind::ADAPTIVE);
}
