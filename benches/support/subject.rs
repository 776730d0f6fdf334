//! The loops that drive a map. Each is compiled once for every map, so that choosing a contender
//! at run time costs one virtual call a script and none an operation.
//!
//! Each operation is a function of its own, as it is in a program's request handler. Inlined into
//! one large loop, a map's rate would depend on what else the compiler had put there.

use std::ops::Range;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use rand::prelude::*;

use super::maps::Map;
use super::workload::{BATCH, Calls, Key, Op, Script, VALUE};

/// A built contender, whatever its type.
pub trait Subject<K>: Sync {
    /// Runs part of a script and returns its hits.
    fn run_script(&self, script: &Script<K>, part: Range<usize>) -> u64;

    /// Gets a key, and inserts it on a miss. Returns whether it hit.
    fn request(&self, key: &K) -> bool;

    /// Calls `action` while holding the key's read guard. Returns `false` if the key is absent.
    fn hold(&self, key: &K, action: &mut dyn FnMut()) -> bool;

    fn discard(&self, key: &K);

    fn finish_pending_work(&self);

    /// Swaps randomly chosen `keys` for new ones, `turnovers` times as often as there are keys.
    /// The same arguments leave the same `keys`, whatever the map.
    fn churn(&self, keys: &mut [K], turnovers: usize, threads: usize);
}

impl<K: Key, M: Map<K>> Subject<K> for M {
    fn run_script(&self, script: &Script<K>, part: Range<usize>) -> u64 {
        let keys = &script.keys[part.clone()];
        let mut hits = 0;
        let mut count = |value| hits += value;
        match &script.calls {
            Calls::Get => {
                for key in keys {
                    count(get(self, key));
                }
            }
            Calls::GetMany => {
                for batch in keys.chunks(BATCH) {
                    count(get_many(self, batch));
                }
            }
            Calls::Pinned => {
                for batch in keys.chunks(BATCH) {
                    count(get_pinned(self, batch));
                }
            }
            Calls::GetOrInsert => {
                for key in keys {
                    count(get_or_insert(self, key));
                }
            }
            Calls::Insert => {
                for key in keys {
                    insert(self, key);
                }
            }
            Calls::Mixed(ops) => {
                for (key, op) in keys.iter().zip(&ops[part]) {
                    match op {
                        Op::Get => count(get(self, key)),
                        Op::Insert => insert(self, key),
                        Op::Remove => remove(self, key),
                    }
                }
            }
        }
        hits
    }

    fn request(&self, key: &K) -> bool {
        get_or_insert(self, key) == VALUE
    }

    fn hold(&self, key: &K, action: &mut dyn FnMut()) -> bool {
        self.read(key, |_| action()).is_some()
    }

    fn discard(&self, key: &K) {
        remove(self, key);
    }

    fn finish_pending_work(&self) {
        self.settle();
    }

    fn churn(&self, keys: &mut [K], turnovers: usize, threads: usize) {
        let shares = keys.chunks_mut(keys.len().div_ceil(threads));
        in_parallel(shares.zip(1u64..), |(keys, thread)| {
            let mut rng = SmallRng::seed_from_u64(thread);
            // Each thread draws new ids from a range of its own, above those of the first fill.
            for id in (thread << 48..).take(turnovers * keys.len()) {
                let key = &mut keys[rng.random_range(..keys.len())];
                remove(self, key);
                *key = K::from_id(id);
                insert(self, key);
            }
        });
        self.settle();
    }
}

/// Returns the value that was found, or 0.
#[inline(never)]
fn get<K>(map: &impl Map<K>, key: &K) -> u64 {
    map.read(key, |value| value).unwrap_or(0)
}

#[inline(never)]
fn get_many<K>(map: &impl Map<K>, keys: &[K]) -> u64 {
    let mut sum = 0;
    map.read_many(keys, |value| sum += value);
    sum
}

#[inline(never)]
fn get_pinned<K>(map: &impl Map<K>, keys: &[K]) -> u64 {
    let mut sum = 0;
    map.read_pinned(keys, |value| sum += value);
    sum
}

#[inline(never)]
pub fn insert<K: Key>(map: &impl Map<K>, key: &K) {
    map.insert(key.clone(), VALUE);
}

#[inline(never)]
fn remove<K>(map: &impl Map<K>, key: &K) {
    map.remove(key);
}

/// Returns the value that was found, or 0 after inserting the key.
fn get_or_insert<K: Key>(map: &impl Map<K>, key: &K) -> u64 {
    let found = get(map, key);
    if found == 0 {
        insert(map, key);
    }
    found
}

/// Runs `work` on one thread for each input. The time runs from the first thread's release by a
/// barrier to the last thread's finish, so it leaves out starting and joining them.
pub fn in_parallel<I: Send, R: Send>(
    inputs: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> R + Sync,
) -> (Duration, Vec<R>) {
    let inputs = Vec::from_iter(inputs);
    let barrier = Barrier::new(inputs.len());
    // Left alone, the system may keep short-lived threads on one core, where they never contend.
    let mut cores = core_affinity::get_core_ids().into_iter().flatten().cycle();
    let timed = |input, core: Option<_>| {
        if let Some(core) = core {
            core_affinity::set_for_current(core);
        }
        barrier.wait();
        (Instant::now(), work(input), Instant::now())
    };
    let (starts, results, ends): (Vec<_>, Vec<_>, Vec<_>) = thread::scope(|scope| {
        let mut workers = Vec::new();
        for input in inputs {
            let core = cores.next();
            workers.push(scope.spawn(move || timed(input, core)));
        }
        workers
            .into_iter()
            .map(|worker| worker.join().expect("a worker panicked"))
            .collect()
    });
    let span = starts.into_iter().min().zip(ends.into_iter().max());
    (
        span.map_or(Duration::ZERO, |(start, end)| end - start),
        results,
    )
}
