//! Sizes a cache from a log: replays its keys and prints the hit ratios of both policies.
//!
//! `cargo run --release --example replay -- [FILE]...`

mod support {
    pub mod input;
    pub mod outcome;
    pub mod trace;
}

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use foldhash::fast::FixedState;
use tierhash::{BuildError, Cache, Eviction};

use support::outcome::{Outcome, finish};
use support::trace::{Pattern, Trace};

/// Replays each trace from a cold start (get, and insert on a miss) and prints its hit ratios.
#[derive(Parser)]
#[command(name = "replay")]
struct Options {
    /// Traces of one key a line, plain or gzipped, or - for standard input [default: a generated one]
    files: Vec<PathBuf>,
    /// Capacities to try, such as 1000,5000 [default: 1% to 50% of the distinct keys]
    #[arg(short, long, value_delimiter = ',')]
    capacity: Option<Vec<usize>>,
}

fn main() -> ExitCode {
    finish(run(&Options::parse()))
}

fn run(options: &Options) -> Outcome {
    if options.files.is_empty() {
        return report(&Trace::generate(Pattern::Scans, 200_000), options);
    }
    let mut reports = Vec::new();
    for file in &options.files {
        reports.push(report(&Trace::read(file)?, options)?);
    }
    Ok(reports.join("\n"))
}

fn report(trace: &Trace, options: &Options) -> Outcome {
    let (name, requests, keys) = (&trace.name, trace.requests.len(), trace.distinct);
    let ceiling = trace.percentage(requests - keys);
    let mut report = format!("{name}: {requests} requests for {keys} keys\n");
    writeln!(
        report,
        "a cache that held them all would hit {ceiling:.2}%\n"
    )?;

    writeln!(
        report,
        "  capacity          Adaptive hits               Lru hits"
    )?;
    let default_capacities = trace.capacities(&[1, 2, 5, 10, 20, 50]);
    for &capacity in options.capacity.as_ref().unwrap_or(&default_capacities) {
        write!(report, "{capacity:>10}")?;
        for policy in [Eviction::Adaptive, Eviction::Lru] {
            let hits = count_hits(&trace.requests, capacity, policy)?;
            write!(report, " {hits:>14} {:>6.2}%", trace.percentage(hits))?;
        }
        writeln!(report)?;
    }
    Ok(report)
}

fn count_hits(requests: &[u64], capacity: usize, policy: Eviction) -> Result<usize, BuildError> {
    // The adaptive policy remembers keys by their hashes, so a fixed seed makes runs repeatable.
    let builder = Cache::builder(capacity).hasher(FixedState::default());
    let cache = builder.eviction(policy).build()?;
    let mut hits = 0;
    for &key in requests {
        if cache.get(&key).is_some() {
            hits += 1;
        } else {
            cache.insert(key, ());
        }
    }
    Ok(hits)
}
