//! Lock-freedom: a thread is frozen before each step of each call in turn, while another makes
//! calls on the same key. Those must finish, the history must be linearizable, and the structure
//! must be sound once the frozen thread has resumed.

#[cfg(feature = "tiny")]
mod rebuilds;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierhash::{Ttl, Verdict};

use crate::history::call::{Call, Op, Subject};
use crate::history::script::{ops, ticks};
use crate::history::setup::{Callbacks, Kind, Setup, Spread, either};
use crate::history::tracked::Name;
use crate::runtime::{Case, effort, in_parallel, once, repeat, stepping};

const CAPACITY: usize = 2;
/// A run of every call costs as much as several short ones, so only one point in so many has one.
const LONG_RUN_EVERY: usize = 11;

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
    calls.push(Call::ShrinkToFit);
    calls.extend(setup.max_weight.map(|_| Call::SetMaxWeight(2)));
    match setup.kind {
        Kind::Cache(_) => calls.extend([Call::EvictIfFull, Call::SetCapacity(1)]),
        _ => calls.retain(|&call| call != on(Op::GetOrLoad)),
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
    /// Whether the opening and the call each have a thread that joins for it and then leaves.
    on_new_threads: bool,
}

impl Frozen {
    fn new(setup: Setup, opening: &[Call], call: Call) -> Self {
        Self {
            setup,
            opening: opening.into(),
            call,
            on_new_threads: false,
        }
    }

    fn on_its_thread(
        &self,
        subject: &Arc<Subject>,
        job: impl Fn(&Subject) + Clone + Send + 'static,
    ) {
        match self.on_new_threads {
            true => in_parallel(subject, 1, move |subject, _| job(subject)),
            false => job(subject),
        }
    }

    /// Says how many steps the call took itself.
    fn run(&self, interruptions: Vec<Interruption>) -> usize {
        let _case = Case((self, interruptions.clone()));
        let subject = Arc::new(Subject::new(self.setup));
        let (opening, call) = (self.opening.clone(), self.call);
        self.on_its_thread(&subject, move |subject| subject.run(0, &opening));
        let (shared, own_steps) = (Arc::downgrade(&subject), Rc::new(Cell::new(0)));
        let (counter, is_frozen) = (Rc::clone(&own_steps), Cell::new(false));
        let hook = move |_| {
            if is_frozen.replace(true) {
                return;
            }
            let step = counter.replace(counter.get() + 1);
            for (_, calls) in interruptions.iter().filter(|&&(at, _)| at == step) {
                let (subject, calls) = (shared.upgrade().unwrap(), calls.clone());
                in_parallel(&subject, 1, move |subject, _| subject.run(1, &calls));
            }
            is_frozen.set(false);
        };
        stepping(hook, || {
            self.on_its_thread(&subject, move |subject| subject.run(0, &[call]))
        });
        let mut subject = Arc::into_inner(subject).unwrap();
        subject.audit();
        subject.run(0, &[on(Op::Peek)]);
        subject.audit_reclaimed();
        subject.finish().verify(&self.setup);
        own_steps.get()
    }

    /// Tries each of the `runs` at every step, and says how many steps there are.
    fn exhaust(&self, runs: &[Vec<Call>]) -> usize {
        let steps = self.steps(Vec::new());
        let cases = |at| runs.iter().map(move |calls| vec![(at, calls.clone())]);
        self.try_each((0..steps).flat_map(cases).collect());
        steps
    }

    /// Freezes it at every `stride`th step, and says at how many. Unless that is every step, the
    /// short `runs` take turns from the `first`. Now and then every call is made. More effort
    /// leaves out less.
    fn sweep(&self, runs: &[Vec<Call>], first: usize, stride: usize) -> usize {
        let stride = stride.div_ceil(effort(1));
        let breadth = if stride == 1 { runs.len() } else { 1 };
        let points = (first % stride..self.steps(Vec::new())).step_by(stride);
        let mut cases = Vec::new();
        for (turn, at) in (first..).zip(points.clone()) {
            let short = (turn..turn + breadth).map(|turn| runs[turn % runs.len()].clone());
            let long = (turn % LONG_RUN_EVERY < effort(1)).then(|| self.every_call(turn));
            cases.extend(short.chain(long).map(|calls| vec![(at, calls)]));
        }
        self.try_each(cases);
        points.len()
    }

