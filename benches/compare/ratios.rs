//! Each of ours beside its counterparts, as one figure for the six rows.

use crate::distance::{Distance, FAR};
use crate::support::contender::Contender::{self, *};
use crate::support::grid::{Grid, figure};
use crate::support::workload::Row;
use crate::throughput::Rates;

const PAIRS: [(Contender, Contender); 12] = [
    (Map, Dashmap),
    (Map, Scc),
    (Map, Papaya),
    (Table, Dashmap),
    (Table, Scc),
    (Table, Papaya),
    (TableTtl, DashmapTtl),
    (TableTtl, Moka),
    (Cache, QuickCache),
    (MapServer, DashmapTtl),
    (CacheServer, QuickCacheServer),
    (CacheServer, MokaServer),
];

/// A table of the pairs that ran all six rows, if any did.
pub fn report(rates: &Rates) -> String {
    let mut grid = Grid::new("", ["against", "ratio", "cores near", "cores far"]);
    for (ours, peer) in PAIRS {
        let at = |distance| mean_ratio(ours, peer, |row, who| rates.get_at(distance, row, who));
        if let Some(overall) = mean_ratio(ours, peer, |row, who| rates.get(row, who)) {
            let (near, far) = (at(Distance::Near), at(Distance::Far));
            let [near, far] = [near, far].map(Option::unwrap_or_default);
            grid.push(ours.label(), [peer.label(), &overall, &near, &far]);
        }
    }
    if grid.is_empty() {
        return String::new();
    }
    format!(
        "\nRatios of the rates, as the geometric mean of the six rows from hits to churn. The last \
         two columns count only the turns in which a cache line went between two cores and back in \
         under, or over, {FAR:?}. They are blank if a row had no such turn.\n\n{grid}"
    )
}

fn mean_ratio(
    ours: Contender,
    peer: Contender,
    rate: impl Fn(Row, Contender) -> Option<f64>,
) -> Option<String> {
    let ratio = |&row| Some(rate(row, ours)? / rate(row, peer)?);
    let product: f64 = Row::SIX.iter().map(ratio).product::<Option<_>>()?;
    Some(figure(product.powf(1.0 / Row::SIX.len() as f64)))
}
