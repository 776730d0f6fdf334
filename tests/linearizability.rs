//! Seeded histories from real threads, with the clock moving, checked against a sequential model.
//!
//! A seed fixes the calls but not their interleaving. `checks/` runs the same scripts under
//! repeatable schedules.

mod history;

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Barrier;
use std::thread;

use history::call::{Call, Op, Subject};
use history::journal::History;
use history::model::{Found, Step};
use history::script::{Script, ticks};
use history::search::{self, Finding};
use history::setup::{Kind, Setup};
use history::tracked::Name;
use tierhash::Ttl;

const SEEDS: u64 = 300;
const THREADS: usize = 4;
const CALLS: usize = 12;
/// The threads meet after this many calls each. Otherwise a call whose thread loses its core
/// overlaps the whole history, and the orders to try grow exponentially.
const CALLS_A_ROUND: usize = 4;
/// How many of the `SEEDS` histories may be too large to decide.
const MAX_UNDECIDED: usize = 3;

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
                // A thread that has panicked still comes to each meeting, or the rest would hang.
                let mut outcome = Ok(());
                for round in calls.chunks(CALLS_A_ROUND) {
                    start.wait();
                    let run = AssertUnwindSafe(|| subject.run(number, round));
                    outcome = outcome.and_then(|()| panic::catch_unwind(run));
                }
                outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
            });
        }
    });
    subject.run(0, &script.closing);
    subject.finish()
}

fn check(kind: Kind) {
    let (mut overlaps, mut undecided) = (0, Vec::new());
    for seed in 0..SEEDS {
        let script = Script::new(seed, kind, THREADS, CALLS);
        println!("seed {seed}: {:?}", script.setup);
        let history = record(&script);
        if !history.try_verify(&script.setup) {
            undecided.push(seed);
        }
        let pairs = history.records.iter().zip(history.records.iter().skip(1));
        overlaps += pairs.filter(|(a, b)| b.span.start < a.span.end).count();
    }
    println!("{overlaps} overlaps; undecided seeds: {undecided:?}");
    assert!(undecided.len() <= MAX_UNDECIDED, "too many are undecided");
    assert!(overlaps > 0, "no two calls ever overlapped");
}

#[test]
fn a_map_is_linearizable() {
    check(Kind::Map);
}

#[test]
fn a_table_is_linearizable() {
    check(Kind::Table);
}

#[test]
fn an_lru_cache_is_linearizable() {
    check(Kind::LRU);
}

#[test]
fn an_adaptive_cache_is_linearizable() {
    check(Kind::ADAPTIVE);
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
    assert_eq!(history.linearize(&setup), Finding::Legal);
    history.exits.clear();
    falsify(&mut history.records.last_mut().unwrap().steps[0].1);
    assert_eq!(history.linearize(&setup), Finding::Illegal, "{history}");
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

#[test]
fn a_search_that_is_too_large_ends_undecided() {
    // Every order of the overlapping steps must be tried before the last can be ruled out.
    let history = |overlapping| {
        let mut steps = vec![(0..1, Step::Advance(0)); overlapping];
        steps.push((2..3, Step::Evicted(Name(0), 0)));
        steps
    };
    let setup = Setup::default();
    let find = |overlapping| search::linearize(&setup, history(overlapping));
    assert_eq!(find(5), Finding::Illegal);
    assert_eq!(find(60), Finding::Undecided);
}
