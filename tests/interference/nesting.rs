//! Callbacks that call back in come to an end, on a shallow stack, and none is lost.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::Duration;

use tierhash::{Cache, Cause, Clock, Eviction, ManualClock, Table};

use crate::harness::{must_end, stall};
use crate::rig::secs;
use crate::rig::trap::{Site, visit};

/// The documented depth of exit callbacks.
const DEEPEST: u64 = 8;
const ENTRIES: u64 = 200;
const TALLY: u64 = u64::MAX;

/// Counts callbacks and their depth. It cuts a runaway short, so that the test fails by assertion.
#[derive(Default)]
struct Gauge {
    calls: AtomicU64,
    depth: AtomicU64,
    deepest: AtomicU64,
}

impl Gauge {
    fn run(&self, callback: impl FnOnce()) {
        let depth = self.depth.fetch_add(1, SeqCst) + 1;
        self.deepest.fetch_max(depth, SeqCst);
        if self.calls.fetch_add(1, SeqCst) < 10 * ENTRIES && depth <= 2 * DEEPEST {
            callback();
        }
        self.depth.fetch_sub(1, SeqCst);
    }

    #[track_caller]
    fn assert_shallow(&self, calls: u64) {
        assert_eq!(self.calls.load(SeqCst), calls, "callbacks");
        let deepest = self.deepest.load(SeqCst);
        assert!(deepest <= DEEPEST, "they nest {deepest} deep");
    }
}

struct TrappedClock;

impl Clock for TrappedClock {
    fn now(&self) -> Duration {
        visit(Site::Clock);
        Duration::ZERO
    }
}

type Numbers = Cache<u64, u64>;

/// A cache that runs `react` on each eviction. With a `bound`, an entry weighs one.
fn reacting(
    capacity: u64,
    bound: Option<u64>,
    eviction: Eviction,
    react: fn(&Numbers),
) -> (Arc<Numbers>, Arc<Gauge>) {
    let gauge = Arc::<Gauge>::default();
    let cache = Arc::new_cyclic(|cache: &Weak<Numbers>| {
        let (cache, gauge) = (cache.clone(), Arc::clone(&gauge));
        let mut builder = Numbers::builder(capacity as usize)
            .eviction(eviction)
            .clock(TrappedClock);
        if let Some(bound) = bound {
            builder = builder.weigher(bound, |_, _| 1);
        }
        let builder = builder.on_del(move |_, _, cause| {
            if cause == Cause::Evicted {
                gauge.run(|| react(&cache.upgrade().unwrap()));
            }
        });
        builder.build().unwrap()
    });
    (cache, gauge)
}

fn count(cache: &Numbers) {
    cache.upsert(TALLY, |n| n.map_or(1, |n| n + 1));
}

#[test]
fn an_on_del_that_writes_one_key_costs_one_more_eviction() {
    must_end(|| {
        let reactions: [fn(&Numbers); 4] = [
            count,
            |cache| cache.insert(TALLY, 2),
            |cache| _ = cache.add(TALLY, 2),
            |cache| _ = cache.get_or_load(TALLY, || Ok::<_, ()>(2)),
        ];
        for react in reactions {
            for eviction in [Eviction::Adaptive, Eviction::Lru] {
                for (capacity, bound) in [(1, None), (ENTRIES, None), (ENTRIES, Some(50))] {
                    let (cache, gauge) = reacting(capacity, bound, eviction, react);
                    let room = bound.unwrap_or(capacity);
                    (0..=room).for_each(|k| cache.insert(k, k));
                    gauge.assert_shallow(2);
                    assert_eq!(cache.get_cloned(&TALLY), Some(2));
                    assert_eq!(cache.iter().count() as u64, room);
                }
            }
        }
    });
}

#[test]
fn an_on_del_that_writes_one_key_ends_while_a_stalled_write_holds_all_the_room() {
    must_end(|| {
        let (cache, gauge) = reacting(1, None, Eviction::Adaptive, count);
        // The clock is read between getting room and appearing.
        let stalled = || cache.insert_with_ttl(1, 1, secs(60));
        stall(Site::Clock, 0, stalled, || cache.insert(2, 2)).unwrap();
        let evictions = gauge.calls.load(SeqCst);
        assert!(evictions <= 4, "{evictions} evictions for two inserts");
    });
}

#[test]
fn an_on_add_that_writes_one_key_ends_while_a_stalled_write_holds_all_the_room() {
    must_end(|| {
        let gauge = Arc::<Gauge>::default();
        let cache = Arc::new_cyclic(|cache: &Weak<Numbers>| {
            let (cache, gauge) = (cache.clone(), Arc::clone(&gauge));
            let builder = Numbers::builder(1).clock(TrappedClock).on_add(move |_, _| {
                let cache = cache.upgrade().unwrap();
                if !cache.contains_key(&TALLY) {
                    gauge.run(|| cache.insert(TALLY, 0));
                }
            });
            builder.build().unwrap()
        });
        let stalled = || cache.insert_with_ttl(1, 1, secs(60));
        let meanwhile = || {
            cache.insert(2, 2);
            gauge.assert_shallow(1);
        };
        stall(Site::Clock, 0, stalled, meanwhile).unwrap();
    });
}

