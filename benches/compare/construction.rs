//! What it costs to make a map and to fill it.

use std::hint::black_box;
use std::time::Instant;

use crate::plan::{Plan, rate};
use crate::support::grid::{Grid, figure};
use crate::support::subject::in_parallel;
use crate::support::workload::{Calls, Key, Script};

const SMALL_CAPACITY: usize = 100;

/// Construction is timed too, since some maps touch their memory then and others later.
pub fn fill(plan: &Plan) -> String {
    let keys = u64::from_ids(0..plan.entries as u64);
    let scripts =
        Vec::from_iter(
            keys.chunks(keys.len().div_ceil(plan.threads))
                .map(|keys| Script {
                    keys: keys.to_vec(),
                    calls: Calls::Insert,
                }),
        );
    let rates = plan.medians(
        &plan.contenders,
        || (),
        |contender, ()| {
            let start = Instant::now();
            let map = contender.build(plan.entries, &[]);
            let building = start.elapsed();
            let (filling, _) = in_parallel(&scripts, |script| {
                map.run_script(script, 0..script.keys.len())
            });
            rate(plan.entries, building + filling)
        },
    );

    let mut grid = Grid::new("", ["filling"]);
    for (contender, rate) in plan.contenders.iter().zip(rates) {
        grid.push(contender.label(), [figure(rate)]);
    }
    format!("Million inserts a second; {plan}.\n\n{grid}")
}

pub fn build_small(plan: &Plan) -> String {
    let keys = u64::from_ids(0..SMALL_CAPACITY as u64);
    let repeats = plan.operations / 1000;
    let [empty, full] = [&[], &keys[..]].map(|keys| {
        plan.medians(
            &plan.contenders,
            || (),
            |contender, ()| {
                let start = Instant::now();
                for _ in 0..repeats {
                    black_box(contender.build(SMALL_CAPACITY, keys));
                }
                rate(repeats, start.elapsed()).recip()
            },
        )
    });

    let mut grid = Grid::new("", ["left empty", "filled"]);
    for (index, contender) in plan.contenders.iter().enumerate() {
        grid.push(contender.label(), [empty[index], full[index]].map(figure));
    }
    format!(
        "Microseconds to build and drop a map of capacity {SMALL_CAPACITY}; \
         1 thread, median of {}.\n\n{grid}",
        plan.rounds
    )
}
