//! Markdown tables that also line up in a terminal.

use std::fmt;

/// A table whose first column holds labels and whose others hold figures.
pub struct Grid {
    lines: Vec<Vec<String>>,
}

impl Grid {
    pub fn new(corner: &str, headings: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut grid = Self { lines: Vec::new() };
        grid.push(corner, headings);
        grid
    }

    pub fn push(&mut self, label: &str, cells: impl IntoIterator<Item = impl ToString>) {
        let mut line = vec![label.to_owned()];
        line.extend(cells.into_iter().map(|cell| cell.to_string()));
        self.lines.push(line);
    }

    pub fn is_empty(&self) -> bool {
        self.lines.len() == 1
    }

    fn width(&self, column: usize) -> usize {
        let widths = self.lines.iter().map(|line| line[column].chars().count());
        widths.fold(3, usize::max)
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = Vec::from_iter((0..self.lines[0].len()).map(|column| self.width(column)));
        let mut rule = vec!["-".repeat(widths[0])];
        rule.extend(widths[1..].iter().map(|&width| format!("{:->width$}", ":")));

        for line in [&self.lines[0], &rule].into_iter().chain(&self.lines[1..]) {
            write!(f, "| {:<1$} |", line[0], widths[0])?;
            for (cell, &width) in line.iter().zip(&widths).skip(1) {
                write!(f, " {cell:>width$} |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// About three significant digits.
pub fn figure(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}

/// A whole number with thousands separators.
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
