//! What it costs to build and drop a small map.

use std::hint::black_box;
use std::time::Instant;

use crate::plan::{Plan, rate};
use crate::support::contender::Start;
use crate::support::grid::{Grid, figure};
use crate::support::workload::Key;

const CAPACITY: usize = 100;

pub fn report(plan: &Plan) -> String {
    let keys = u64::from_ids(0..CAPACITY as u64);
    let repeats = plan.operations / 1000;
    let cases = [(Start::Small, &[][..]), (Start::PreSized, &keys)];
    let [empty, full] = cases.map(|(start, keys)| {
        plan.medians(
            &plan.contenders,
            || (),
            |contender, ()| {
                let began = Instant::now();
                for _ in 0..repeats {
                    black_box(contender.build_from(start, CAPACITY, keys));
                }
                rate(repeats, began.elapsed()).recip()
            },
        )
    });

    let mut grid = Grid::new("", ["left empty", "pre-sized and filled"]);
    for (index, contender) in plan.contenders.iter().enumerate() {
        grid.push(contender.label(), [empty[index], full[index]].map(figure));
    }
    format!(
        "Microseconds to build and drop a map for {CAPACITY} entries; \
         1 thread, median of {}.\n\n{grid}",
        plan.rounds
    )
}
