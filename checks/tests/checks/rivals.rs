//! Racing adds of one key cannot abort each other for ever.
//!
//! Random schedules would end a livelock by luck. These repeat without end, so a livelock meets
//! the bound on steps.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tierhash::Table;
use tierhash::checks::{Audit, Hashing};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, in_parallel, repeat, stepping, switch};

/// Longer than an add that meets no rival.
const HEAD_STARTS: usize = 48;

thread_local! {
    /// Whether a key was compared since the last step.
    static COMPARED: Cell<bool> = const { Cell::new(false) };
}

struct Key;

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, _: &Self) -> bool {
        COMPARED.set(true);
        true
    }
}

impl Eq for Key {}

/// When a thread's turn ends.
#[derive(Clone, Copy, Debug)]
enum Turn {
    /// After so many steps.
    Fixed(usize),
    /// So many steps after it has compared keys, which is how it learns of a rival.
    AfterMeeting(usize),
}

fn race(threads: usize, turn: Turn, head_start: usize) {
    let _case = Case((threads, turn, head_start));
    let builder = Table::builder(threads).hasher(Hashes::from(Spread::Constant));
    let shared = Arc::new((builder.build().unwrap(), AtomicUsize::new(0)));
    let (left, turns) = (Cell::new(Some(head_start)), Cell::new(0));
    COMPARED.set(false);
    let adversary = move |_| {
        if let (true, Turn::AfterMeeting(steps), None) = (COMPARED.take(), turn, left.get()) {
            left.set(Some(steps));
        }
        if left.get() != Some(0) {
            return left.set(left.get().map(|steps| steps - 1));
        }
        turns.set(turns.get() + 1);
        left.set(match turn {
            Turn::Fixed(steps) => Some(steps - 1),
            // All but the last adder get the head start, so that all can be pending at once.
            Turn::AfterMeeting(_) => (turns.get() < threads - 1).then_some(head_start),
        });
        switch();
    };
    stepping(adversary, || {
        in_parallel(&shared, threads, |(table, wins), _| {
            wins.fetch_add(table.add(Key, ()).unwrap().into(), Relaxed);
        });
    });
    let (mut table, wins) = Arc::into_inner(shared).unwrap();
    assert_eq!((wins.into_inner(), table.len()), (1, 1));
    table.audit(Hashing::Consistent);
}

#[test]
fn one_add_wins_within_a_bound_under_every_adversary() {
    let turns = (1..=32)
        .map(Turn::Fixed)
        .chain((0..12).map(Turn::AfterMeeting));
    for turn in turns {
        for threads in 2..=4 {
            repeat(HEAD_STARTS, move |steps| race(threads, turn, steps));
        }
    }
}
