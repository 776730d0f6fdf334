//! Operations a second, row by row.

use std::fmt;

use crate::plan::{Plan, rate};
use crate::support::contender::Contender;
use crate::support::field::Field;
use crate::support::grid::{Grid, figure};
use crate::support::workload::{Key, Row};

/// How many times the capacity passes through a map before it counts as aged.
const TURNOVERS: usize = 100;

/// Million operations a second for each row and contender of a plan.
pub struct Rates {
    pub plan: Plan,
    measured: Vec<(Row, Contender, f64)>,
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
                let rates = plan
                    .runners(row)
                    .into_iter()
                    .zip(measure_row(&plan, &field, row));
                measured.extend(rates.map(|(contender, rate)| (row, contender, rate)));
            }
        }
        Self { plan, measured }
    }

    pub fn get(&self, row: Row, contender: Contender) -> Option<f64> {
        let mut measured = self.measured.iter();
        measured.find_map(|&(r, c, rate)| (r == row && c == contender).then_some(rate))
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

fn measure_row<K: Key>(plan: &Plan, field: &Field<K>, row: Row) -> Vec<f64> {
    plan.medians(
        &field.line_up(row),
        || field.scripts(row, plan.threads, plan.operations),
        |entrant, scripts| {
            let length = entrant.contender.share_of(plan.operations);
            rate(length * plan.threads, entrant.time(row, scripts, length))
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
