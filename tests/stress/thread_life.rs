//! Threads that come and go, and tables used from their thread-locals' destructors.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock, mpsc};
use std::thread;

use tierhash::{Ref, Table};

use crate::rig::{Kind, Setup, race};
use crate::tour::{self, SETUP};

struct AtExit(Option<Box<dyn FnOnce()>>);

impl Drop for AtExit {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|job| job());
    }
}

thread_local! {
    static AT_EXIT: RefCell<AtExit> = const { RefCell::new(AtExit(None)) };
}

/// Runs `work` on a new thread, and what it returns in a thread-local's destructor. Thread-locals
/// end in an order that follows from their first use, so `early` decides whether the library's own
/// are still there.
fn on_exiting_thread(early: bool, work: impl FnOnce() -> Box<dyn FnOnce()> + Send + 'static) {
    let thread = thread::spawn(move || {
        if early {
            AT_EXIT.with(|_| ());
        }
        let last_job = work();
        AT_EXIT.with_borrow_mut(|at_exit| at_exit.0 = Some(last_job));
    });
    thread.join().unwrap();
}

#[test]
fn every_operation_works_in_a_thread_locals_destructor() {
    for (early, used_before) in [(true, true), (false, true), (true, false)] {
        for map in SETUP.each_with_unbounded().map(Arc::new) {
            race(4, |_| {
                let (map, (ran, has_run)) = (Arc::clone(&map), mpsc::channel());
                on_exiting_thread(early, move || {
                    if used_before {
                        tour::run(&map);
                    }
                    Box::new(move || {
                        tour::run(&map);
                        if map.is_cache() {
                            assert_eq!(map.load(7, &|| Ok(7)), Ok(7));
                        }
                        ran.send(()).unwrap();
                    })
                });
                has_run.try_recv().unwrap();
            });
            map.assert_healthy();
        }
    }
}

#[test]
fn a_table_may_be_dropped_in_a_thread_locals_destructor() {
    for early in [true, false] {
        let map = SETUP.build(Kind::Adaptive);
        let ledger = map.ledger();
        on_exiting_thread(early, move || {
            tour::run(&map);
            Box::new(|| drop(map))
        });
        ledger.assert_settled();
    }
}

#[test]
fn a_ref_kept_in_a_thread_local_is_readable_in_its_destructor() {
    static TABLE: LazyLock<Table<u8, String>> = LazyLock::new(|| Table::new(4));
    let churn = || {
        (0..200).for_each(|_| TABLE.insert(1, "new".to_owned()).unwrap());
        TABLE.reclaim();
    };
    for early in [true, false] {
        let (read, was_read) = mpsc::channel();
        TABLE.insert(1, "old".to_owned()).unwrap();
        on_exiting_thread(early, move || {
            let entry: Ref<'static, _, _> = TABLE.get(&1).unwrap();
            Box::new(move || {
                // New threads, which would take over whatever this one had given up too soon.
                race(8, |_| churn());
                churn();
                read.send(entry.clone()).unwrap();
            })
        });
        assert_eq!(was_read.try_recv().unwrap(), "old");
        TABLE.reclaim();
        assert_eq!(TABLE.stats().nodes_awaiting_reclamation, 0);
    }
}

#[test]
fn threads_that_exit_leave_their_room_and_their_garbage_to_others() {
    for map in (Setup {
        capacity: 100,
        ..SETUP
    })
    .each_with_unbounded()
    {
        for wave in 0..20 {
            race(10, |thread| {
                let keys = (wave * 10 + thread) * 10..(wave * 10 + thread + 1) * 10;
                map.fill(keys.clone());
                keys.for_each(|k| assert_eq!(map.remove(k), Some(k)));
            });
        }
        map.assert_healthy();
    }
}

#[test]
fn hundreds_of_threads_share_a_table_at_once() {
    let map = Setup {
        capacity: 300,
        ..SETUP
    }
    .build(Kind::Table);
    let all_in = std::sync::Barrier::new(300);
    race(300, |thread| {
        let added = map.add(thread, thread);
        all_in.wait();
        assert_eq!(
            (added, map.remove(299 - thread)),
            (Ok(true), Some(299 - thread))
        );
    });
    map.assert_healthy();
}

#[test]
fn len_counts_every_key_that_stays_while_threads_add_and_remove_others() {
    const STAYING: u64 = 100;
    let setup = Setup {
        capacity: 2 * STAYING,
        logged: false,
        ..SETUP
    };
    for map in setup.each_with_unbounded() {
        map.fill(0..STAYING);
        race(8, |thread| {
            for _ in 0..3_000 {
                match thread % 4 {
                    0 => assert!(map.len() >= STAYING && !map.is_empty()),
                    1 => _ = map.remove(STAYING),
                    _ => _ = (map.add(STAYING, 0), map.remove(STAYING)),
                }
            }
        });
    }
}
