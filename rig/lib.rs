//! One interface to `Map`, `Table`, `Cache` and their pinned views, so that each test covers them all.
//!
//! Its keys, values, clock and callbacks are instrumented. Every [`Map`] checks, as it is dropped,
//! that callbacks came in the promised order and that everything was dropped exactly once.
//!
//! A generic function is compiled again in each test binary, so most here take `dyn` closures.

mod hashing;
mod inspect;
mod ledger;
mod map;
mod setup;
pub mod trap;

use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{panic, thread};

pub use hashing::Hashing;
pub use ledger::{Event, Id, Key, Value};
pub use map::Map;
use rand::SeedableRng;
use rand::rngs::SmallRng;
pub use setup::{Kind, Setup};

/// Only a hang takes this long, however loaded the machine is.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn rng(seed: u64) -> SmallRng {
    SmallRng::seed_from_u64(seed)
}

/// Runs `job` on threads numbered from 0, started together, and waits until they have exited.
pub fn race<T: Send>(threads: u64, job: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let (start, job) = (&Barrier::new(threads as usize), &job);
    thread::scope(|scope| {
        let racers: Vec<_> = (0..threads)
            .map(|number| {
                scope.spawn(move || {
                    start.wait();
                    job(number)
                })
            })
            .collect();
        let ends = racers.into_iter().map(|racer| racer.join());
        ends.map(|end| end.unwrap_or_else(|panic| panic::resume_unwind(panic)))
            .collect()
    })
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain");
        thread::yield_now();
    }
}
