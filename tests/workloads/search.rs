//! A seeded search for the workload on which the adaptive policy loses most to LRU.
//!
//! It draws workloads at random, and then mutates the worst ones for as long again. The long form:
//! `cargo test --release -p tierhash --test workloads -- --ignored --nocapture`

use rand::prelude::*;
use rand::rngs::SmallRng;

use crate::workload::{Mixture, Pattern, Workload};

/// How many of the worst workloads are kept, mutated and printed.
const KEPT: usize = 4;

struct Search {
    rng: SmallRng,
    capacity: usize,
    phases: usize,
}

impl Search {
    /// Uniform in the logarithm, and rounded so that it prints short.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        (100.0 * low * (high / low).powf(self.rng.random())).round() / 100.0
    }

    fn part(&mut self) -> (u32, Pattern) {
        let pattern = match self.rng.random_range(0..8) {
            0 => Pattern::Popular(self.between(0.5, 20.0), self.between(0.5, 1.3)),
            1 => Pattern::Popular(self.between(0.1, 2.0), 0.0),
            2 => Pattern::Loop(self.between(0.1, 3.0)),
            3 => Pattern::Scan,
            4 => Pattern::Drift(self.between(0.1, 2.0), self.between(2.0, 50.0) as u64),
            5 => Pattern::WriteAhead(self.between(0.02, 0.7)),
            kind => {
                let longest = self.between(0.05, 2.0);
                let shortest = if kind == 6 { 0.0 } else { longest };
                Pattern::Bursts(self.rng.random_range(2..=5), shortest, longest)
            }
        };
        (self.rng.random_range(1..=4), pattern)
    }

    fn mixture(&mut self) -> Mixture {
        let parts = self.rng.random_range(1..=3);
        (0..parts).map(|_| self.part()).collect()
    }

    fn workload(&mut self) -> Workload {
        let mut workload = Workload::steady(self.capacity, &[]);
        workload.phases = (0..self.phases).map(|_| self.mixture()).collect();
        if self.rng.random_bool(0.25) {
            workload.deletes = self.between(0.02, 0.5);
        }
        if self.rng.random_bool(0.25) {
            workload.ttl = Some(self.between(0.2, 20.0));
        }
        if self.rng.random_bool(0.25) {
            workload.heaviest = self.between(2.0, 50.0) as u32;
        }
        workload
    }

    fn mutate(&mut self, mut workload: Workload) -> Workload {
        let (other, part) = (self.workload(), self.part());
        let mixture = workload.phases.choose_mut(&mut self.rng).unwrap();
        let index = self.rng.random_range(0..mixture.len());
        match self.rng.random_range(0..8) {
            0 => workload.deletes = other.deletes,
            1 => workload.ttl = other.ttl,
            2 => workload.heaviest = other.heaviest,
            3 => mixture[index].0 = part.0,
            4 if mixture.len() > 1 => _ = mixture.remove(index),
            5 if mixture.len() < 3 => mixture.push(part),
            _ => mixture[index].1 = part.1,
        }
        workload
    }
}

/// The largest loss among `draws` random workloads and as many mutations, in points.
fn largest_loss(seed: u64, capacity: usize, phases: usize, draws: usize) -> f64 {
    let mut search = Search {
        rng: SmallRng::seed_from_u64(seed),
        capacity,
        phases,
    };
    let mut worst: Vec<(f64, Workload)> = Vec::new();
    let mut drawn = Vec::new();
    for step in 0..2 * draws {
        let workload = if step < draws {
            search.workload()
        } else {
            search.mutate(worst[step % worst.len()].1.clone())
        };
        let loss = workload.loss();
        drawn.extend((step < draws).then_some(loss));
        if worst.iter().all(|known| known.0 != loss) {
            worst.push((loss, workload));
            worst.sort_by(|a, b| b.0.total_cmp(&a.0));
            worst.truncate(KEPT);
        }
    }
    println!(
        "capacity {capacity}, {phases} phases: of {draws} drawn, {} lose over 3 points; mean lead {:.1}",
        drawn.iter().filter(|&&loss| loss > 3.0).count(),
        -drawn.iter().sum::<f64>() / draws as f64,
    );
    for (loss, workload) in &worst {
        println!("  {loss:.1}: {workload:?}");
    }
    worst[0].0
}

/// These are near a known loss, or lost more under some variation of the policy.
#[test]
fn the_losses_on_hard_workloads_stay_small() {
    use Pattern::*;
    let changing = |capacity, first, second| Workload {
        phases: vec![vec![(1, first)], vec![(1, second)]],
        ..Workload::steady(capacity, &[])
    };
    for workload in [
        changing(10, WriteAhead(0.09), Bursts(2, 1.04, 1.04)),
        changing(200, Popular(10.0, 0.9), Bursts(2, 0.98, 0.98)),
        Workload::steady(300, &[(1, Scan), (1, WriteAhead(0.22))]),
        Workload::steady(500, &[(3, Loop(1.08)), (4, WriteAhead(0.18))]),
        Workload::steady(300, &[(1, Bursts(5, 0.9, 0.9))]),
        Workload::steady(500, &[(1, Drift(1.31, 11))]),
    ] {
        let loss = workload.loss();
        println!("{loss:.1}: {workload:?}");
        assert!(loss < 4.0);
    }
}

/// In each of these, LRU keeps a key just long enough, with next to no room to spare.
#[test]
fn the_losses_that_remain_do_not_grow() {
    use Pattern::*;
    let crowded = Workload {
        deletes: 0.4,
        ..Workload::steady(
            100,
            &[
                (1, WriteAhead(0.15)),
                (3, WriteAhead(0.67)),
                (4, Loop(0.85)),
            ],
        )
    };
    for (most, workload) in [
        (20.0, Workload::steady(300, &[(1, Bursts(5, 1.0, 1.0))])),
        (
            14.0,
            Workload::steady(10_000, &[(3, Bursts(4, 0.49, 0.49)), (2, Scan), (1, Scan)]),
        ),
        (13.0, Workload::steady(10, &[(1, Bursts(5, 1.03, 1.03))])),
        (14.0, crowded),
    ] {
        let loss = workload.loss();
        println!("{loss:.1}: {workload:?}");
        assert!(loss < most);
    }
}

#[test]
fn a_short_search_finds_no_large_loss() {
    for (capacity, draws) in [(10, 20), (100, 20), (1_000, 5)] {
        assert!(largest_loss(1, capacity, 1, draws) < 5.0);
    }
    assert!(largest_loss(1, 100, 2, 10) < 5.0);
}

#[test]
#[ignore = "takes minutes"]
fn a_long_search_finds_nothing_worse_than_is_known() {
    let sizes = [
        (10, 300),
        (100, 300),
        (1_000, 60),
        (10_000, 10),
        (100_000, 2),
    ];
    let mut largest = 0.0;
    for (seed, (capacity, draws)) in (2..).zip(sizes) {
        largest = largest_loss(seed, capacity, 1, draws).max(largest);
        largest = largest_loss(seed, capacity, 2, draws / 2).max(largest);
    }
    assert!(largest < 20.0);
}
