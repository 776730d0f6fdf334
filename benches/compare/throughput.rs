//! Operations a second, row by row.

use std::fmt;

use crate::distance::Distance;
use crate::plan::{Plan, median, rate};
use crate::support::contender::Contender;
use crate::support::field::Field;
use crate::support::grid::{Grid, figure};
use crate::support::workload::{Key, Row};

/// How many times the capacity passes through a map before it counts as aged.
const TURNOVERS: usize = 100;

/// The rate in one turn, and how far apart the cores were, if that is known.
type Sample = (f64, Option<Distance>);

/// Million operations a second for each row and contender of a plan.
pub struct Rates {
    pub plan: Plan,
    measured: Vec<(Row, Contender, Vec<Sample>)>,
}

impl Rates {
    pub fn measure<K: Key>(plan: Plan) -> Self {
        Self::after_turnovers::<K>(plan, 0)
    }

    fn after_turnovers<K: Key>(plan: Plan, turnovers: usize) -> Self {
        let mut measured = Vec::new();
        let mut running_order = plan.rows.clone();
        running_order.sort();
        // Rows share their maps until one changes which keys are stored.
        for rows in running_order.split_inclusive(|row| row.changes_keys()) {
            let mut contenders = plan.contenders.clone();
            contenders.retain(|contender| rows.iter().any(|&row| contender.runs(row)));
            let field = Field::<K>::aged(&contenders, plan.entries, turnovers, plan.threads);
            for &row in rows {
                let samples = plan
                    .runners(row)
                    .into_iter()
                    .zip(measure_row(&plan, &field, row));
                measured.extend(samples.map(|(contender, samples)| (row, contender, samples)));
            }
        }
        Self { plan, measured }
    }

    pub fn get(&self, row: Row, contender: Contender) -> Option<f64> {
        self.median_of(row, contender, |_| true)
    }

    /// The rate in the turns that ran at `distance`, if any did.
    pub fn get_at(&self, distance: Distance, row: Row, contender: Contender) -> Option<f64> {
        self.median_of(row, contender, |sample| sample.1 == Some(distance))
    }

    fn median_of(
        &self,
        row: Row,
        contender: Contender,
        counts: impl Fn(&&Sample) -> bool,
    ) -> Option<f64> {
        let mut measured = self.measured.iter();
        let (_, _, samples) = measured.find(|&&(r, c, _)| r == row && c == contender)?;
        let rates = Vec::from_iter(samples.iter().filter(counts).map(|sample| sample.0));
        (!rates.is_empty()).then(|| median(rates))
    }

    /// A line for each contender and a column for each row.
    fn grid(&self, cell: impl Fn(Row, Contender) -> Option<String>) -> Grid {
        let Plan {
            rows, contenders, ..
        } = &self.plan;
        let mut grid = Grid::new("", rows.iter().map(|row| row.label()));
        for &contender in contenders {
            let cells = rows
                .iter()
                .map(|&row| cell(row, contender).unwrap_or_default());
            grid.push(contender.label(), cells);
        }
        grid
    }
}

impl fmt::Display for Rates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grid = self.grid(|row, contender| self.get(row, contender).map(figure));
        write!(f, "Million operations a second; {}.\n\n{grid}", self.plan)
    }
}

fn measure_row<K: Key>(plan: &Plan, field: &Field<K>, row: Row) -> Vec<Vec<Sample>> {
    plan.take_turns(
        &field.line_up(row),
        || field.scripts(row, plan.threads, plan.operations),
        |entrant, scripts| {
            let length = entrant.contender.share_of(plan.operations);
            let turn = || rate(length * plan.threads, entrant.time(row, scripts, length));
            if plan.notes_distance {
                Distance::during(turn)
            } else {
                (turn(), None)
            }
        },
    )
}

/// Rates after long churn, beside those of newly filled maps.
pub fn aged(plan: Plan) -> String {
    let new = Rates::measure::<u64>(plan.clone());
    let aged = Rates::after_turnovers::<u64>(plan, TURNOVERS);
    let grid = aged.grid(|row, contender| {
        let (aged, new) = (aged.get(row, contender)?, new.get(row, contender)?);
        Some(format!("{} ({})", figure(aged), figure(new)))
    });
    format!(
        "Million operations a second after {TURNOVERS} times the capacity in churn, \
         and in brackets when new; {}.\n\n{grid}",
        aged.plan
    )
}
