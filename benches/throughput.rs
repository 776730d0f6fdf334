//! The six rows and get-or-insert under eviction, on 1 and 2 threads, under criterion.
//!
//! Use this to follow one case from change to change, as in
//! `cargo bench --bench throughput -- 'churn/table-ttl/'`. To compare contenders use `compare`,
//! which interleaves them.

mod support;

use std::cell::LazyCell;
use std::time::Duration;

use criterion::{
    BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main,
};

use support::contender::Contender::{self, *};
use support::field::Field;
use support::workload::Row;
use support::{is_benchmarking, option_name};

const CONTENDERS: [Contender; 8] = [Map, TableTtl, Cache, Dashmap, Scc, Papaya, QuickCache, Moka];

/// Operations a thread in one iteration.
const OPERATIONS: usize = 20_000;

fn rows(criterion: &mut Criterion) {
    let entries = if is_benchmarking() { 1_000_000 } else { 1_000 };
    for &row in Row::SIX.iter().chain(&[Row::Evict]) {
        let mut group = criterion.benchmark_group(option_name(&row));
        group.sampling_mode(SamplingMode::Flat);
        for contender in CONTENDERS
            .into_iter()
            .filter(|contender| contender.runs(row))
        {
            // Filled only if the filter lets one of its cases run.
            let field = LazyCell::new(|| Field::<u64>::new(&[contender], entries));
            let entrant = LazyCell::new(|| field.line_up(row)[0]);
            for threads in [1, 2] {
                group.throughput(Throughput::Elements((threads * OPERATIONS) as u64));
                let id = BenchmarkId::new(option_name(&contender), threads);
                group.bench_function(id, |bencher| {
                    // The fill must not count against criterion's warm-up time.
                    let entrant = *entrant;
                    bencher.iter_custom(|iterations| {
                        let length = OPERATIONS * iterations as usize;
                        entrant.time(row, &field.scripts(row, threads, length), length)
                    });
                });
            }
        }
        group.finish();
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(800));
    targets = rows
}
criterion_main!(benches);
