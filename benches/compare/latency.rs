//! How long single operations take.

use std::time::{Duration, Instant};

use crate::plan::Plan;
use crate::support::field::Field;
use crate::support::grid::{Grid, grouped};
use crate::support::subject::{Subject, in_parallel};
use crate::support::workload::{Row, Script};

pub const PERCENTILES: [(&str, f64); 5] = [
    ("p50", 0.5),
    ("p99", 0.99),
    ("p99.9", 0.999),
    ("p99.99", 0.9999),
    ("maximum", 1.0),
];

pub fn report(plan: &Plan) -> String {
    let mut text = format!(
        "Nanoseconds an operation, one reading of the clock included; {} entries, {} threads, \
         {} operations each.\n",
        grouped(plan.entries),
        plan.threads,
        grouped(plan.rounds * plan.operations),
    );
    for &row in &plan.rows {
        text += &format!("\n{}", measure_row(plan, row));
    }
    text
}

/// Percentiles are taken over the operations of all timed rounds together.
fn measure_row(plan: &Plan, row: Row) -> Grid {
    let field = Field::new(&plan.runners(row), plan.entries);
    let runners = field.line_up(row);
    let rounds = plan.take_turns(
        &runners,
        || field.scripts(row, plan.threads, plan.operations),
        |entrant, scripts| {
            let (times, hits) = time_each_operation(&*entrant.map, scripts);
            entrant.check_hits(row, scripts, plan.operations, hits);
            times
        },
    );

    let mut grid = Grid::new(row.label(), PERCENTILES.map(|(name, _)| name));
    for (entrant, rounds) in runners.iter().zip(rounds) {
        grid.push(entrant.contender.label(), percentiles(rounds.concat()));
    }
    grid
}

/// The cells for [`PERCENTILES`], in nanoseconds.
pub fn percentiles(mut times: Vec<Duration>) -> [String; PERCENTILES.len()] {
    PERCENTILES.map(|(_, share)| {
        let rank = (share * times.len() as f64).ceil() as usize;
        grouped(times.select_nth_unstable(rank - 1).1.as_nanos() as usize)
    })
}

/// The time of each operation, and the hits. No script but the last may be shorter than the first.
pub fn time_each_operation(
    map: &dyn Subject<u64>,
    scripts: &[Script<u64>],
) -> (Vec<Duration>, u64) {
    let length = scripts[0].keys.len();
    // Not zero, so that the pages are touched before the clock starts.
    let mut times = vec![Duration::MAX; scripts.iter().map(|script| script.keys.len()).sum()];
    let (_, hits) = in_parallel(
        scripts.iter().zip(times.chunks_mut(length)),
        |(script, times)| {
            let mut hits = 0;
            let mut previous = Instant::now();
            for (index, time) in times.iter_mut().enumerate() {
                hits += map.run_script(script, index..index + 1);
                let now = Instant::now();
                (*time, previous) = (now - previous, now);
            }
            hits
        },
    );
    (times, hits.iter().sum())
}
