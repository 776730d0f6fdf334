//! Hit ratios of both eviction policies beside quick_cache and moka.
//!
//! `cargo bench --bench hit_ratio -- [--threads N] [FILE[:CAPACITY,...]]...`

mod cases;
#[path = "../examples/support/input.rs"]
mod input;
mod support;
#[path = "../examples/support/trace.rs"]
mod trace;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clap::Parser;

use cases::{Case, load, parse_case};
use support::contender::Contender::{self, *};
use support::grid::{Grid, grouped};
use support::is_benchmarking;
use support::subject::in_parallel;
use trace::Trace;

const CONTENDERS: [Contender; 4] = [Cache, CacheLru, QuickCache, Moka];

/// moka applies its policy in batches. Left to its own pace, it would exceed small capacities.
const REQUESTS_BETWEEN_PENDING_TASKS: usize = 16;

/// Replays traces from a cold start: get, and insert on a miss.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench hit_ratio --")]
struct Options {
    /// Traces of one key a line, plain or gzipped [default: generated ones]
    #[arg(value_name = "FILE[:CAPACITY,...]", value_parser = parse_case)]
    cases: Vec<Case>,
    /// Threads that take requests from the trace in turn
    #[arg(short, long, default_value = "1")]
    threads: NonZeroUsize,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let (options, generated_length) = if is_benchmarking() {
        (Options::parse(), 500_000)
    } else {
        (Options::parse_from(["hit_ratio"]), 1_000)
    };
    match load(options.cases, generated_length) {
        Ok(traces) => {
            print!("{}", compare(&traces, options.threads.get()));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn compare(traces: &[(Trace, Vec<usize>)], threads: usize) -> Grid {
    let mut grid = Grid::new(
        "hits, %",
        ["capacity"]
            .into_iter()
            .chain(CONTENDERS.map(Contender::label)),
    );
    let mut push = |label: &str, capacity: String, percentages: [f64; CONTENDERS.len()]| {
        grid.push(
            label,
            [capacity]
                .into_iter()
                .chain(percentages.map(|p| format!("{p:.1}"))),
        );
    };
    let mut lines = Vec::new();
    for (trace, capacities) in traces {
        for &capacity in capacities {
            let line =
                CONTENDERS.map(|contender| hit_percentage(contender, capacity, trace, threads));
            push(&trace.name, grouped(capacity), line);
            lines.push(line);
        }
    }
    let mean =
        |column: usize| lines.iter().map(|line| line[column]).sum::<f64>() / lines.len() as f64;
    push("mean", String::new(), std::array::from_fn(mean));
    grid
}

fn hit_percentage(contender: Contender, capacity: usize, trace: &Trace, threads: usize) -> f64 {
    let cache = contender.build::<u64>(capacity, &[]);
    // One shared cursor keeps the requests near their order. `Relaxed`: it guards no memory.
    let cursor = AtomicUsize::new(0);
    let (_, hits) = in_parallel(0..threads, |_| {
        let mut hits = 0;
        loop {
            let index = cursor.fetch_add(1, Relaxed);
            let Some(key) = trace.requests.get(index) else {
                return hits;
            };
            hits += usize::from(cache.request(key));
            if (index + 1).is_multiple_of(REQUESTS_BETWEEN_PENDING_TASKS) {
                cache.finish_pending_work();
            }
        }
    });
    trace.percentage(hits.into_iter().sum())
}
