//! Filling a map from empty: the rate, and the pauses.

use std::time::Instant;

use crate::latency::{self, PERCENTILES};
use crate::plan::{Plan, rate};
use crate::support::contender::Start;
use crate::support::grid::{Grid, figure, grouped};
use crate::support::subject::in_parallel;
use crate::support::workload::{Calls, Key, Script};

/// The pauses are timed on this many times the entries, since a peer's grow with its size.
const PAUSE_SCALE: usize = 10;

pub fn report(plan: &Plan) -> String {
    format!("{}\n{}", rates(plan), pauses(plan))
}

/// Inserts of `entries` distinct keys, shared among `threads`.
fn scripts(entries: usize, threads: usize) -> Vec<Script<u64>> {
    let keys = u64::from_ids(0..entries as u64);
    let script = |keys: &[u64]| Script {
        keys: keys.to_vec(),
        calls: Calls::Insert,
    };
    keys.chunks(entries.div_ceil(threads)).map(script).collect()
}

fn rates(plan: &Plan) -> String {
    let mut thread_counts = vec![1, plan.threads];
    thread_counts.dedup();
    let (mut headings, mut columns) = (Vec::new(), Vec::new());
    for (start, name) in [(Start::Small, "growing"), (Start::PreSized, "pre-sized")] {
        for &threads in &thread_counts {
            let plural = if threads == 1 { "" } else { "s" };
            headings.push(format!("{name}, {threads} thread{plural}"));
            columns.push(fill(plan, start, &scripts(plan.entries, threads)));
        }
    }

    let mut grid = Grid::new("", headings);
    for (index, contender) in plan.contenders.iter().enumerate() {
        let rates = columns.iter().map(|column| figure(column[index]));
        grid.push(contender.label(), rates);
    }
    format!(
        "Million inserts a second, from empty to {} entries; median of {}.\n\n{grid}",
        grouped(plan.entries),
        plan.rounds
    )
}

/// Construction is timed too, since some maps touch their memory then and others later.
fn fill(plan: &Plan, start: Start, scripts: &[Script<u64>]) -> Vec<f64> {
    plan.medians(
        &plan.contenders,
        || (),
        |contender, ()| {
            let began = Instant::now();
            let map = contender.build_from(start, plan.entries, &[]);
            let building = began.elapsed();
            let (filling, _) = in_parallel(scripts, |script| {
                map.run_script(script, 0..script.keys.len())
            });
            rate(plan.entries, building + filling)
        },
    )
}

fn pauses(plan: &Plan) -> String {
    let entries = plan.entries * PAUSE_SCALE;
    let scripts = scripts(entries, plan.threads);
    let mut grid = Grid::new("", PERCENTILES.map(|(name, _)| name));
    for contender in &plan.contenders {
        let map = contender.build_from(Start::Small, entries, &[]);
        let (times, _) = latency::time_each_operation(&*map, &scripts);
        grid.push(contender.label(), latency::percentiles(times));
    }
    format!(
        "Nanoseconds an insert while growing from empty to {} entries, one reading of the clock \
         included; {} threads, one run.\n\n{grid}",
        grouped(entries),
        plan.threads
    )
}
