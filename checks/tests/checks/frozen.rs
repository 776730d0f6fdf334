//! Lock-freedom: a thread is frozen before each step of each call in turn, while another makes
//! calls on the same key. Those must finish, the history must be linearizable, and the structure
//! must be sound once the frozen thread has resumed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tierhash::{Eviction, Ttl, Verdict};

use crate::history::call::{Call, Op, Subject};
use crate::history::script::{ops, ticks};
use crate::history::setup::{Callbacks, Setup};
use crate::history::tracked::Name;
use crate::runtime::{Case, effort, in_parallel, repeat, stepping};

const KEY: Name = Name(0);
const CAPACITY: usize = 2;

fn add(key: u16, ttl: Ttl) -> Call {
    Call::On(Name(key), Op::Add(ttl))
}

/// The states to start from. Every key collides with every other.
fn openings() -> [Vec<Call>; 5] {
    let (mine, other, third) = (add(0, ticks(2)), add(1, Ttl::Never), add(2, ticks(2)));
    let remove_third = Call::On(Name(2), Op::Remove);
    [
        // Absent, with one permit left, and an earlier slot free.
        vec![third, other, remove_third],
        // Absent and full, without and with an expired entry.
        vec![third, other],
        vec![third, other, Call::Advance(2)],
        // Present and full: with its key in another node, and expired.
        vec![other, mine, Call::On(KEY, Op::Update)],
        vec![mine, other, Call::Advance(2)],
    ]
}

/// One of each call that the container has.
fn calls(setup: &Setup) -> Vec<Call> {
    let keyed = ops(ticks(1), Verdict::Remove).map(|op| Call::On(KEY, op));
    let mut calls = Vec::from(keyed);
    calls.extend([
        Call::On(KEY, Op::GetAnd(Verdict::Refresh)),
        add(3, ticks(1)),
    ]);
    calls.extend([Call::Iterate, Call::Clear, Call::Purge, Call::Reclaim]);
    match setup.eviction {
        Some(_) => calls.extend([Call::EvictIfFull, Call::SetCapacity(1)]),
        None => calls.retain(|&call| call != Call::On(KEY, Op::GetOrLoad)),
    }
    calls
}

/// Runs `meanwhile` just before step `at` of `frozen`, and says how many steps were taken.
fn freeze(setup: Setup, opening: &[Call], frozen: Call, at: usize, meanwhile: Vec<Call>) -> usize {
    let _case = Case((setup, opening, frozen, at, meanwhile.clone()));
    let subject = Arc::new(Subject::new(setup));
    subject.run(0, opening);
    let shared = Arc::downgrade(&subject);
    let hook = move |step| {
        if step == at {
            let (shared, calls) = (shared.upgrade().unwrap(), meanwhile.clone());
            in_parallel(&shared, 1, move |subject, _| subject.run(1, &calls));
        }
    };
    let steps = stepping(hook, || subject.run(0, &[frozen]));
    let mut subject = Arc::into_inner(subject).unwrap();
    subject.audit();
    subject.run(0, &[Call::On(KEY, Op::Peek)]);
    subject.audit_reclaimed();
    subject.finish().verify(&setup);
    steps
}

/// Every call, and a tick of the clock, starting from the `first`.
fn every_call(setup: &Setup, frozen: Call, first: usize) -> Vec<Call> {
    let mut calls = calls(setup);
    calls.push(Call::Advance(2));
    // One load may wait for another.
    calls.retain(|&call| call != frozen || call != Call::On(KEY, Op::GetOrLoad));
    let first = first % calls.len();
    calls.rotate_left(first);
    calls
}

fn check(setup: Setup) {
    let mut points = 0;
    for opening in openings() {
        for frozen in calls(&setup) {
            let steps = Arc::new(AtomicUsize::new(0));
            let (counted, alone) = (Arc::clone(&steps), opening.clone());
            repeat(1, move |_| {
                counted.store(freeze(setup, &alone, frozen, usize::MAX, vec![]), Relaxed);
            });
            let (steps, opening) = (steps.load(Relaxed), opening.clone());
            repeat(effort(steps), move |run| {
                let (at, round) = (run % steps, run / steps);
                let meanwhile = every_call(&setup, frozen, points + at + round);
                freeze(setup, &opening, frozen, at, meanwhile);
            });
            points += steps;
        }
    }
    println!("froze at {points} points");
    assert!(points > 1_000, "the step hook is not running");
}

/// With every option that takes a call off its quickest path.
fn elaborate(eviction: Option<Eviction>) -> Setup {
    Setup {
        reset_ttl: Some(3),
        callbacks: Callbacks::ExitsAndAdds,
        ..plain(eviction)
    }
}

fn plain(eviction: Option<Eviction>) -> Setup {
    Setup {
        capacity: CAPACITY,
        eviction,
        callbacks: Callbacks::None,
        ..Setup::default()
    }
}

#[test]
fn plain_table() {
    check(plain(None));
}

#[test]
fn elaborate_table() {
    check(elaborate(None));
}

#[test]
fn plain_adaptive_cache() {
    check(plain(Some(Eviction::Adaptive)));
}

#[test]
fn elaborate_lru_cache() {
    check(elaborate(Some(Eviction::Lru)));
}

#[test]
fn weighted_cache() {
    check(Setup {
        max_weight: Some(5),
        callbacks: Callbacks::Exits,
        ..plain(Some(Eviction::Adaptive))
    });
}