    fn steps(&self, interruptions: Vec<Interruption>) -> usize {
        let this = self.clone();
        once(move || this.run(interruptions.clone()))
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

/// Unlike a long run of calls, a short one does not repair what the frozen call then meets.
fn short_runs(setup: &Setup) -> Vec<Vec<Call>> {
    let mut runs = vec![
        vec![on(Op::Insert(ticks(1)))],
        vec![on(Op::Remove)],
        vec![on(Op::SetTtl(ticks(1)))],
        vec![Call::Purge],
        vec![Call::ShrinkToFit],
    ];
    runs.extend(setup.kind.is_cache().then(|| vec![Call::SetCapacity(0)]));
    runs
}

/// Freezes each call in each opening, at every `stride`th step. The calls share most of their code,
/// and each starts at another step and another run.
fn check(setup: Setup, stride: usize) {
    let (mut points, runs) = (0, short_runs(&setup));
    for opening in openings() {
        for call in calls(&setup) {
            let frozen = Frozen::new(setup, &opening, call);
            points += frozen.sweep(&runs, points, stride);
        }
    }
    println!("froze at {points} points");
    assert!(points * stride > 5_000, "the step hook is not running");
}

/// With room for several segments, and hashes that reach them all.
fn spacious(setup: Setup) -> Setup {
    Setup {
        capacity: 12,
        spread: Spread::Good,
        ..setup
    }
}

/// The segment is split, copied or merged under a frozen call.
#[test]
fn calls_that_are_overtaken_by_a_rebuild() {
    let (setup, mine) = (spacious(elaborate(Kind::Table)), add(0, ticks(2)));
    let mut points = 0;
    for (opening, rebuild) in [
        (vec![add(1, Ttl::Never)], Call::Reserve(2)),
        (vec![mine], Call::Reserve(2)),
        (vec![mine], Call::ShrinkToFit),
        (vec![mine, Call::Reserve(2)], Call::ShrinkToFit),
    ] {
        let runs = [
            vec![rebuild],
            vec![rebuild, on(Op::Insert(ticks(3))), Call::Reclaim],
        ];
        let ops = [
            Op::Add(ticks(1)),
            Op::Insert(ticks(1)),
            Op::Update,
            Op::SetTtl(ticks(1)),
            Op::Get,
            Op::Remove,
        ];
        for call in ops.map(on).into_iter().chain([Call::Iterate]) {
            points += Frozen::new(setup, &opening, call).exhaust(&runs);
        }
    }
    println!("froze at {points} points");
}

/// The slot still leads to the replaced node, so the later write must move it along the chain.
#[test]
fn a_replacement_that_is_overtaken() {
    let insert = on(Op::Insert(Ttl::Never));
    let runs = [vec![insert], vec![insert, insert], vec![on(Op::Remove)]];
    Frozen::new(plain(Kind::Map), &[insert], insert).exhaust(&runs);
}

/// A thread is frozen from before it joins until after it has left, and so also while it takes over
/// the permit and the nodes of one that left earlier, and while it collects.
#[test]
fn threads_that_join_collect_and_leave() {
    let runs = [
        // A thread's first call ends by taking over from those that left, so an add must come first.
        vec![add(4, Ttl::Never)],
        vec![
            on(Op::Peek),
            add(4, Ttl::Never),
            add(5, Ttl::Never),
            on(Op::Peek),
        ],
        vec![on(Op::Remove), Call::Reclaim],
        vec![Call::ShrinkToFit],
    ];
    let opening = [
        add(0, ticks(2)),
        add(1, Ttl::Never),
        on(Op::Swap),
        Call::On(Name(1), Op::Remove),
    ];
    let mut points = 0;
    for opening in [&[][..], &opening] {
        for call in [add(3, ticks(1)), on(Op::Remove), Call::Reclaim] {
            let frozen = Frozen {
                on_new_threads: true,
                ..Frozen::new(plain(Kind::Table), opening, call)
            };
            points += frozen.exhaust(&runs);
        }
    }
    println!("froze at {points} points");
}

/// A refusal needs the key absent and the table full at one instant. Here the table is full only
/// while the key is present, so however the write's looks fall, it must not be refused.
#[test]
fn a_write_frozen_twice_is_not_refused() {
    for op in [Op::Add(Ttl::Never), Op::Insert(Ttl::Never), Op::Upsert] {
        // The opening takes the table's first use, and its many steps, out of the write.
        let frozen = Frozen::new(plain(Kind::Table), &[add(2, ticks(0)), Call::Purge], on(op));
        for first in 0..frozen.steps(Vec::new()) {
            let fill = (first, vec![add(0, Ttl::Never), add(1, Ttl::Never)]);
            let seconds = first..frozen.steps(vec![fill.clone()]);
            let case = |second| vec![fill.clone(), (second, vec![on(Op::Remove)])];
            frozen.try_each(seconds.map(case).collect());
        }
    }
}

/// With every option that takes a call off its quickest path.
fn elaborate(kind: Kind) -> Setup {
    Setup {
        reset_ttl: Some(3),
        callbacks: Callbacks::ExitsAndAdds,
        ..plain(kind)
    }
}

fn plain(kind: Kind) -> Setup {
    Setup {
        capacity: CAPACITY,
        kind,
        callbacks: Callbacks::None,
        ..Setup::default()
    }
}

#[test]
fn plain_map() {
    check(plain(Kind::Map), 4);
}

/// The cheapest setup, whose code the others share, tries every short run at every step.
#[test]
fn plain_table() {
    check(plain(Kind::Table), 1);
}

#[test]
fn elaborate_table() {
    check(elaborate(Kind::Table), 4);
}

#[test]
fn plain_adaptive_cache() {
    check(plain(Kind::ADAPTIVE), 4);
}

#[test]
fn elaborate_lru_cache() {
    check(elaborate(Kind::LRU), 5);
}

#[test]
fn weighted_cache() {
    check(
        Setup {
            max_weight: Some(5),
            callbacks: Callbacks::Exits,
            ..plain(Kind::ADAPTIVE)
        },
        5,
    );
}

/// The clock passes the deadline at each step of a get in turn. The get may still hit, and reset
/// the deadline from an earlier reading, but no new life may begin after the old one has ended.
#[test]
fn late_reset() {
    let get = |late_at| {
        let subject = Subject::new(elaborate(Kind::Table));
        subject.run(0, &[add(0, ticks(2))]);
        let clock = subject.journal.clock.clone();
        let pass = move |step| {
            if Some(step) == late_at {
                clock.advance(Duration::from_secs(2));
            }
        };
        let steps = stepping(pass, || subject.run(0, &[on(Op::Get)]));
        subject.journal.clock.advance(Duration::from_secs(1));
        let is_live = either!(&subject.container, map => map.contains_key(&Name(0)));
        assert_eq!(is_live, late_at.is_none(), "late at step {late_at:?}");
        steps
    };
    repeat(once(move || get(None)), move |step| _ = get(Some(step)));
}
