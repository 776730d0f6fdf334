//! Racing adds of one key cannot abort each other for ever.
//!
//! Random schedules would end a livelock by luck. These repeat without end, so a livelock meets
//! the bound on steps.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use shuttle::sync::Barrier;
use tierhash::checks::{Audit, Hashing};
use tierhash::{Clock, Table};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, in_parallel, repeat, stepping, switch};

/// Longer than an add that meets no rival.
const HEAD_STARTS: usize = 64;
const DELAYS: usize = 16;

/// What tells the adversary where in its add a thread is.
#[derive(Clone, Copy)]
enum Cue {
    /// It is about to publish its node.
    Clock,
    /// It has met a rival.
    Comparison,
}

thread_local! {
    /// The cue since the last step.
    static CUE: Cell<Option<Cue>> = const { Cell::new(None) };
}

struct Key;

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, _: &Self) -> bool {
        CUE.set(Some(Cue::Comparison));
        true
    }
}

impl Eq for Key {}

struct CuingClock;

impl Clock for CuingClock {
    fn now(&self) -> Duration {
        CUE.set(Some(Cue::Clock));
        Duration::ZERO
    }
}

/// When a thread's turn ends.
#[derive(Clone, Copy, Debug)]
enum Turn {
    /// After so many steps.
    Fixed(usize),
    /// So many steps after each kind of cue.
    Cued([usize; 2]),
}

fn race(threads: usize, turn: Turn, head_start: usize) {
    let _case = Case((threads, turn, head_start));
    let builder = Table::builder(threads).hasher(Hashes::from(Spread::Constant));
    let table = builder
        .clock(CuingClock)
        .default_ttl(Duration::from_secs(1))
        .build()
        .unwrap();
    let shared = Arc::new((table, AtomicUsize::new(0), Barrier::new(threads)));
    let left = Cell::new(Some(head_start));
    CUE.set(None);
    let adversary = move |_| {
        if let (Some(cue), Turn::Cued(delays)) = (CUE.take(), turn) {
            left.set(Some(delays[cue as usize]));
        }
        if left.get() != Some(0) {
            return left.set(left.get().map(|steps| steps - 1));
        }
        left.set(match turn {
            Turn::Fixed(steps) => Some(steps - 1),
            Turn::Cued(_) => None,
        });
        switch();
    };
    stepping(adversary, || {
        in_parallel(&shared, threads, |(table, wins, start), _| {
            start.wait();
            wins.fetch_add(table.add(Key, ()).unwrap().into(), Relaxed);
        });
    });
    let (mut table, wins, _) = Arc::into_inner(shared).unwrap();
    assert_eq!((wins.into_inner(), table.len()), (1, 1));
    table.audit(Hashing::Consistent);
}

#[test]
fn one_add_wins_within_a_bound_under_every_adversary() {
    for threads in 2..=4 {
        for turn in (1..=24).map(Turn::Fixed) {
            repeat(HEAD_STARTS, move |steps| race(threads, turn, steps));
        }
        repeat(DELAYS * DELAYS, move |n| {
            race(threads, Turn::Cued([n / DELAYS, n % DELAYS]), HEAD_STARTS)
        });
    }
}
