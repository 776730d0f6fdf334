//! `Stats` in Prometheus's text format.

use tierhash::Stats;

type Metric = (&'static str, fn(&Stats) -> u64);

const METRICS: [Metric; 12] = [
    ("entries", |stats| stats.entries as u64),
    ("capacity", |stats| stats.capacity as u64),
    ("bytes", |stats| stats.bytes as u64),
    ("nodes_awaiting_reclamation", |stats| {
        stats.nodes_awaiting_reclamation as u64
    }),
    ("hits_total", |stats| stats.hits),
    ("misses_total", |stats| stats.misses),
    ("adds_total", |stats| stats.adds),
    ("expirations_total", |stats| stats.expirations),
    ("evictions_total", |stats| stats.evictions),
    ("refusals_total", |stats| stats.refusals),
    ("loads_total", |stats| stats.loads),
    ("load_failures_total", |stats| stats.load_failures),
];

pub fn render(tables: &[(&str, Stats)], source_reads: u64) -> String {
    let mut text =
        format!("# TYPE source_reads_total counter\nsource_reads_total {source_reads}\n");
    for (name, read) in METRICS {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        text += &format!("# TYPE tierhash_{name} {kind}\n");
        for (table, stats) in tables {
            text += &format!("tierhash_{name}{{table=\"{table}\"}} {}\n", read(stats));
        }
    }
    text
}
