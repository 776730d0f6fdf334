//! Linearizability under seeded schedules that switch threads between any two atomic steps.

use std::sync::Arc;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use tierhash::Eviction;

use crate::history::call::Subject;
use crate::history::script::Script;
use crate::runtime::{Case, bursts, effort, explore, in_parallel, stepping, switch};

fn run(seed: usize, eviction: Option<Eviction>, hook: impl Fn(usize) + 'static) {
    let script = Arc::new(Script::new(seed as u64, eviction, 2 + seed % 3, 4));
    let _case = Case((seed, script.setup));
    let subject = Arc::new(Subject::new(script.setup));
    subject.run(0, &script.opening);
    let shared = Arc::clone(&script);
    stepping(hook, || {
        in_parallel(&subject, script.threads.len(), move |subject, number| {
            subject.run(number, &shared.threads[number]);
        });
    });
    let mut subject = Arc::into_inner(subject).unwrap();
    subject.audit();
    subject.run(0, &script.closing);
    subject.audit_reclaimed();
    subject.finish().verify(&script.setup);
}

fn check(eviction: Option<Eviction>) {
    let runs = effort(2_000);
    let random = RandomScheduler::new_from_seed(1, runs);
    explore(random, move |seed| run(seed, eviction, bursts(seed)));
    // Priorities give what chance rarely does: a thread that stalls while the others go far.
    let priorities = PctScheduler::new_from_seed(1, 8, runs / 2);
    explore(priorities, move |n| run(runs + n, eviction, |_| switch()));
}

#[test]
fn table() {
    check(None);
}

#[test]
fn lru_cache() {
    check(Some(Eviction::Lru));
}

#[test]
fn adaptive_cache() {
    check(Some(Eviction::Adaptive));
}
