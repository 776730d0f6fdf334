//! The ratios that tierhash aims for, and whether a run met them.

use crate::support::contender::Contender::{self, *};
use crate::support::grid::Grid;
use crate::support::workload::Row::{self, *};
use crate::throughput::Rates;

/// On each of `rows`, `ours` should be `ratio` times as fast as the best of `peers`.
struct Target {
    ours: Contender,
    peers: &'static [Contender],
    rows: &'static [Row],
    ratio: f64,
}

const PLAIN_MAPS: &[Contender] = &[Dashmap, Scc, Papaya];
const ALL_PEERS: &[Contender] = &[Dashmap, DashmapTtl, Scc, Papaya, QuickCache, Moka];

#[rustfmt::skip]
const TARGETS: &[Target] = &[
    Target { ours: Table,    peers: PLAIN_MAPS,    ratio: 1.0, rows: &[Hit, Miss, Zipf, Write5] },
    Target { ours: Table,    peers: PLAIN_MAPS,    ratio: 0.9, rows: &[Write50, Churn] },
    Target { ours: Table,    peers: &[Papaya],     ratio: 3.0, rows: &[Write50, Churn] },
    Target { ours: TableTtl, peers: &[DashmapTtl], ratio: 1.5, rows: Row::SIX },
    Target { ours: TableTtl, peers: &[Moka],       ratio: 8.0, rows: Row::SIX },
    Target { ours: Cache,    peers: &[QuickCache], ratio: 1.3, rows: Row::SIX },
    Target { ours: Cache,    peers: &[QuickCache], ratio: 1.3, rows: &[Evict] },
    Target { ours: TableTtl, peers: ALL_PEERS,     ratio: 3.0, rows: &[GetMany] },
];

/// The peers' rows that `row` is held against. A loop of hits can be read two ways: with a call and
/// a pin for each key, as on every other row, or with one pin for the batch where a peer has that.
fn counterparts(row: Row) -> Vec<Row> {
    match row {
        GetMany => vec![Hit, GetMany],
        _ => vec![row],
    }
}

impl Target {
    /// The table cells for our `row` against the peers' `theirs`, if the run measured both sides.
    fn judge(&self, row: Row, theirs: Row, rates: &Rates) -> Option<[String; 5]> {
        let peers = Vec::from_iter(
            self.peers
                .iter()
                .filter_map(|&peer| Some((peer, rates.get(theirs, peer)?))),
        );
        let &(best, best_rate) = peers.iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let ratio = rates.get(row, self.ours)? / best_rate;
        // A peer that was left out might have been the best.
        let is_undecided = peers.len() < self.peers.len() && ratio >= self.ratio;
        let outcome = if is_undecided {
            "met so far"
        } else {
            outcome(ratio >= self.ratio)
        };
        let against = if theirs == row {
            best.label().to_owned()
        } else {
            format!("{}'s {}", best.label(), theirs.label())
        };
        Some([
            row.label().to_owned(),
            against,
            // Rounded down, so that a miss never reads as its target.
            format!("{:.2}", (ratio * 100.0).floor() / 100.0),
            format!("{:.1}", self.ratio),
            outcome.to_owned(),
        ])
    }
}

pub fn outcome(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

/// The most resident bytes an entry that a contender should take.
pub fn bytes_an_entry(contender: Contender) -> Option<f64> {
    match contender {
        TableTtl => Some(34.0),
        Cache | CacheTtl => Some(44.0),
        _ => None,
    }
}

/// A table of the targets that the run bears on, if there are any.
pub fn report(rates: &Rates) -> String {
    let mut grid = Grid::new("", ["row", "against", "ratio", "target", ""]);
    for target in TARGETS {
        for &row in target.rows {
            for theirs in counterparts(row) {
                if let Some(cells) = target.judge(row, theirs, rates) {
                    grid.push(target.ours.label(), cells);
                }
            }
        }
    }
    if grid.is_empty() {
        String::new()
    } else {
        format!("\n{grid}")
    }
}
