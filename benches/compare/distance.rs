//! How far apart the first two cores are at this moment.
//!
//! A host may move a virtual machine's cores between chiplets at any time, and a cache line then
//! takes four times as long to pass between them. That costs a map whose reads take a lock far more
//! than one whose reads write nothing, so a ratio of the two means little without the distance.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::subject::in_parallel;

/// Cores that share a cache take about half of this for a round trip, and others about twice it.
pub const FAR: Duration = Duration::from_nanos(200);

const BATCHES: u32 = 10;
const TRIPS_A_BATCH: u32 = 50;
/// After this long, the two threads are evidently not running at once.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Distance {
    Near,
    Far,
}

impl Distance {
    /// Runs `work`, and gives the distance too if it was the same before and after.
    pub fn during<R>(work: impl FnOnce() -> R) -> (R, Option<Self>) {
        let (before, result, after) = (Self::now(), work(), Self::now());
        (result, before.filter(|_| before == after))
    }

    fn now() -> Option<Self> {
        if thread::available_parallelism().ok()?.get() < 2 {
            return None;
        }
        let ball = AtomicU32::new(0);
        let (_, trips) = in_parallel(0..2, |player| fastest_round_trip(&ball, player));
        Some(if trips[0]? < FAR {
            Self::Near
        } else {
            Self::Far
        })
    }
}

/// The players raise `ball` in turn. `Relaxed`: it guards no other memory.
fn fastest_round_trip(ball: &AtomicU32, player: u32) -> Option<Duration> {
    let (start, mut fastest) = (Instant::now(), Duration::MAX);
    let mut turns = (player..).step_by(2);
    for _ in 0..BATCHES {
        let batch_start = Instant::now();
        for turn in turns.by_ref().take(TRIPS_A_BATCH as usize) {
            // The clock is read seldom, as that takes about as long as a trip.
            while !(0..10_000).any(|_| ball.load(Relaxed) == turn) {
                if start.elapsed() > PATIENCE {
                    return None;
                }
            }
            ball.store(turn + 1, Relaxed);
        }
        fastest = fastest.min(batch_start.elapsed() / TRIPS_A_BATCH);
    }
    Some(fastest)
}
