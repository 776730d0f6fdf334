//! Running a closure under loom, with the search spent only on the part that races.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Write;
use std::sync::{Arc, Mutex, Once};
use std::time::Instant;
use std::{env, io, panic};

use loom::thread::{self, JoinHandle};
use tierhash::models::set_racing;

use crate::subject::Subject;
use crate::worker::Worker;
use crate::{ledger, quarantine};

const EXTRA_PREEMPTIONS: &str = "LOOM_EXTRA_PREEMPTIONS";
/// In words. Loom's own stacks are too small to build a cache or print a backtrace on.
const STACK: usize = 1 << 15;
/// Steps in one run, beyond which some thread is taken to be spinning.
const MOST_STEPS: usize = 30_000;

thread_local! {
    static EXPLORING: RefCell<String> = const { RefCell::new(String::new()) };
    /// The threads of this run that have finished their race.
    static IDLE: RefCell<Vec<Worker>> = const { RefCell::new(Vec::new()) };
}

/// Every result that `run` can give with at most this many preemptions inside its [`race`].
pub fn explore<T: Ord + Send + 'static>(
    name: &str,
    preemptions: usize,
    run: impl Fn() -> T + Send + Sync + 'static,
) -> BTreeSet<T> {
    report_panics_at_once();
    let started = Instant::now();
    EXPLORING.set(name.to_owned());

    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions + extra_preemptions());
    builder.max_branches = MOST_STEPS;
    builder.expect_explicit_explore = true;
    // Loom takes these from the environment, and reports success when it reaches one.
    (builder.max_duration, builder.max_permutations) = (None, None);

    let shared = Arc::new((run, Mutex::new((0, BTreeSet::new()))));
    let for_runs = Arc::clone(&shared);
    builder.check(move || {
        let shared = Arc::clone(&for_runs);
        let director = spawn(move || {
            let result = ledger::balanced(&shared.0);
            IDLE.take().into_iter().for_each(Worker::dismiss);
            let (runs, results) = &mut *shared.1.lock().unwrap();
            *runs += 1;
            results.insert(result);
        });
        director.join().unwrap();
        quarantine::end();
    });

    EXPLORING.take();
    let (runs, results) = std::mem::take(&mut *shared.1.lock().unwrap());
    let (outcomes, seconds) = (results.len(), started.elapsed().as_secs_f64());
    println!("{runs:>7} runs, {seconds:>5.1} s, {outcomes:>2} outcomes: {name}");
    results
}

/// Runs `role` for `0..threads` at once, role `first` on this thread and ahead of the others.
///
/// Unless the subject was set up cold, each thread has used it before the race begins. The threads
/// then stay idle until the run has ended, since an exit has steps of its own.
pub fn race<T: Send + 'static>(
    subject: &Arc<Subject>,
    threads: usize,
    first: usize,
    role: impl Fn(&Subject, usize) -> T + Clone + Send + 'static,
) -> Vec<T> {
    race_after(subject, threads, first, || (), role)
}

/// The same, with something to `prepare` once every thread is at the start.
pub(crate) fn race_after<T: Send + 'static>(
    subject: &Arc<Subject>,
    threads: usize,
    first: usize,
    prepare: impl FnOnce(),
    role: impl Fn(&Subject, usize) -> T + Clone + Send + 'static,
) -> Vec<T> {
    let start = |offset| {
        let (subject, role) = (Arc::clone(subject), role.clone());
        let result = Arc::new(Mutex::new(None));
        let shared = Arc::clone(&result);
        let worker = Worker::start(move |gate| {
            let number = (first + offset) % threads;
            subject.take_part(number, || {
                gate.stop();
                let result = role(&subject, number);
                *shared.lock().unwrap() = Some(result);
                gate.stop();
            });
        });
        (worker, result)
    };
    let (workers, others): (Vec<_>, Vec<_>) = (1..threads).map(start).unzip();

    let own = subject.take_part(first, || {
        prepare();
        subject.note_changes(|| {
            workers.iter().for_each(Worker::resume);
            window(|| {
                let own = role(subject, first);
                workers.iter().for_each(Worker::wait);
                own
            })
        })
    });
    for worker in workers {
        worker.resume();
        worker.wait();
        IDLE.with_borrow_mut(|idle| idle.push(worker));
    }

    let take = |result: Arc<Mutex<Option<T>>>| result.lock().unwrap().take().unwrap();
    let mut results = Vec::from_iter([own].into_iter().chain(others.into_iter().map(take)));
    results.rotate_right(first);
    results
}

/// Explores the schedules of `race`, and of whatever other threads do meanwhile.
fn window<T>(race: impl FnOnce() -> T) -> T {
    quarantine::begin();
    set_racing(true);
    loom::explore();
    let result = ledger::racing(race);
    loom::stop_exploring();
    set_racing(false);
    result
}

/// Runs a part of a race as if it were one step.
pub(crate) fn at_once<T>(part: impl FnOnce() -> T) -> T {
    // Loom needs a step here, to let another thread in just before.
    loom::sync::Condvar::new().notify_one();
    loom::stop_exploring();
    let result = part();
    loom::explore();
    result
}

/// Starts a thread of the model.
pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let builder = thread::Builder::new().stack_size(STACK);
    builder.spawn(body).unwrap()
}

fn extra_preemptions() -> usize {
    let Some(text) = env::var_os(EXTRA_PREEMPTIONS) else {
        return 0;
    };
    let number = text.to_str().and_then(|text| text.parse().ok());
    number.unwrap_or_else(|| panic!("{EXTRA_PREEMPTIONS} must be a whole number, not {text:?}"))
}

/// A panic inside loom often ends in an abort, which would lose what the test harness has captured.
fn report_panics_at_once() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let default = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let name = EXPLORING.take();
            if !name.is_empty() {
                let _ = writeln!(io::stderr(), "\nmodel FAILED: {name}\n{info}");
            }
            default(info);
        }));
    });
}
