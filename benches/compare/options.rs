//! The command line.

use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};

use crate::plan::{MIN_ENTRIES, MIN_OPERATIONS, Plan};
use crate::support::contender::Contender;
use crate::support::workload::Row;

/// Compares tierhash with other maps and caches. docs/performance.md gives the method.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench compare --")]
pub struct Options {
    /// Sections to run [default: all, or `main` if rows or contenders are chosen]
    #[arg(short, long, value_delimiter = ',')]
    sections: Vec<Section>,
    /// Rows to run in place of each section's own
    #[arg(short, long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Contenders to run in place of each section's own
    #[arg(short, long, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// Threads that share each map
    #[arg(short, long, default_value_t = 2, value_parser = at_least(1))]
    pub threads: usize,
    /// Entries in each map, and its capacity
    #[arg(short, long, default_value_t = 1_000_000, value_parser = at_least(MIN_ENTRIES))]
    pub entries: usize,
    /// Timed rounds, after one that warms up
    #[arg(short = 'n', long, default_value_t = 5, value_parser = at_least(1))]
    rounds: usize,
    /// Operations a thread in each round of `main` and `server`; the other sections run fewer
    #[arg(short, long, default_value_t = 1_000_000, value_parser = at_least(MIN_OPERATIONS))]
    operations: usize,
    /// Redraw the sections that ran in docs/performance.md, and the chart if `main` ran
    #[arg(long)]
    pub write: bool,
    /// Be the child process that measures one contender's memory
    #[arg(long, hide = true)]
    pub weigh: Option<Contender>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn at_least(minimum: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(minimum as u64..=u32::MAX.into())
}

impl Options {
    /// Reads the command line. Under `cargo test`, chooses a tiny run of every section instead.
    pub fn from_command_line() -> Self {
        if crate::support::is_benchmarking() {
            return Self::parse();
        }
        Self {
            entries: MIN_ENTRIES,
            operations: MIN_OPERATIONS,
            rounds: 1,
            ..Self::parse_from(["compare"])
        }
    }

    pub fn sections(&self) -> Vec<Section> {
        if self.rows.is_empty() && self.contenders.is_empty() {
            chosen_or(&self.sections, Section::value_variants())
        } else {
            chosen_or(&self.sections, &[Section::Main])
        }
    }

    /// The plan for a section whose own choice is `contenders` and `rows`.
    pub fn plan(&self, contenders: &[Contender], rows: &[Row]) -> Plan {
        Plan {
            contenders: chosen_or(&self.contenders, contenders),
            rows: chosen_or(&self.rows, rows),
            threads: self.threads,
            entries: self.entries,
            rounds: self.rounds,
            operations: self.operations,
            notes_distance: false,
        }
    }
}

fn chosen_or<T: Clone>(chosen: &[T], default: &[T]) -> Vec<T> {
    if chosen.is_empty() { default } else { chosen }.to_vec()
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Section {
    /// Every contender on every row, and the mean ratios
    Main,
    /// With a TTL, statistics and a removal listener
    Server,
    /// 2, 8 and 32 writers of large values: the values alive, the rate and the longest insert
    Oversubscribed,
    /// Resident bytes an entry
    Memory,
    /// A hundredth of the entries
    Small,
    /// Ten times the entries
    Large,
    /// One thread
    OneThread,
    /// Eight threads
    EightThreads,
    /// `String` keys
    Strings,
    /// Every thread on one key
    HotKey,
    /// Deadlines that move on every read
    ResetTtl,
    /// Batches of reads under one pin
    Pinned,
    /// Filling from empty, and the slowest inserts meanwhile
    Growth,
    /// Building and dropping a small map
    Build,
    /// After 100 times the capacity in churn
    Aged,
    /// Percentiles of the time that one operation takes
    Latency,
    /// While a thread sleeps holding a read guard
    Stall,
    /// Hits through the loading calls
    Fetch,
    /// After bursts of threads, loads and moved deadlines
    Past,
}
