//! Throughput while one more thread sleeps holding the read guard of the most popular key.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::plan::{Plan, rate};
use crate::support::field::Field;
use crate::support::grid::{Grid, figure};
use crate::support::subject::{Subject, in_parallel};
use crate::support::workload::{Row, Script};

const ROW: Row = Row::Write5;
const SLEEP: Duration = Duration::from_millis(100);

/// Operations between two reports of progress.
const STRIDE: usize = 500;

pub fn report(plan: &Plan) -> String {
    let field = Field::new(&plan.runners(ROW), plan.entries);
    let runners = field.line_up(ROW);
    let cases =
        Vec::from_iter(runners.iter().flat_map(|entrant| {
            [None, Some(field.hottest_key())].map(|held| (&*entrant.map, held))
        }));
    let rates = plan.medians(
        &cases,
        || field.scripts(ROW, plan.threads, plan.operations),
        |&(map, held), scripts| rate_during_sleep(map, held, scripts),
    );

    let mut grid = Grid::new("", ["no guard held", "guard held"]);
    for (entrant, rates) in runners.iter().zip(rates.chunks(2)) {
        grid.push(entrant.contender.label(), rates.iter().copied().map(figure));
    }
    format!(
        "Million operations a second with {}, during a sleep of {SLEEP:?}; {plan}.\n\n{grid}",
        ROW.label()
    )
}

/// Counts only what the workers finish before the sleeper wakes.
fn rate_during_sleep(map: &dyn Subject<u64>, held: Option<&u64>, scripts: &[Script<u64>]) -> f64 {
    // `Relaxed` throughout: neither value guards other memory.
    let (finished, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let work = |script: &Script<u64>| {
        let starts = (0..=script.keys.len() - STRIDE).step_by(STRIDE).cycle();
        for start in starts.take_while(|_| !is_over.load(Relaxed)) {
            map.run_script(script, start..start + STRIDE);
            finished.fetch_add(STRIDE, Relaxed);
        }
    };

    let mut measured = None;
    thread::scope(|scope| {
        scope.spawn(|| in_parallel(scripts, work));
        while finished.load(Relaxed) == 0 {
            thread::yield_now();
        }
        let mut sleep = || {
            let (before, start) = (finished.load(Relaxed), Instant::now());
            thread::sleep(SLEEP);
            measured = Some(rate(finished.load(Relaxed) - before, start.elapsed()));
        };
        match held {
            Some(key) => _ = map.hold(key, &mut sleep),
            None => sleep(),
        }
        is_over.store(true, Relaxed);
    });
    measured.expect("the held key is stored")
}
