//! Of racing adds of one key one wins. None waits for another, and they cannot abort each other for
//! ever.

use std::cell::{Cell, OnceCell, RefCell};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use shuttle::scheduler::RandomScheduler;
use shuttle::sync::Barrier;
use shuttle::thread::{self, ThreadId};
use tierhash::checks::{Audit, Hashing};
use tierhash::{Clock, Map, Table};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, bursts, effort, explore, in_parallel, repeat, stepping, switch};

/// Longer than an add that meets no rival.
const HEAD_STARTS: usize = 64;
const DELAYS: usize = 16;

/// What tells the adversary where in its add a thread is.
#[derive(Clone, Copy, PartialEq)]
enum Cue {
    /// It is about to publish its node.
    Clock,
    /// It has met a rival.
    Comparison,
}

thread_local! {
    /// The cue since the last step.
    static CUE: Cell<Option<Cue>> = const { Cell::new(None) };
    static CUES: RefCell<Vec<(ThreadId, Cue)>> = const { RefCell::new(Vec::new()) };
}

impl Cue {
    fn give(self) {
        CUE.set(Some(self));
        CUES.with_borrow_mut(|cues| cues.push((thread::current().id(), self)));
    }
}

struct Key;

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, _: &Self) -> bool {
        Cue::Comparison.give();
        true
    }
}

impl Eq for Key {}

struct CuingClock;

impl Clock for CuingClock {
    fn now(&self) -> Duration {
        Cue::Clock.give();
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
    CUES.take();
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

/// Random schedules would end a livelock by luck. These repeat without end, so a livelock meets the
/// bound on steps.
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

/// Runs `role` on each thread once all have joined, so that the schedule is spent on the race.
/// It says whether its add won, and one must.
fn run_race(
    seed: usize,
    map: Map<Key, (), Hashes>,
    threads: usize,
    hook: impl Fn(usize) + 'static,
    role: impl Fn(&Map<Key, (), Hashes>, usize) -> bool + Clone + Send + 'static,
) {
    let _case = Case(seed);
    CUES.take();
    let shared = Arc::new((map, AtomicUsize::new(0), Barrier::new(threads)));
    stepping(hook, || {
        in_parallel(&shared, threads, move |(map, wins, start), thread| {
            drop(map.pin());
            start.wait();
            wins.fetch_add(role(map, thread).into(), Relaxed);
        });
    });
    let (mut map, wins, _) = Arc::into_inner(shared).unwrap();
    assert_eq!((wins.into_inner(), map.iter().count()), (1, 1));
    map.audit(Hashing::Consistent);
}

/// It has nodes ready, so that the adds begin together.
fn roomy_map() -> Map<Key, (), Hashes> {
    Map::with_capacity_and_hasher(1, Hashes::from(Spread::Constant))
}

fn seeded(runs: usize, body: fn(usize)) {
    explore(RandomScheduler::new_from_seed(1, effort(runs)), body);
}

/// An adder compares keys only once it is pending, or has lost. Of two pending twins the earlier
/// wins, so the winner is never one that was aborted as a pending twin and began again.
#[test]
fn two_pending_twins_do_not_both_begin_again() {
    seeded(2_000, |seed| {
        let builder = Map::builder().hasher(Hashes::from(Spread::Constant));
        let map = builder
            .clock(CuingClock)
            .default_ttl(Duration::from_secs(1));
        run_race(
            seed,
            map.build().unwrap(),
            2,
            bursts(seed % 2 + seed * 4),
            |map, _| {
                let (has_won, own) = (map.add(Key, ()), thread::current().id());
                let cues = CUES
                    .with_borrow(Vec::clone)
                    .into_iter()
                    .filter(|it| it.0 == own);
                let mut later = cues.skip_while(|it| it.1 != Cue::Comparison);
                assert!(
                    !has_won || later.all(|it| it.1 != Cue::Clock),
                    "the winner began again"
                );
                has_won
            },
        );
    });
}

/// A thread stops in the race until the other has finished.
#[test]
fn a_pending_twin_that_stalls_stops_nobody() {
    seeded(2_000, |seed| {
        let (finished, mixed) = (Arc::new(AtomicUsize::new(0)), bursts(seed));
        let (others, left) = (Arc::clone(&finished), Cell::new(Some(seed / 4 % 8)));
        CUE.set(None);
        let is_counting = Cell::new(false);
        let hook = move |step| {
            // Counted from the first comparison, which a pending adder makes.
            is_counting.set(is_counting.get() || CUE.get() == Some(Cue::Comparison));
            if is_counting.get()
                && left.replace(left.get().and_then(|n| n.checked_sub(1))) == Some(0)
            {
                while others.load(Relaxed) == 0 {
                    thread::yield_now();
                }
            }
            mixed(step);
        };
        run_race(seed, roomy_map(), 2, hook, move |map, _| {
            let has_won = map.add(Key, ());
            finished.fetch_add(1, Relaxed);
            has_won
        });
    });
}

#[test]
fn a_rebuild_keeps_the_twin_that_wins() {
    seeded(2_000, |seed| {
        run_race(seed, roomy_map(), 3, bursts(seed), move |map, thread| {
            if thread > 0 {
                return map.add(Key, ());
            }
            // Lets the adds get under way.
            (0..seed % 61).for_each(|_| crate::pause());
            map.shrink_to_fit();
            false
        });
    });
}

/// One add runs for some steps, the other for some, and then the first finishes, in every way.
#[test]
fn every_schedule_with_two_switches() {
    const LONGEST: usize = 72;
    repeat(LONGEST * LONGEST, |case| {
        let stops = [case / LONGEST, case % LONGEST];
        let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
        let (shared, first, taken) = (
            Arc::clone(&counts),
            OnceCell::new(),
            [Cell::new(0), Cell::new(0)],
        );
        let hook = move |_| {
            let [begun, finished] = &*shared;
            if begun.load(Relaxed) == 0 {
                return;
            }
            let id = thread::current().id();
            let own = usize::from(*first.get_or_init(|| id) != id);
            let has_stopped = |thread: usize| taken[thread].get() >= stops[thread];
            let whose_turn = || usize::from(has_stopped(0) && !has_stopped(1));
            while whose_turn() != own && finished.load(Relaxed) == 0 {
                thread::yield_now();
            }
            taken[own].update(|steps| steps + 1);
        };
        run_race(case, roomy_map(), 2, hook, move |map, _| {
            let [begun, finished] = &*counts;
            begun.fetch_add(1, Relaxed);
            let has_won = map.add(Key, ());
            finished.fetch_add(1, Relaxed);
            has_won
        });
    });
}
