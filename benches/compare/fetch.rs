//! What a hit costs through each loading call, when the caller has only a `&str`.

use rand::prelude::*;
use tierhash::Cache;

use crate::plan::{Plan, rate};
use crate::support::grid::{Grid, figure};
use crate::support::subject::in_parallel;
use crate::support::workload::{Key, Row, VALUE};

/// Gives the key's value, or 0 on a miss.
type Call = fn(&Cache<String, u64>, &str) -> u64;

const CALLS: [(&str, Call); 4] = [
    ("get_cloned", |cache, key| {
        cache.get_cloned(key).unwrap_or(0)
    }),
    ("fetch", |cache, key| {
        cache.fetch(key, || Err(())).unwrap_or(0)
    }),
    ("get_or_init", |cache, key| cache.get_or_init(key, || 0)),
    ("get_or_load", |cache, key| {
        cache.get_or_load(key.to_owned(), || Err(())).unwrap_or(0)
    }),
];

pub fn report(plan: &Plan) -> String {
    let keys = String::from_ids(0..plan.entries as u64);
    let cache = Cache::new(plan.entries);
    keys.iter().for_each(|key| cache.insert(key.clone(), VALUE));

    let mut rng = SmallRng::seed_from_u64(0);
    let mut script = || Row::Hit.script(&keys, plan.operations, &mut rng);
    let rates = plan.medians(
        &CALLS,
        || Vec::from_iter((0..plan.threads).map(|_| script())),
        |(name, call), scripts| {
            let (elapsed, hits) = in_parallel(scripts, |script| {
                script.keys.iter().map(|key| call(&cache, key)).sum::<u64>()
            });
            let operations = plan.threads * plan.operations;
            assert_eq!(hits.iter().sum::<u64>(), operations as u64, "{name} missed");
            rate(operations, elapsed)
        },
    );

    let mut grid = Grid::new("", ["hits"]);
    for ((name, _), rate) in CALLS.iter().zip(rates) {
        grid.push(name, [figure(rate)]);
    }
    format!("Million operations a second by `&str`; {plan}.\n\n{grid}")
}
