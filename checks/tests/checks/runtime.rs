//! Running the library under shuttle.

use std::cell::{Cell, RefCell};
use std::fmt::Debug;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use proptest::strategy::Strategy;
use proptest::test_runner::{self, RngSeed, TestRunner};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use shuttle::scheduler::{RoundRobinScheduler, Scheduler};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner, thread};
use tierhash::checks::{Audit, Hashing, Outline, set_step_hook};

use crate::history::call::Subject;
use crate::history::setup::{Spread, either};

/// Far more atomic steps than any run here needs, unless a thread is waiting or starving. With real
/// sizes, LRU's bounded search takes tens of thousands before it gives up on entries in flight.
const STEP_BOUND: usize = if cfg!(feature = "tiny") {
    50_000
} else {
    2_000_000
};

/// `usual`, times the `EFFORT` in the environment.
pub fn effort(usual: usize) -> usize {
    let factor =
        std::env::var("EFFORT").map(|text| text.parse().expect("EFFORT is a whole number"));
    usual * factor.unwrap_or(1)
}

/// Makes a livelock fail outside `stepping` too, where a check may be filling a large table.
fn bound_steps() {
    let left = Cell::new(100 * STEP_BOUND);
    set_step_hook(Some(Rc::new(move || {
        left.set(left.get().checked_sub(1).expect("no progress"));
    })));
}

/// Runs `body` once for each of the scheduler's executions, with the execution's number.
pub fn explore(scheduler: impl Scheduler + 'static, body: impl Fn(usize) + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.max_steps = MaxSteps::None;
    // Seeds are fixed, so running the test again replays a failure.
    config.failure_persistence = FailurePersistence::None;
    let executions = AtomicUsize::new(0);
    Runner::new(scheduler, config).run(move || {
        bound_steps();
        body(executions.fetch_add(1, Relaxed));
    });
}

/// Runs `body` so many times, with threads taking turns whenever one yields.
pub fn repeat(times: usize, body: impl Fn(usize) + Send + Sync + 'static) {
    explore(RoundRobinScheduler::new(times), body);
}

/// Runs `body` once, and gives its result.
pub fn once<T: Send + 'static>(body: impl Fn() -> T + Send + Sync + 'static) -> T {
    let result = Arc::new(Mutex::new(None));
    let shared = Arc::clone(&result);
    repeat(1, move |_| {
        let value = body();
        *shared.lock().unwrap() = Some(value);
    });
    result.lock().unwrap().take().unwrap()
}

/// Checks `property` on seeded inputs, and shrinks one that fails.
pub fn for_all<T: Debug + Send + Sync + 'static>(
    cases: usize,
    inputs: impl Strategy<Value = T>,
    property: impl Fn(&T) + Clone + Send + Sync + 'static,
) {
    let mut runner = TestRunner::new(test_runner::Config {
        cases: effort(cases) as u32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    });
    let result = runner.run(&inputs, |input| {
        let property = property.clone();
        repeat(1, move |_| property(&input));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Runs `body` with `hook` before every step, within a bound on the steps, and says how many it took.
pub fn stepping(hook: impl Fn(usize) + 'static, body: impl FnOnce()) -> usize {
    let steps = Rc::new(Cell::new(0));
    let counter = Rc::clone(&steps);
    set_step_hook(Some(Rc::new(move || {
        let step = counter.replace(counter.get() + 1);
        assert!(step < STEP_BOUND, "no progress in {STEP_BOUND} steps");
        hook(step);
    })));
    body();
    bound_steps();
    steps.get()
}

/// Lets the scheduler choose a thread. Unlike a yield, it gives no hint that this one is waiting.
pub fn switch() {
    thread::sleep(Duration::ZERO);
}

/// A hook under which threads run in bursts, from one step long on average to a whole call long.
pub fn bursts(seed: usize) -> impl Fn(usize) {
    let rng = RefCell::new(SmallRng::seed_from_u64(seed as u64));
    let length = [1, 4, 12, 40][seed % 4];
    move |_| {
        if rng.borrow_mut().random_ratio(1, length) {
            switch();
        }
    }
}

/// Runs `body` on `count` threads at once, each with its number.
pub fn in_parallel<T: Send + Sync + 'static>(
    shared: &Arc<T>,
    count: usize,
    body: impl Fn(&T, usize) + Clone + Send + 'static,
) {
    let spawn = |number| {
        let (shared, body) = (Arc::clone(shared), body.clone());
        thread::spawn(move || body(&shared, number))
    };
    let threads = Vec::from_iter((0..count).map(spawn));
    threads.into_iter().for_each(|t| t.join().unwrap());
}

/// Prints the case under test if it fails.
pub struct Case<T: Debug>(pub T);

impl<T: Debug> Drop for Case<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed case: {:?}", self.0);
        }
    }
}

/// How often a check saw its index split, merged, and its directory doubled and halved.
#[derive(Debug, Default)]
pub struct Reshapes([AtomicUsize; 4]);

impl Reshapes {
    pub fn note(&self, before: Outline, after: Outline) {
        let happened = [
            after.segments > before.segments,
            after.segments < before.segments,
            after.directory > before.directory,
            after.directory < before.directory,
        ];
        for (count, happened) in self.0.iter().zip(happened) {
            count.fetch_add(happened.into(), Relaxed);
        }
    }

    pub fn assert_each(&self, at_least: usize) {
        println!("{self:?}");
        let is_reached = |count: &AtomicUsize| count.load(Relaxed) >= at_least;
        assert!(self.0.iter().all(is_reached), "too few: {self:?}");
    }
}

impl Subject {
    pub fn outline(&self) -> Outline {
        either!(& self.container, map => map.outline())
    }

    pub fn audit(&mut self) {
        let hashing = match self.setup.spread {
            Spread::Inconsistent => Hashing::Inconsistent,
            _ => Hashing::Consistent,
        };
        either!(&mut self.container, map => map.audit(hashing));
    }

    /// Also sees that `reclaim` leaves no node, key or value but those of the entries.
    pub fn audit_reclaimed(&mut self) {
        let stats = either!(&self.container, map => {
            map.reclaim();
            map.stats()
        });
        assert_eq!(stats.nodes_awaiting_reclamation, 0);
        assert_eq!(self.journal.census.alive(), 2 * stats.entries, "undropped");
        self.audit();
    }
}
