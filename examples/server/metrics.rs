//! `Stats` in Prometheus's text format.

use tierhash::Stats;

/// Prometheus chooses its parser by this.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A name, its help and its value.
type Metric = (&'static str, &'static str, fn(&Stats) -> u64);

#[rustfmt::skip]
const METRICS: [Metric; 12] = [
    ("entries", "Entries that are stored.", |stats| stats.entries as u64),
    ("capacity", "The most entries that may be stored.", |stats| stats.capacity as u64),
    ("bytes", "Memory held, apart from what keys and values own.", |stats| stats.bytes as u64),
    ("nodes_awaiting_reclamation", "Removed entries that have yet to be dropped.",
        |stats| stats.nodes_awaiting_reclamation as u64),
    ("hits_total", "Lookups that found an entry.", |stats| stats.hits),
    ("misses_total", "Lookups that found none.", |stats| stats.misses),
    ("adds_total", "Entries stored under a key that was absent.", |stats| stats.adds),
    ("expirations_total", "Entries that expired.", |stats| stats.expirations),
    ("evictions_total", "Entries that were evicted.", |stats| stats.evictions),
    ("refusals_total", "Writes that were refused.", |stats| stats.refusals),
    ("loads_total", "Loaders that were run.", |stats| stats.loads),
    ("load_failures_total", "Loaders that failed.", |stats| stats.load_failures),
];

pub fn render(tables: &[(&str, Stats)], source_reads: u64) -> String {
    let mut text = heading("source_reads_total", "Reads of the source that were tried.");
    text += &format!("source_reads_total {source_reads}\n");
    for (name, help, read) in METRICS {
        let name = format!("tierhash_{name}");
        text += &heading(&name, help);
        for (table, stats) in tables {
            text += &format!("{name}{{table=\"{table}\"}} {}\n", read(stats));
        }
    }
    text
}

fn heading(name: &str, help: &str) -> String {
    let is_counter = name.ends_with("_total");
    let kind = if is_counter { "counter" } else { "gauge" };
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
}
