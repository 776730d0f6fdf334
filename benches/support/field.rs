//! Contenders that hold the same keys, ready to run the same scripts.

use std::cell::RefCell;
use std::time::Duration;

use rand::prelude::*;

use super::contender::Contender;
use super::subject::{Subject, in_parallel};
use super::workload::{Key, Row, Script};

/// A contender and its map.
pub struct Entrant<K> {
    pub contender: Contender,
    pub map: Box<dyn Subject<K>>,
}

impl<K: Key> Entrant<K> {
    /// Times the first `length` operations of each script, on a thread each.
    pub fn time(&self, row: Row, scripts: &[Script<K>], length: usize) -> Duration {
        let map = &*self.map;
        let (elapsed, hits) = in_parallel(scripts, |script| map.run_script(script, 0..length));
        self.check_hits(row, scripts, length, hits.iter().sum());
        elapsed
    }

    /// Panics unless the scripts hit as often as the row says.
    pub fn check_hits(&self, row: Row, scripts: &[Script<K>], length: usize, hits: u64) {
        let lookups: usize = scripts.iter().map(|script| script.lookups(length)).sum();
        assert!(
            row.hit_ratio().contains(&(hits as f64 / lookups as f64)),
            "{:?} hit {hits} of {lookups} lookups on {row:?}, which needs a share in {:?}",
            self.contender,
            row.hit_ratio(),
        );
    }
}

pub struct Field<K> {
    entrants: Vec<Entrant<K>>,
    /// The keys that every entrant holds, the most popular first.
    keys: Vec<K>,
    rng: RefCell<SmallRng>,
}

impl<K: Key> Field<K> {
    /// Fills each contender to `capacity`.
    pub fn new(contenders: &[Contender], capacity: usize) -> Self {
        Self::aged(contenders, capacity, 0, 1)
    }

    /// Fills each contender to `capacity`, then churns `turnovers` times as many keys through it.
    pub fn aged(
        contenders: &[Contender],
        capacity: usize,
        turnovers: usize,
        threads: usize,
    ) -> Self {
        let first_keys = K::from_ids(0..capacity as u64);
        let mut keys = first_keys.clone();
        let mut entrants = Vec::new();
        for &contender in contenders {
            let map = contender.build(capacity, &first_keys);
            if turnovers > 0 {
                keys.clone_from(&first_keys);
                map.churn(&mut keys, turnovers, threads);
            }
            entrants.push(Entrant { contender, map });
        }

        // A sharded cache starts to evict before it is full. Nobody is asked for what it lost.
        for Entrant { contender, map } in &entrants {
            if contender.evicts() && !contender.is_tierhash() {
                keys.retain(|key| map.hold(key, &mut || ()));
            }
        }
        // Popular keys must not be neighbours in the maps that lay out entries as they arrive.
        let mut rng = SmallRng::seed_from_u64(0);
        keys.shuffle(&mut rng);
        Self {
            entrants,
            keys,
            rng: rng.into(),
        }
    }

    /// Brings the full maps to the state in which `row` keeps them, which for churn is half full.
    /// Returns those that can run it.
    pub fn line_up(&self, row: Row) -> Vec<&Entrant<K>> {
        let runners = Vec::from_iter(self.entrants.iter().filter(|e| e.contender.runs(row)));
        if row == Row::Churn {
            for Entrant { map, .. } in &runners {
                self.keys.iter().step_by(2).for_each(|key| map.discard(key));
                map.finish_pending_work();
            }
        }
        runners
    }

    /// A script for each thread. No two are alike, for a repeated script would find its own
    /// inserts and removes already done.
    pub fn scripts(&self, row: Row, threads: usize, length: usize) -> Vec<Script<K>> {
        let rng = &mut self.rng.borrow_mut();
        (0..threads)
            .map(|_| row.script(&self.keys, length, rng))
            .collect()
    }

    /// The key that the skewed rows ask for most.
    pub fn hottest_key(&self) -> &K {
        &self.keys[0]
    }
}
