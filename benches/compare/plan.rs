//! What a section measures, and the rounds in which it does so.

use std::fmt;
use std::time::Duration;

use crate::support::contender::Contender;
use crate::support::grid::grouped;
use crate::support::workload::Row;

/// With fewer, chance alone could fail a row's check of its hit ratio.
pub const MIN_OPERATIONS: usize = 10_000;
pub const MIN_ENTRIES: usize = 1_000;

#[derive(Clone)]
pub struct Plan {
    pub contenders: Vec<Contender>,
    pub rows: Vec<Row>,
    pub threads: usize,
    pub entries: usize,
    pub rounds: usize,
    /// For each thread, in each round.
    pub operations: usize,
    /// Whether to measure how far apart the cores are, around each turn.
    pub notes_distance: bool,
}

impl Plan {
    pub fn with_entries(self, entries: usize) -> Self {
        let entries = entries.max(MIN_ENTRIES);
        Self { entries, ..self }
    }

    /// The same work in all, on another number of threads.
    pub fn spread_over(self, threads: usize) -> Self {
        let operations = (self.operations * self.threads / threads).max(MIN_OPERATIONS);
        Self {
            threads,
            operations,
            ..self
        }
    }

    pub fn shortened(self, divisor: usize) -> Self {
        let operations = (self.operations / divisor).max(MIN_OPERATIONS);
        Self { operations, ..self }
    }

    pub fn writers_only(mut self) -> Self {
        self.contenders.retain(|contender| contender.writes());
        self
    }

    /// The contenders that can run `row`.
    pub fn runners(&self, row: Row) -> Vec<Contender> {
        self.contenders
            .iter()
            .copied()
            .filter(|contender| contender.runs(row))
            .collect()
    }

    /// Measures each of `entrants` once a round, on that round's input, and returns each one's
    /// samples. The order rotates, so that a slow spell on the machine falls on all alike.
    pub fn take_turns<E, I, S>(
        &self,
        entrants: &[E],
        mut input: impl FnMut() -> I,
        mut measure: impl FnMut(&E, &I) -> S,
    ) -> Vec<Vec<S>> {
        const WARM_UP: usize = 0;
        let mut samples = Vec::from_iter(entrants.iter().map(|_| Vec::new()));
        for round in WARM_UP..=self.rounds {
            let input = input();
            for turn in 0..entrants.len() {
                let index = (round + turn) % entrants.len();
                let sample = measure(&entrants[index], &input);
                if round != WARM_UP {
                    samples[index].push(sample);
                }
            }
        }
        samples
    }

    /// Each entrant's median over [`Self::take_turns`].
    pub fn medians<E, I>(
        &self,
        entrants: &[E],
        input: impl FnMut() -> I,
        measure: impl FnMut(&E, &I) -> f64,
    ) -> Vec<f64> {
        self.take_turns(entrants, input, measure)
            .into_iter()
            .map(median)
            .collect()
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            threads, rounds, ..
        } = self;
        let plural = if *threads == 1 { "" } else { "s" };
        let entries = grouped(self.entries);
        write!(
            f,
            "{entries} entries, {threads} thread{plural}, median of {rounds}"
        )
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2])
}

/// Million operations a second.
pub fn rate(operations: usize, elapsed: Duration) -> f64 {
    operations as f64 / elapsed.as_secs_f64() / 1e6
}
