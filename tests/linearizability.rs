//! Seeded histories from real threads, with the clock moving, checked against a sequential model.
//!
//! A seed fixes the calls but not their interleaving. `checks/` runs the same scripts under
//! repeatable schedules.

mod history;

use std::cell::Cell;
use std::sync::Barrier;
use std::thread;

use history::call::{Call, Op, Subject};
use history::journal::History;
use history::model::{Found, Step};
use history::script::{Script, ticks};
use history::setup::Setup;
use history::tracked::Name;
use tierhash::{Eviction, Ttl};

const SEEDS: u64 = 300;
const THREADS: usize = 4;
const CALLS: usize = 12;

/// Yields now and then, so that calls overlap even on one core.
fn pause() {
    thread_local!(static PAUSES: Cell<u32> = const { Cell::new(0) });
    PAUSES.set(PAUSES.get() + 1);
    if PAUSES.get().is_multiple_of(7) && thread::current().name().is_none() {
        thread::yield_now();
    }
}

fn record(script: &Script) -> History {
    let (subject, start) = (Subject::new(script.setup), Barrier::new(THREADS));
    subject.run(0, &script.opening);
    thread::scope(|scope| {
        for (number, calls) in script.threads.iter().enumerate() {
            let (subject, start) = (&subject, &start);
            scope.spawn(move || {
                start.wait();
                subject.run(number, calls);
            });
        }
    });
    subject.run(0, &script.closing);
    subject.finish()
}

fn check(eviction: Option<Eviction>) {
    let mut overlaps = 0;
    for seed in 0..SEEDS {
        let script = Script::new(seed, eviction, THREADS, CALLS);
        println!("seed {seed}: {:?}", script.setup);
        let history = record(&script);
        history.verify(&script.setup);
        let pairs = history.records.array_windows();
        overlaps += pairs.filter(|[a, b]| b.span.start < a.span.end).count();
    }
    assert!(overlaps > 0, "no two calls ever overlapped");
}

#[test]
fn a_table_is_linearizable() {
    check(None);
}

#[test]
fn an_lru_cache_is_linearizable() {
    check(Some(Eviction::Lru));
}

#[test]
fn an_adaptive_cache_is_linearizable() {
    check(Some(Eviction::Adaptive));
}

/// A true history of `calls` on a table for one entry, in which `falsify` then changes the last
/// call's result, must be accepted before and rejected after.
fn assert_rejects(calls: &[Call], falsify: impl FnOnce(&mut Step)) {
    let setup = Setup {
        capacity: 1,
        ..Setup::default()
    };
    let subject = Subject::new(setup);
    subject.run(0, calls);
    let mut history = subject.finish();
    assert!(history.is_linearizable(&setup));
    history.exits.clear();
    falsify(&mut history.records.last_mut().unwrap().steps[0].1);
    assert!(!history.is_linearizable(&setup), "accepted:\n{history}");
}

fn reporting(found: Found) -> impl FnOnce(&mut Step) {
    move |step| match step {
        Step::Access(access) => access.found = found,
        other => panic!("{other:?} reports nothing"),
    }
}

#[test]
fn the_checker_rejects_bad_histories() {
    let on = |op| Call::On(Name(0), op);
    let (add, get) = (on(Op::Add(ticks(1))), on(Op::Get));
    // Two winners, a lost entry, a stale value, and an entry served late.
    assert_rejects(&[add, add], reporting(Found::Absent));
    assert_rejects(&[add, get], reporting(Found::Absent));
    assert_rejects(&[add, on(Op::Swap), get], reporting(Found::Value(0)));
    assert_rejects(&[add, Call::Advance(1), get], reporting(Found::Value(0)));

    // A refusal although the only entry has expired, and an add beyond the capacity.
    let refuse = |step: &mut Step| *step = Step::Refused(Name(1), 1);
    let add_other = Call::On(Name(1), Op::Add(Ttl::Never));
    assert_rejects(&[add, Call::Advance(1), add_other], refuse);
    assert_rejects(&[add, Call::On(Name(1), Op::Get)], |step| {
        if let Step::Access(access) = step {
            access.if_absent = Some((1, Ttl::Never));
        }
    });
}
