//! The interleaved comparison with other maps and caches. docs/performance.md gives the method,
//! and `cargo bench --bench compare -- --help` the options.

mod chart;
mod construction;
mod distance;
mod fetch;
mod growth;
mod latency;
mod memory;
mod options;
mod oversubscribed;
mod page;
mod past;
mod plan;
mod ratios;
mod stall;
#[path = "../support/mod.rs"]
mod support;
mod throughput;

use std::io;
use std::process::ExitCode;
use std::time::Instant;

use options::{Options, Section};
use plan::Plan;
use support::contender::Contender::{self, *};
use support::option_name;
use support::workload::Row;
use throughput::Rates;

const EVERYONE: &[Contender] = &[
    Map, Table, TableTtl, Cache, Dashmap, DashmapTtl, Scc, Papaya, QuickCache, Moka, Hashbrown,
];
/// The fastest of each kind, for the sections that vary one thing.
const LEADERS: &[Contender] = &[
    Map, Table, TableTtl, Cache, Dashmap, Scc, Papaya, QuickCache, Hashbrown,
];
/// With a TTL, statistics and a removal listener, or as many of them as each has.
const SERVING: &[Contender] = &[
    MapServer,
    DashmapTtl,
    CacheServer,
    QuickCacheServer,
    MokaServer,
];
const GROWING: &[Contender] = &[Map, Table, Cache, Dashmap, Scc, Papaya];
const WITH_PINS: &[Contender] = &[Table, TableTtl, Cache, Papaya];
const WITH_GUARDS: &[Contender] = &[Table, TableTtl, Cache, Dashmap, Scc, Papaya];

fn main() -> ExitCode {
    match run(&Options::from_command_line()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> io::Result<()> {
    if let Some(contender) = options.weigh {
        return memory::weigh(contender, options.entries, options.threads);
    }
    let publish = |name: &str, text: &str| {
        println!("## {name}\n\n{text}");
        if options.write {
            page::replace_section(name, text)
        } else {
            Ok(())
        }
    };
    publish("machine", &page::machine())?;
    for section in options.sections() {
        let (name, start) = (option_name(&section), Instant::now());
        publish(&name, &measure(section, options)?)?;
        eprintln!("({name} took {:.1?})\n", start.elapsed());
    }
    Ok(())
}

/// Runs a section and returns its Markdown.
fn measure(section: Section, options: &Options) -> io::Result<String> {
    let variation = |contenders, rows| options.plan(contenders, rows).shortened(5);
    let six_rows = variation(LEADERS, Row::SIX);
    let rates = |plan| Rates::measure::<u64>(plan).to_string();
    let headline = |contenders, more_rows| {
        Rates::measure::<u64>(Plan {
            notes_distance: options.threads > 1,
            ..options.plan(contenders, &[Row::SIX, more_rows].concat())
        })
    };
    let with_ratios = |rates: Rates| format!("{rates}{}", ratios::report(&rates));
    Ok(match section {
        Section::Main => {
            let rates = headline(EVERYONE, &[Row::Evict, Row::GetMany]);
            if options.write {
                page::replace_chart(&chart::draw(&rates))?;
            }
            with_ratios(rates)
        }
        Section::Server => with_ratios(headline(SERVING, &[Row::Evict])),
        Section::Oversubscribed => oversubscribed::report(&options.plan(&[], &[])),
        Section::Memory => {
            let mut contenders = EVERYONE.to_vec();
            contenders.splice(4..4, [CacheTtl, CacheLru]);
            memory::report(&options.plan(&contenders, &[]))?
        }
        Section::Small => rates(six_rows.with_entries(options.entries / 100)),
        Section::Large => rates(six_rows.with_entries(options.entries * 10)),
        Section::OneThread => rates(Plan {
            threads: 1,
            ..six_rows
        }),
        Section::EightThreads => rates(six_rows.spread_over(8)),
        Section::Strings => Rates::measure::<String>(six_rows).to_string(),
        Section::HotKey => rates(variation(LEADERS, &[Row::HotRead, Row::HotWrite])),
        Section::ResetTtl => rates(variation(&[TableTtl, TableReset, MokaIdle], Row::SIX)),
        Section::Pinned => rates(variation(WITH_PINS, &[Row::Hit, Row::Pinned])),
        Section::Growth => growth::report(&options.plan(GROWING, &[]).writers_only()),
        Section::Build => construction::report(&options.plan(EVERYONE, &[])),
        Section::Aged => {
            throughput::aged(six_rows.writers_only().with_entries(options.entries / 10))
        }
        Section::Latency => {
            let plan = variation(EVERYONE, &[Row::Hit, Row::Churn, Row::Evict]);
            latency::report(&plan.shortened(2))
        }
        Section::Stall => stall::report(&variation(WITH_GUARDS, &[])),
        Section::Fetch => fetch::report(&variation(&[], &[]).with_entries(options.entries / 100)),
        Section::Past => past::report(&variation(&[], &[]).shortened(4)),
    })
}
