//! Each call into user code, of each operation in each state, in turn panics, re-enters or stalls.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, mpsc};
use std::thread;

use crate::rig::trap::{self, Site};
use crate::rig::{Hashing, Kind, Map, PATIENCE, Setup, race, secs};
use crate::tour::{self, SCENES, SETUP};

/// The payload of a planted panic.
struct Planted;

/// Unlike `panic!`, this prints nothing.
pub fn planted_panic() {
    resume_unwind(Box::new(Planted));
}

/// Whether `job` ended with a planted panic. Any other fails the test.
pub fn panics(job: impl FnOnce()) -> bool {
    match catch_unwind(AssertUnwindSafe(job)) {
        Err(payload) if !payload.is::<Planted>() => resume_unwind(payload),
        result => result.is_err(),
    }
}

fn variants_and_sites() -> impl Iterator<Item = (usize, Site)> {
    (0..7).flat_map(|variant| Site::ALL.map(|site| (variant, site)))
}

fn build(variant: usize) -> Map {
    let viewed = Setup {
        pinned: true,
        max_lifetime: Some(60),
        ..SETUP
    };
    let weighed = Setup {
        max_weight: Some(100),
        ..SETUP
    };
    let (kind, setup) = [
        (Kind::Table, SETUP),
        (
            Kind::Table,
            Setup {
                callbacks: false,
                ..viewed
            },
        ),
        (Kind::Adaptive, viewed),
        (Kind::Adaptive, weighed),
        (Kind::Lru, weighed),
        (
            Kind::Lru,
            Setup {
                capacity: 14,
                hashing: Hashing::Constant,
                ..SETUP
            },
        ),
        (Kind::Unbounded, SETUP),
    ][variant];
    setup.build(kind)
}

/// Has `interrupt` run at each visit to each site, on a new map each time, and then checks the map.
/// `panicky` says whether it panics.
fn at_every_call(panicky: bool, interrupt: fn(&Arc<Map>)) {
    let (mut reached, mut failures) = (HashSet::new(), Vec::new());
    for (variant, site) in variants_and_sites() {
        for (number, operation) in tour::operations(&build(variant)).enumerate() {
            for (scene, prepare) in SCENES.into_iter().enumerate() {
                let springs = |skipped| {
                    let map = Arc::new(build(variant));
                    let (key, inside) = (prepare(&map), Arc::clone(&map));
                    trap::set(site, skipped, move || interrupt(&inside));
                    let (panicked, sprung) = (panics(|| operation(&map, key)), trap::clear());
                    assert_eq!(panicked, sprung && panicky, "a panic must reach the caller");
                    if sprung {
                        map.assert_healthy();
                    }
                    sprung
                };
                for skipped in 0.. {
                    match catch_unwind(|| springs(skipped)) {
                        Ok(true) => _ = reached.insert(site),
                        Ok(false) => break,
                        Err(_) => {
                            failures.push(format!("variant {variant}, operation {number}, scene {scene}, {site:?} {skipped}"));
                            break;
                        }
                    }
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert_eq!(reached, Site::ALL.into());
}

#[test]
fn a_panic_anywhere_reaches_the_caller_and_costs_no_capacity() {
    at_every_call(true, |_| planted_panic());
}

/// A second panic in code that runs during the first one's unwinding would abort the process.
#[test]
fn user_code_may_panic_at_every_call_from_some_point_on() {
    fn keep_panicking(site: Site) {
        trap::set(site, 0, move || keep_panicking(site));
        // No destructor may panic during an unwind, in any Rust program.
        if !(thread::panicking()
            && matches!(site, Site::DropKey | Site::DropValue | Site::DropClosure))
        {
            planted_panic();
        }
    }
    for (variant, site) in variants_and_sites() {
        for scene in SCENES {
            let map = build(variant);
            for operation in tour::operations(&map) {
                let key = scene(&map);
                trap::set(site, 0, move || keep_panicking(site));
                panics(|| operation(&map, key));
                trap::clear();
                if map.is_cache() && matches!(site, Site::Clock | Site::Hash) {
                    // Eviction needs these, so a lowering of the capacity may be unfinished.
                    map.set_capacity(map.capacity());
                }
                map.assert_healthy();
                map.clear();
            }
        }
    }
}

#[test]
fn any_user_code_may_call_every_operation() {
    at_every_call(false, |map| tour::run(map));
}

#[test]
fn user_code_may_call_every_operation_and_then_panic() {
    at_every_call(true, |map| {
        tour::run(map);
        planted_panic();
    });
}

#[test]
fn a_thread_stalled_in_user_code_stops_no_other() {
    at_every_call(false, |map| {
        let (map, (done, is_done)) = (Arc::clone(map), mpsc::channel());
        let other = thread::spawn(move || {
            tour::run(&map);
            if map.is_cache() {
                tour::load(&map, 1);
                tour::load(&map, tour::ABSENT);
                map.set_capacity(4);
            }
            map.clear();
            // The stalled write may be holding room for one entry, but no more.
            (1..4).for_each(|k| map.put(k, k));
            assert_eq!(map.entries(), [(1, 1), (2, 2), (3, 3)]);
            done.send(()).unwrap();
        });
        is_done
            .recv_timeout(PATIENCE)
            .expect("the other thread should finish");
        other.join().unwrap();
    });
}

#[test]
fn a_thread_stalled_with_a_reference_stops_no_other() {
    for map in SETUP.each_with_unbounded() {
        map.put(1, 41);
        let held = map.hold(1, &mut || {
            race(2, |_| (0..50).for_each(|_| tour::run(&map)));
            assert!(map.stats().nodes_awaiting_reclamation > 100);
        });
        assert_eq!(held, Some(41));
        map.assert_healthy();
    }
}

#[test]
fn a_panic_during_the_tables_drop_loses_nothing_else() {
    for (variant, site) in variants_and_sites() {
        for skipped in 0.. {
            let map = build(variant);
            SCENES[5](&map);
            map.set_ttl(0, secs(1));
            map.advance(secs(1));
            let ledger = map.ledger();
            trap::set(site, skipped, planted_panic);
            let (panicked, sprung) = (panics(|| drop(map)), trap::clear());
            assert_eq!(panicked, sprung, "{site:?} {skipped}");
            ledger.assert_settled();
            if !sprung {
                break;
            }
        }
    }
}

/// Each value's destructor removes the next key, which a recursive reclaimer could not survive.
#[test]
fn destructors_may_remove_entries_in_a_long_chain() {
    fn remove_next(map: Arc<Map>, key: u64) {
        if map.remove(key).is_some() {
            let inside = Arc::clone(&map);
            trap::set(Site::DropValue, 0, move || remove_next(inside, key + 1));
            map.reclaim();
        }
    }
    for map in (Setup {
        capacity: 20_000,
        ..SETUP
    })
    .tables()
    .map(Arc::new)
    {
        map.fill(0..20_000);
        remove_next(Arc::clone(&map), 0);
        (0..20_000).for_each(|_| map.reclaim());
        assert!(trap::clear() && map.is_empty());
    }
}
