//! The speed of `Cache` beside quick_cache on traces, where a cache is small and evicts often.
//!
//! `cargo bench --bench replay_speed -- [--rounds N] [FILE[:CAPACITY,...]]...`

mod cases;
#[path = "../examples/support/input.rs"]
mod input;
mod support;
#[expect(dead_code, reason = "this benchmark reports no hit ratios")]
#[path = "../examples/support/trace.rs"]
mod trace;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clap::Parser;

use cases::{Case, load, parse_case};
use support::contender::Contender;
use support::grid::{Grid, figure, grouped};
use support::is_benchmarking;
use support::subject::in_parallel;
use support::workload::{Calls, Script};
use trace::Trace;

const THREADS: [usize; 2] = [1, 2];
/// Requests that a thread takes at once: the trace stays near its order, and taking costs little.
const CHUNK: usize = 256;

/// Replays traces from a cold start: get, and insert on a miss. Both caches hash with foldhash.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench replay_speed --")]
struct Options {
    /// Traces of one key a line, plain or gzipped [default: generated ones]
    #[arg(value_name = "FILE[:CAPACITY,...]", value_parser = parse_case)]
    cases: Vec<Case>,
    /// Replays of each case by each cache. They alternate, and the median is reported
    #[arg(short, long, default_value = "9")]
    rounds: NonZeroUsize,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let (options, generated_length) = if is_benchmarking() {
        (Options::parse(), 500_000)
    } else {
        (Options::parse_from(["replay_speed", "-r1"]), 1_000)
    };
    match load(options.cases, generated_length) {
        Ok(traces) => {
            compare(traces, options.rounds.get());
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn compare(traces: Vec<(Trace, Vec<usize>)>, rounds: usize) {
    let headings = THREADS.into_iter().flat_map(|threads| {
        ["Cache", "quick_cache", "ratio"].map(|column| format!("{column}, {threads}T"))
    });
    let mut grid = Grid::new(
        "million requests a second",
        ["capacity".into()].into_iter().chain(headings),
    );
    let mut ratios = Vec::new();
    for (trace, capacities) in traces {
        let script = Script {
            keys: trace.requests,
            calls: Calls::GetOrInsert,
        };
        for capacity in capacities {
            let mut cells = vec![grouped(capacity)];
            for threads in THREADS {
                let [ours, theirs] = median_rates(&script, capacity, threads, rounds);
                let ratio = ours / theirs;
                cells.extend([figure(ours), figure(theirs), format!("{ratio:.2}")]);
                ratios.push(ratio);
            }
            grid.push(&trace.name, cells);
        }
    }
    let mean = ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64;
    let lowest = ratios.into_iter().fold(f64::INFINITY, f64::min);
    println!("{grid}");
    println!(
        "The geometric mean of the ratios is {:.2}, and the lowest is {lowest:.2}.",
        mean.exp()
    );
}

/// Of `Cache` and of quick_cache. They alternate, so that a busy spell slows both.
fn median_rates(script: &Script<u64>, capacity: usize, threads: usize, rounds: usize) -> [f64; 2] {
    let contenders = [Contender::Cache, Contender::QuickCache];
    let round = |_| contenders.map(|contender| rate(contender, script, capacity, threads));
    let mut rates = Vec::from_iter((0..rounds).map(round));
    [0, 1].map(|side| {
        rates.sort_by(|a, b| a[side].total_cmp(&b[side]));
        rates[rounds / 2][side]
    })
}

/// In millions of requests a second.
fn rate(contender: Contender, script: &Script<u64>, capacity: usize, threads: usize) -> f64 {
    let cache = contender.build::<u64>(capacity, &[]);
    let length = script.keys.len();
    // `Relaxed`: it only divides the work.
    let cursor = AtomicUsize::new(0);
    let (elapsed, _) = in_parallel(0..threads, |_| {
        let starts = std::iter::repeat_with(|| cursor.fetch_add(CHUNK, Relaxed));
        (starts.take_while(|&start| start < length))
            .map(|start| cache.run_script(script, start..length.min(start + CHUNK)))
            .sum::<u64>()
    });
    length as f64 / elapsed.as_secs_f64() / 1e6
}
