//! How long single operations take.

use std::time::{Duration, Instant};

use crate::plan::Plan;
use crate::support::field::{Entrant, Field};
use crate::support::grid::{Grid, grouped};
use crate::support::subject::in_parallel;
use crate::support::workload::{Row, Script};

const PERCENTILES: [(&str, f64); 5] = [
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
        |entrant, scripts| time_each_operation(entrant, row, scripts, plan.operations),
    );

    let mut grid = Grid::new(row.label(), PERCENTILES.map(|(name, _)| name));
    for (entrant, rounds) in runners.iter().zip(rounds) {
        let mut times = rounds.concat();
        times.sort_unstable();
        let cells = PERCENTILES.map(|(_, share)| {
            let rank = (share * times.len() as f64).ceil() as usize;
            grouped(times[rank - 1].as_nanos() as usize)
        });
        grid.push(entrant.contender.label(), cells);
    }
    grid
}

fn time_each_operation(
    entrant: &Entrant<u64>,
    row: Row,
    scripts: &[Script<u64>],
    length: usize,
) -> Vec<Duration> {
    let map = &*entrant.map;
    // Not zero, so that the pages are touched before the clock starts.
    let mut times = vec![Duration::MAX; scripts.len() * length];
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
    entrant.check_hits(row, scripts, length, hits.iter().sum());
    times
}
