//! Counts the distinct lines of files, on threads that share one table. The files are read into
//! memory first, so the rate is that of the table alone.
//!
//! `cargo run --release --example dedup -- [FILE]...`

mod support {
    pub mod input;
    pub mod outcome;
}

use std::fmt::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;
use std::{io, thread};

use clap::Parser;
use rand::prelude::*;
use tierhash::{FullReason, MAX_CAPACITY, Table};

use support::input;
use support::outcome::{Outcome, finish};

/// The text is kept until the program ends, so the table can borrow its lines and copy none.
type Line = &'static [u8];

/// Counts the distinct lines of files, as `sort -u FILE... | wc -l` does: spaces and blank
/// lines count. Line ends, byte-order marks and the choice of Unicode encoding do not.
#[derive(Parser)]
#[command(name = "dedup")]
struct Options {
    /// Text files, plain or gzipped, or - for standard input [default: a million generated URLs]
    files: Vec<PathBuf>,
    /// The most distinct lines to allow [default: the number of lines]
    #[arg(short, long)]
    capacity: Option<usize>,
    /// Threads that share the table [default: one a core]
    #[arg(short, long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

fn main() -> ExitCode {
    finish(run(&Options::parse()))
}

fn run(options: &Options) -> Outcome {
    let lines: &'static [Line] = load(&options.files)?.leak();
    let capacity = options.capacity.unwrap_or(lines.len().min(MAX_CAPACITY));
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let threads = options.threads.map_or(cores, usize::from);
    let seen = Arc::new(Table::builder(capacity).record_stats().build()?);

    let start = Instant::now();
    let mut workers = Vec::new();
    for share in lines.chunks(lines.len().div_ceil(threads).max(1)) {
        let seen = Arc::clone(&seen);
        workers.push(thread::Builder::new().spawn(move || add_all(&seen, share))?);
    }
    let mut refusals = Vec::new();
    for worker in workers {
        refusals.extend(worker.join().expect("a worker panicked").err());
    }
    // Adds in flight count against the capacity, so threads that race to add one line can be
    // refused just short of the limit. Now that none is in flight, a refusal is final.
    for (rest, _) in refusals {
        add_all(&seen, rest).map_err(|(_, reason)| explain(reason, capacity))?;
    }
    let rate = lines.len() as f64 / start.elapsed().as_secs_f64() / 1e6;

    let mut report = format!("{} distinct of {} lines\n", seen.len(), lines.len());
    writeln!(report, "{rate:.1} million lines a second\n")?;
    writeln!(report, "{}", seen.stats())?;
    Ok(report)
}

/// Adds lines until one is refused, and then returns those that are left, with the reason.
fn add_all<'a>(seen: &Table<Line, ()>, lines: &'a [Line]) -> Result<(), (&'a [Line], FullReason)> {
    for (index, &line) in lines.iter().enumerate() {
        if let Err(full) = seen.add(line, ()) {
            return Err((&lines[index..], full.reason()));
        }
    }
    Ok(())
}

fn explain(reason: FullReason, capacity: usize) -> String {
    match reason {
        FullReason::AtCapacity => {
            format!("more than {capacity} distinct lines: raise --capacity, or leave it out")
        }
        other => other.to_string(),
    }
}

fn load(files: &[PathBuf]) -> io::Result<Vec<Line>> {
    if files.is_empty() {
        return Ok(input::lines(generated_urls().leak().as_bytes()).collect());
    }
    let mut lines = Vec::new();
    for file in files {
        lines.extend(input::lines(input::read(file)?.leak()));
    }
    Ok(lines)
}

fn generated_urls() -> String {
    let mut rng = SmallRng::seed_from_u64(0);
    let articles = (0..1_000_000).map(|_| rng.random_range(0..800_000));
    articles
        .map(|id| format!("https://example.com/articles/{id}\n"))
        .collect()
}
