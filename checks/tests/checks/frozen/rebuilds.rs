//! A thread is frozen at every step of a copy, a split, a merge and a change of the directory.

use tierhash::checks::Outline;
use tierhash::{Ttl, Verdict};

use super::{Frozen, add, elaborate, on, plain, spacious};
use crate::history::call::{Call, Op, Subject};
use crate::history::script::ticks;
use crate::history::setup::{Kind, Setup};
use crate::history::tracked::Name;
use crate::runtime::once;

type Reshape = fn(Outline, Outline) -> bool;

const DOUBLES: Reshape = |before, after| after.directory > before.directory;
const HALVES: Reshape = |before, after| after.directory < before.directory;
const UNITES: Reshape = |before, after| before.segments > 1 && after.segments == 1;

/// The first of `calls` that reshapes the index so, after those before it.
fn first_that(reshape: Reshape, setup: Setup, calls: &[Call]) -> Frozen {
    let all = calls.to_vec();
    let position = once(move || {
        let subject = Subject::new(setup);
        all.iter().position(|&call| {
            let before = subject.outline();
            subject.run(0, &[call]);
            reshape(before, subject.outline())
        })
    });
    let position = position.expect("no call reaches the rebuild");
    Frozen::new(setup, &calls[..position], calls[position])
}

/// Fills the container and empties it, but for the key that every call is about.
fn churn() -> Vec<Call> {
    let fill = (1..12).map(|key| add(key, Ttl::Never));
    let empty = (1..12).map(|key| Call::On(Name(key), Op::Remove));
    [add(0, ticks(2))]
        .into_iter()
        .chain(fill)
        .chain(empty)
        .collect()
}

fn requests() -> [Call; 3] {
    [add(0, ticks(2)), Call::Reserve(2), Call::ShrinkToFit]
}

/// The first two change an entry without helping, and so must spoil the copy. The adds begin
/// in different segments.
fn runs() -> Vec<Vec<Call>> {
    let adds = |keys: [u16; 3]| keys.map(|key| add(key, ticks(1))).into();
    vec![
        vec![on(Op::Get)],
        vec![Call::Advance(2), Call::Purge, Call::Reclaim],
        vec![on(Op::GetAnd(Verdict::Remove))],
        vec![on(Op::Insert(ticks(1)))],
        adds([20, 21, 22]),
        adds([23, 22, 21]),
        vec![Call::ShrinkToFit],
        vec![Call::Reserve(6), on(Op::Remove), Call::Reclaim],
    ]
}

/// A get brings the deadline forward.
fn map() -> Setup {
    Setup {
        reset_ttl: Some(1),
        ..spacious(plain(Kind::Map))
    }
}

fn exhaust(frozen: Frozen) {
    println!("froze at {} points", frozen.exhaust(&runs()));
}

#[test]
fn copy() {
    exhaust(Frozen::new(
        map(),
        &[add(0, ticks(2)), add(1, ticks(3))],
        Call::ShrinkToFit,
    ));
}

#[test]
fn split_by_an_add() {
    exhaust(first_that(DOUBLES, map(), &churn()));
}

#[test]
fn split_on_request() {
    exhaust(first_that(DOUBLES, map(), &requests()));
}

#[test]
fn merge_by_a_removal() {
    exhaust(first_that(UNITES, map(), &churn()));
}

#[test]
fn merge_on_request() {
    exhaust(first_that(HALVES, map(), &requests()));
}

/// It has the most to carry over: stamps, their bounds, and callbacks that are still to run.
#[test]
fn of_an_lru_cache() {
    let setup = spacious(elaborate(Kind::LRU));
    exhaust(first_that(DOUBLES, setup, &requests()));
    exhaust(first_that(HALVES, setup, &requests()));
}