#[test]
fn a_write_in_on_del_reports_what_it_replaced_before_its_own_arrival() {
    must_end(|| {
        let log = Arc::<Mutex<Vec<_>>>::default();
        let cache = Arc::new_cyclic(|cache: &Weak<Numbers>| {
            let (cache, adds, dels) = (cache.clone(), Arc::clone(&log), Arc::clone(&log));
            let builder = Numbers::builder(100)
                .weigher(20, |&k, &v| if k == TALLY { 0 } else { v as u32 })
                .on_add(move |&k, _| adds.lock().unwrap().extend((k == TALLY).then_some("add")))
                .on_del(move |_, _, cause| match cause {
                    Cause::Evicted => count(&cache.upgrade().unwrap()),
                    Cause::Replaced => dels.lock().unwrap().push("del"),
                    _ => {}
                });
            builder.eviction(Eviction::Lru).build().unwrap()
        });
        cache.extend((0..20).map(|k| (k, 1)));
        cache.insert(20, 20);
        assert_eq!(*log.lock().unwrap(), ["del", "add"].repeat(20)[1..]);
    });
}

/// An `Arc` of a `$type` full of expired entries, whose `on_expired` runs `$react`, and its gauge.
macro_rules! expiring {
    ($type:ident, |$map:ident, $k:ident| $react:expr) => {{
        let (gauge, clock) = (Arc::<Gauge>::default(), ManualClock::new());
        let map = Arc::new_cyclic(|map: &Weak<$type<u64, u64>>| {
            let (map, gauge) = (map.clone(), Arc::clone(&gauge));
            let builder = $type::builder(ENTRIES as usize).clock(clock.clone());
            let builder = builder.on_expired(move |&$k: &u64, _| {
                let $map = map.upgrade().unwrap();
                gauge.run(|| _ = $react);
            });
            builder.build().unwrap()
        });
        (0..ENTRIES).for_each(|k| _ = map.add_with_ttl(k, k, secs(1)));
        clock.advance(secs(1));
        (map, gauge)
    }};
}

#[test]
fn an_on_expired_that_meets_more_expired_entries_stays_shallow() {
    macro_rules! check {
        ($($reaction:tt)*) => {{
            let (table, gauge) = expiring!(Table, $($reaction)*);
            table.purge_expired();
            gauge.assert_shallow(ENTRIES);
            let (cache, gauge) = expiring!(Cache, $($reaction)*);
            cache.purge_expired();
            gauge.assert_shallow(ENTRIES);
        }};
    }
    must_end(|| {
        check!(|map, k| [1, 2].map(|n| map.add(k + n * ENTRIES, 0)));
        check!(|map, k| map.contains_key(&((k + 1) % ENTRIES)));
        check!(|map, _k| map.iter().count());
        check!(|map, _k| map.purge_expired());
    });
}

#[test]
fn a_chain_of_removals_stays_shallow_and_is_reported_before_the_first_returns() {
    must_end(|| {
        let gauge = Arc::<Gauge>::default();
        let table = Arc::new_cyclic(|table: &Weak<Table<u64, u64>>| {
            let (table, gauge) = (table.clone(), Arc::clone(&gauge));
            let builder = Table::builder(ENTRIES as usize).on_del(move |_, next: &u64, _| {
                gauge.run(|| _ = table.upgrade().map(|table| table.remove(next).is_some()));
            });
            builder.build().unwrap()
        });
        (0..ENTRIES).for_each(|k| table.insert(k, k + 1).unwrap());
        table.remove(&0);
        gauge.assert_shallow(ENTRIES);
        // The queue has let go of its pin.
        table.reclaim();
        assert_eq!(table.stats().nodes_awaiting_reclamation, 0);
    });
}

/// Runs `job` in a thread-local's destructor, on a thread that has used `table`: once for each
/// order of that thread-local and the library's own.
fn at_thread_exit(
    job: fn(&Table<u64, u64>) -> u64,
    table: impl Fn() -> Arc<Table<u64, u64>>,
) -> [u64; 2] {
    struct LastWill(Option<Box<dyn FnOnce()>>);
    impl Drop for LastWill {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(|job| job());
        }
    }
    thread_local!(static WILL: Cell<Option<LastWill>> = const { Cell::new(None) });

    [false, true].map(|used_first| {
        let (table, (sender, result)) = (table(), mpsc::channel());
        let thread = thread::spawn(move || {
            drop(used_first.then(|| table.pin()));
            let kept = Arc::clone(&table);
            let job = Box::new(move || sender.send(job(&kept)).unwrap());
            WILL.set(Some(LastWill(Some(job))));
            drop(table.pin());
        });
        thread.join().unwrap();
        result.recv().unwrap()
    })
}

#[test]
fn callbacks_stay_shallow_in_a_thread_local_s_destructor() {
    must_end(|| {
        let gauges = Mutex::new(Vec::new());
        let table = || {
            let (table, gauge) = expiring!(Table, |map, _k| map.purge_expired());
            gauges.lock().unwrap().push(gauge);
            table
        };
        let left = at_thread_exit(|table| table.iter().count() as u64, table);
        assert_eq!(left, [0; 2]);
        for gauge in gauges.into_inner().unwrap() {
            gauge.assert_shallow(ENTRIES);
        }
    });
}

#[test]
fn nested_pins_in_a_thread_local_s_destructor_take_no_more_memory() {
    must_end(|| {
        let growth = |table: &Table<u64, u64>| {
            let (_outer, before) = (table.pin(), table.stats().bytes);
            let _inner: Vec<_> = (0..100).map(|_| table.pin()).collect();
            (table.stats().bytes - before) as u64
        };
        assert_eq!(at_thread_exit(growth, || Arc::new(Table::new(1))), [0; 2]);
    });
}
