//! The global allocator uses a table, even while a thread is setting up or giving up its records.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, LazyLock};
use std::thread;

use tierhash::Map;

use crate::heap::set_hook;

const THREADS: u64 = 6;

/// A map that the allocator writes to, and how often it has.
#[derive(Default)]
struct Log {
    map: Map<u64, u64>,
    calls: AtomicU64,
}

impl Log {
    /// Keys from here up are the allocator's.
    const FIRST: u64 = 1 << 32;

    fn note(&self) {
        let call = self.calls.fetch_add(1, Relaxed);
        self.map
            .upsert(Self::FIRST + call % 50, |n| n.map_or(1, |n| n + 1));
    }

    #[track_caller]
    fn assert_complete(&self) {
        let counts = (0..50).filter_map(|i| self.map.get_cloned(&(Self::FIRST + i)));
        let calls = self.calls.load(Relaxed);
        assert!(calls > 0);
        assert_eq!(counts.sum::<u64>(), calls);
    }
}

struct AtExit(Option<Box<dyn FnOnce()>>);

impl Drop for AtExit {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|job| job());
    }
}

fn write_share(map: &Map<u64, u64>, thread: u64, keys: u64) {
    for key in thread * keys..(thread + 1) * keys {
        map.insert(key, 0);
        map.update(&key, |_| !key);
    }
}

#[track_caller]
fn assert_has_every_share(map: &Map<u64, u64>, keys: u64) {
    assert!((0..THREADS * keys).all(|key| map.get_cloned(&key) == Some(!key)));
    assert_eq!(map.iter().count(), map.len());
    map.clear();
    let stats = map.stats();
    assert_eq!(
        (stats.nodes_in_use, stats.nodes_awaiting_reclamation),
        (0, 0)
    );
}

#[test]
fn a_thread_may_first_use_another_table_from_a_thread_locals_destructor() {
    // Few, since each call of an exiting thread sets up a record and gives it up again.
    const KEYS: u64 = 8;
    static LOG: LazyLock<Log> = LazyLock::new(Log::default);
    thread_local!(static AT_EXIT: Cell<Option<AtExit>> = const { Cell::new(None) });
    LazyLock::force(&LOG);
    // Thread-locals end in an order that follows from their first use.
    for hooked_first in [false, true].repeat(3) {
        let (map, start) = (
            Arc::new(Map::new()),
            Arc::new(Barrier::new(THREADS as usize)),
        );
        let threads = Vec::from_iter((0..THREADS).map(|thread| {
            let (map, start) = (Arc::clone(&map), Arc::clone(&start));
            thread::spawn(move || {
                set_hook(hooked_first.then_some(|| LOG.note()));
                AT_EXIT.set(Some(AtExit(Some(Box::new(move || {
                    start.wait();
                    write_share(&map, thread, KEYS);
                })))));
                set_hook(Some(|| LOG.note()));
                drop(std::hint::black_box(Box::new(0)));
            })
        }));
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_has_every_share(&map, KEYS);
        LOG.assert_complete();
    }
}

#[test]
fn the_allocator_may_use_the_table_that_is_allocating() {
    const KEYS: u64 = 2_000;
    static LOG: LazyLock<Log> = LazyLock::new(Log::default);
    LazyLock::force(&LOG);
    let threads = Vec::from_iter((0..THREADS).map(|thread| {
        thread::spawn(move || {
            // Only so many, since each write may lead to the release of another block.
            set_hook(Some(|| {
                thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });
                let call = CALLS.replace(CALLS.get() + 1);
                if call < 2_000 {
                    LOG.note();
                }
            }));
            write_share(&LOG.map, thread, KEYS);
            LOG.map.shrink_to_fit();
        })
    }));
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    LOG.assert_complete();
    assert_has_every_share(&LOG.map, KEYS);
}

#[test]
fn the_allocator_may_use_one_table_while_another_is_dropped() {
    static LOG: LazyLock<Log> = LazyLock::new(Log::default);
    LazyLock::force(&LOG);
    let dropper = thread::spawn(|| {
        for key in 0..10 {
            let map = Map::from([(key, key)]);
            set_hook(Some(|| LOG.note()));
            drop(map);
            set_hook(None);
        }
    });
    dropper.join().unwrap();
    LOG.assert_complete();
}
