//! Lock-freedom: a thread is frozen before each step of each call in turn, while another makes
//! calls on the same key. Those must finish, the history must be linearizable, and the structure
//! must be sound once the frozen thread has resumed.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use shuttle::thread;
use tierhash::{Eviction, Ttl, Verdict};

use crate::history::call::{Call, Op, Subject};
use crate::history::script::{ops, ticks};
use crate::history::setup::{Callbacks, Setup};
use crate::history::tracked::Name;
use crate::runtime::{Case, effort, in_parallel, repeat, stepping};

const CAPACITY: usize = 2;

/// On the key that every call is about.
fn on(op: Op) -> Call {
    Call::On(Name(0), op)
}

fn add(key: u16, ttl: Ttl) -> Call {
    Call::On(Name(key), Op::Add(ttl))
}

/// The states to start from. Every key collides with every other.
fn openings() -> [Vec<Call>; 6] {
    let (mine, other, third) = (add(0, ticks(2)), add(1, Ttl::Never), add(2, ticks(2)));
    let remove_third = Call::On(Name(2), Op::Remove);
    [
        // Absent, with one permit left, and an earlier slot free.
        vec![third, other, remove_third],
        // Absent and full, without and with an expired entry.
        vec![third, other],
        vec![third, other, Call::Advance(2)],
        // Present and full: with its key in another node, and expired.
        vec![other, mine, on(Op::Update)],
        vec![mine, other, Call::Advance(2)],
        // Present, beside an expired entry.
        vec![third, add(0, Ttl::Never), Call::Advance(2)],
    ]
}

/// One of each call that the container has.
fn calls(setup: &Setup) -> Vec<Call> {
    let keyed = ops(ticks(1), Verdict::Remove).map(on);
    let mut calls = Vec::from(keyed);
    calls.extend([on(Op::GetAnd(Verdict::Refresh)), add(3, ticks(1))]);
    calls.extend([Call::Iterate, Call::Clear, Call::Purge, Call::Reclaim]);
    match setup.eviction {
        Some(_) => calls.extend([Call::EvictIfFull, Call::SetCapacity(1)]),
        None => calls.retain(|&call| call != on(Op::GetOrLoad)),
    }
    calls
}

/// Calls that another thread makes just before a numbered step of the frozen one.
type Interruption = (usize, Vec<Call>);

/// A call, and the state in which it begins.
#[derive(Clone, Debug)]
struct Frozen {
    setup: Setup,
    opening: Vec<Call>,
    call: Call,
}

impl Frozen {
    /// Says how many steps the call took itself.
    fn run(&self, interruptions: Vec<Interruption>) -> usize {
        let _case = Case((self, interruptions.clone()));
        let subject = Arc::new(Subject::new(self.setup));
        subject.run(0, &self.opening);
        let (shared, own_steps) = (Arc::downgrade(&subject), Rc::new(Cell::new(0)));
        let (counter, frozen_thread) = (Rc::clone(&own_steps), thread::current().id());
        let hook = move |_| {
            if thread::current().id() != frozen_thread {
                return;
            }
            let step = counter.replace(counter.get() + 1);
            for (_, calls) in interruptions.iter().filter(|&&(at, _)| at == step) {
                let (subject, calls) = (shared.upgrade().unwrap(), calls.clone());
                in_parallel(&subject, 1, move |subject, _| subject.run(1, &calls));
            }
        };
        stepping(hook, || subject.run(0, &[self.call]));
        let mut subject = Arc::into_inner(subject).unwrap();
        subject.audit();
        subject.run(0, &[on(Op::Peek)]);
        subject.audit_reclaimed();
        subject.finish().verify(&self.setup);
        own_steps.get()
    }

    fn steps(&self, interruptions: Vec<Interruption>) -> usize {
        let (this, steps) = (self.clone(), Arc::new(AtomicUsize::new(0)));
        let result = Arc::clone(&steps);
        repeat(1, move |_| {
            result.store(this.run(interruptions.clone()), Relaxed)
        });
        steps.load(Relaxed)
    }

    fn try_each(&self, cases: Vec<Vec<Interruption>>) {
        let this = self.clone();
        repeat(cases.len(), move |case| _ = this.run(cases[case].clone()));
    }

    /// Every call, and a tick of the clock, starting from the `first`.
    fn every_call(&self, first: usize) -> Vec<Call> {
        let mut calls = calls(&self.setup);
        calls.push(Call::Advance(2));
        // One load may wait for another.
        calls.retain(|&call| call != self.call || call != on(Op::GetOrLoad));
        let first = first % calls.len();
        calls.rotate_left(first);
        calls
    }
}

fn check(setup: Setup) {
    // Unlike a long run of calls, one alone does not repair what the frozen call then meets.
    let mut singles = vec![
        on(Op::Insert(ticks(1))),
        on(Op::Remove),
        on(Op::SetTtl(ticks(1))),
        Call::Purge,
    ];
    singles.extend(setup.eviction.map(|_| Call::SetCapacity(0)));
    // The cheapest setup, whose code the others share, tries them all at every step.
    let is_cheapest = setup.eviction.is_none() && setup.callbacks == Callbacks::None;
    let breadth = if is_cheapest {
        singles.len()
    } else {
        effort(1)
    };
    let mut points = 0;
    for opening in openings() {
        for call in calls(&setup) {
            let opening = opening.clone();
            let frozen = Frozen {
                setup,
                opening,
                call,
            };
            let (steps, mut cases) = (frozen.steps(Vec::new()), Vec::new());
            for at in 0..steps {
                let turns = |count| (points + at..).take(count);
                let long = turns(effort(1)).map(|turn| frozen.every_call(turn));
                let short = turns(breadth.min(singles.len()))
                    .map(|turn| vec![singles[turn % singles.len()]]);
                cases.extend(long.chain(short).map(|calls| vec![(at, calls)]));
            }
            frozen.try_each(cases);
            points += steps;
        }
    }
    println!("froze at {points} points");
    assert!(points > 1_000, "the step hook is not running");
}

/// A refusal needs the key absent and the table full at one instant. Here the table is full only
/// while the key is present, so however the write's looks fall, it must not be refused.
#[test]
fn a_write_frozen_twice_is_not_refused() {
    for op in [Op::Add(Ttl::Never), Op::Insert(Ttl::Never), Op::Upsert] {
        let frozen = Frozen {
            setup: plain(None),
            opening: Vec::new(),
            call: on(op),
        };
        for first in 0..frozen.steps(Vec::new()) {
            let fill = (first, vec![add(0, Ttl::Never), add(1, Ttl::Never)]);
            let seconds = first..frozen.steps(vec![fill.clone()]);
            let case = |second| vec![fill.clone(), (second, vec![on(Op::Remove)])];
            frozen.try_each(seconds.map(case).collect());
        }
    }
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
