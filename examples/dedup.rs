//! Counts the distinct lines of files, on threads that share one map. The files are streamed, so
//! memory follows the distinct lines.
//!
//! `cargo run --release --example dedup -- [FILE]...`

mod support {
    pub mod input;
    pub mod outcome;
}

use std::error::Error;
use std::fmt::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;
use std::{io, iter, thread};

use clap::Parser;
use rand::prelude::*;
use tierhash::{FullReason, Map, Stats, Table};

use support::input::{self, Block};
use support::outcome::{Outcome, finish};

type Line = Box<[u8]>;
type Blocks<'a> = Box<dyn Iterator<Item = io::Result<Block>> + Send + 'a>;

/// Counts the distinct lines of files, as `sort -u FILE... | wc -l` does: spaces and blank
/// lines count. Line ends, byte-order marks and the choice of Unicode encoding do not.
#[derive(Parser)]
#[command(name = "dedup")]
struct Options {
    /// Text files, plain or gzipped, or - for standard input [default: a million generated URLs]
    files: Vec<PathBuf>,
    /// The most distinct lines to allow [default: no limit]
    #[arg(short, long)]
    capacity: Option<usize>,
    /// Threads that share the map [default: one a core]
    #[arg(short, long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

/// The lines seen so far.
enum Seen {
    Unlimited(Map<Line, ()>),
    Limited(Table<Line, ()>),
}

impl Seen {
    /// Looks first, so that a repeated line is never copied.
    fn add(&self, line: &[u8]) -> Result<(), FullReason> {
        match self {
            Self::Unlimited(map) if map.get(line).is_none() => _ = map.add(line.into(), ()),
            Self::Limited(table) if table.get(line).is_none() => {
                table.add(line.into(), ()).map_err(|full| full.reason())?;
            }
            _ => {}
        }
        Ok(())
    }

    fn add_all(&self, block: &Block) -> Result<Tally, FullReason> {
        let mut tally = Tally::default();
        for line in block.lines() {
            self.add(line)?;
            tally.lines += 1;
            tally.blanks += u64::from(input::is_blank(line));
        }
        Ok(tally)
    }

    fn stats(&self) -> Stats {
        match self {
            Self::Unlimited(map) => map.stats(),
            Self::Limited(table) => table.stats(),
        }
    }

    fn explain(&self, reason: FullReason) -> String {
        match (self, reason) {
            (Self::Limited(table), FullReason::AtCapacity) => format!(
                "more than {} distinct lines: raise --capacity, or leave it out",
                table.capacity()
            ),
            _ => reason.to_string(),
        }
    }
}

#[derive(Default)]
struct Tally {
    lines: u64,
    blanks: u64,
}

impl Tally {
    fn include(&mut self, other: Self) {
        self.lines += other.lines;
        self.blanks += other.blanks;
    }
}

fn main() -> ExitCode {
    finish(run(&Options::parse()))
}

fn run(options: &Options) -> Outcome {
    let seen = match options.capacity {
        None => Seen::Unlimited(Map::builder().record_stats().build()?),
        Some(capacity) => Seen::Limited(Table::builder(capacity).record_stats().build()?),
    };
    let blocks: Blocks = match &options.files[..] {
        [] => Box::new(generated_urls().map(Ok)),
        files => Box::new(files.iter().flat_map(|file| input::blocks(file))),
    };
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);

    let start = Instant::now();
    let Tally { lines, blanks } = count(&seen, blocks, options.threads.map_or(cores, usize::from))?;
    let rate = lines as f64 / start.elapsed().as_secs_f64() / 1e6;

    let stats = seen.stats();
    let mut report = format!("{} distinct of {lines} lines\n", stats.entries);
    if blanks > 0 {
        let plural = if blanks == 1 { "" } else { "s" };
        writeln!(report, "{blanks} blank line{plural} among the {lines}")?;
    }
    writeln!(report, "{rate:.1} million lines a second, reading included")?;
    writeln!(report, "\n{stats}")?;
    Ok(report)
}

fn count(seen: &Seen, blocks: Blocks, threads: usize) -> Result<Tally, Box<dyn Error>> {
    let blocks = Mutex::new(blocks);
    let (mut tally, mut refused) = (Tally::default(), Vec::new());
    thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, || work(seen, &blocks));
        for worker in Vec::from_iter((0..threads).map(spawn)) {
            let (share, block) = worker?.join().expect("a worker panicked")?;
            tally.include(share);
            refused.extend(block.map(Ok));
        }
        io::Result::Ok(())
    })?;
    // Adds in flight count against the capacity, so threads that race to add one line can be
    // refused just short of the limit. Now that none is in flight, a refusal is final.
    let unread = blocks.into_inner().expect("no worker panicked");
    for block in refused.into_iter().chain(unread) {
        let added = seen.add_all(&block?);
        tally.include(added.map_err(|reason| seen.explain(reason))?);
    }
    Ok(tally)
}

/// Adds blocks until none is left, or until it must hand one back because a line was refused.
fn work(seen: &Seen, blocks: &Mutex<Blocks>) -> io::Result<(Tally, Option<Block>)> {
    let next = || {
        let mut blocks = blocks.lock().expect("no worker panicked");
        // After an error, the other workers should read no further.
        let block = blocks.next().transpose();
        block.inspect_err(|_| *blocks = Box::new(iter::empty()))
    };
    let mut tally = Tally::default();
    while let Some(block) = next()? {
        match seen.add_all(&block) {
            Ok(added) => tally.include(added),
            Err(_) => return Ok((tally, Some(block))),
        }
    }
    Ok((tally, None))
}

fn generated_urls() -> impl Iterator<Item = Block> {
    let mut rng = SmallRng::seed_from_u64(0);
    (0..200).map(move |_| {
        let articles = (0..5_000).map(|_| rng.random_range(0..800_000));
        let urls = articles.map(|id| format!("https://example.com/articles/{id}\n"));
        Block {
            text: String::from_iter(urls).into_bytes(),
            end: b'\n',
        }
    })
}
