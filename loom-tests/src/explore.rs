//! Running a closure under loom, with the search spent only on the part that races.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Write;
use std::sync::{Arc, Mutex, Once};
use std::{env, io, panic};

use loom::thread::{self, JoinHandle};

use crate::ledger;
use crate::subject::Subject;

const EXTRA_PREEMPTIONS: &str = "LOOM_EXTRA_PREEMPTIONS";
/// In words. Loom's own stacks are too small to build a cache or print a backtrace on.
const STACK: usize = 1 << 15;
/// Steps in one run, beyond which some thread is taken to be spinning.
const MOST_STEPS: usize = 30_000;

thread_local! {
    static EXPLORING: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Every result that `run` can give with at most this many preemptions inside its [`race`].
pub fn explore<T: Ord + Send + 'static>(
    name: &str,
    preemptions: usize,
    run: impl Fn() -> T + Send + Sync + 'static,
) -> BTreeSet<T> {
    report_panics_at_once();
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
            let (runs, results) = &mut *shared.1.lock().unwrap();
            *runs += 1;
            results.insert(result);
        });
        director.join().unwrap();
    });

    EXPLORING.take();
    let (runs, results) = std::mem::take(&mut *shared.1.lock().unwrap());
    println!("{runs:>7} runs, {:>2} outcomes: {name}", results.len());
    results
}

/// Runs `role` for `0..threads` at once, role `first` on this thread and ahead of the others.
///
/// Unless the subject was set up cold, each thread has used it before the race begins.
pub fn race<T: Send + 'static>(
    subject: &Arc<Subject>,
    threads: usize,
    first: usize,
    role: impl Fn(&Subject, usize) -> T + Clone + Send + 'static,
) -> Vec<T> {
    let others: Vec<_> = (1..threads)
        .map(|offset| {
            let (subject, role, starter) = (Arc::clone(subject), role.clone(), thread::current());
            let other = spawn(move || {
                subject.warm_up();
                starter.unpark();
                thread::park();
                role(&subject, (first + offset) % threads)
            });
            thread::park();
            other
        })
        .collect();
    others.iter().for_each(|other| other.thread().unpark());

    loom::explore();
    let mut results = vec![ledger::racing(|| role(subject, first))];
    ledger::racing(|| results.extend(others.into_iter().map(|other| other.join().unwrap())));
    loom::stop_exploring();

    results.rotate_right(first);
    results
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
