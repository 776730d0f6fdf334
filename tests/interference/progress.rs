//! Work that one thread could not finish is finished by others, and no call holds up the rest.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use tierhash::{Change, Map, Table};

use crate::harness::must_end;

#[test]
fn the_last_of_two_overlapping_readers_drops_what_they_held_up() {
    must_end(|| {
        let (map, token, step) = (Map::new(), Arc::new(()), Barrier::new(3));
        map.extend((0..=10_000).map(|k| (k, Arc::clone(&token))));
        let wait = |steps| (0..steps).for_each(|_| _ = step.wait());
        let undropped = thread::scope(|scope| {
            scope.spawn(|| {
                let held = map.get(&0);
                wait(3);
                drop(held);
                wait(3);
            });
            scope.spawn(|| {
                map.get(&0);
                wait(2);
                map.get(&0);
                let held = map.get(&0);
                wait(2);
                drop(held);
                wait(2);
            });
            wait(1);
            (1..=10_000).for_each(|k| _ = map.remove(&k));
            wait(4);
            let undropped = Arc::strong_count(&token) - 2;
            wait(1);
            undropped
        });
        assert!(undropped <= 20, "{undropped}");
    });
}

#[test]
fn reclaim_works_after_racing_calls_have_met_a_burst_of_exits() {
    must_end(|| {
        let (map, token) = (Map::new(), Arc::new(()));
        let together = |threads, job: &(dyn Fn() + Sync)| {
            let all_in = Barrier::new(threads);
            thread::scope(|scope| {
                let run = || {
                    map.get(&0);
                    all_in.wait();
                    job();
                };
                let threads = Vec::from_iter((0..threads).map(|_| scope.spawn(run)));
                threads.into_iter().for_each(|it| it.join().unwrap());
            });
        };
        for _ in 0..4 {
            map.insert(1, Arc::clone(&token));
            together(300, &|| ());
            map.remove(&1);
            map.reclaim();
            assert_eq!(Arc::strong_count(&token), 1);
            together(300, &|| ());
            together(4, &|| (0..30).for_each(|_| map.reclaim()));
        }
    });
}

thread_local! {
    static ON_HASH: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    static ON_EQ: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
}

/// Tells the thread when key 1 is hashed.
#[derive(PartialEq, Eq)]
struct Watched(u64);

impl Hash for Watched {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        if self.0 == 1 {
            ON_HASH.with_borrow_mut(|job| job.iter_mut().for_each(|job| job()));
        }
        self.0.hash(hasher);
    }
}

#[test]
fn shortening_a_deadline_again_and_again_does_not_starve_a_rebuild() {
    must_end(|| {
        let map = Arc::new(Map::new());
        map.extend((0..100).map(|k| (Watched(k), k)));
        let (rival, copies) = (Arc::clone(&map), std::rc::Rc::new(Cell::new(0)));
        let counted = copies.clone();
        ON_HASH.set(Some(Box::new(move || {
            counted.set(counted.get() + 1);
            let shorten =
                || [7_200, 3_600].map(|s| rival.set_ttl(&Watched(0), Duration::from_secs(s)));
            if counted.get() < 50 {
                assert_eq!(
                    thread::scope(|it| it.spawn(shorten).join().unwrap()),
                    [true; 2]
                );
            }
        })));
        for k in (100..10_000).take_while(|_| copies.get() == 0) {
            map.insert(Watched(k), k);
        }
        ON_HASH.set(None);
        assert!((1..=2).contains(&copies.get()), "{}", copies.get());
    });
}

/// All of these collide, and tell the thread when they are compared.
struct Colliding(u32);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Colliding {
    fn eq(&self, other: &Self) -> bool {
        ON_EQ.with_borrow_mut(|job| job.iter_mut().for_each(|job| job()));
        self.0 == other.0
    }
}

impl Eq for Colliding {}

#[test]
fn a_compute_that_lost_an_add_and_then_a_removal_ends_well_in_a_full_table() {
    must_end(|| {
        let table = &Table::new(6);
        let ((stalling, stalled), (hold, held)) = (mpsc::channel(), mpsc::channel::<()>());
        let mut compared = 0;
        let stall_in_the_slot = move || {
            compared += 1;
            if compared == 4 {
                stalling.send(()).unwrap();
                held.recv().unwrap_err();
            }
        };
        let mut rival = Some(move || {
            ON_EQ.set(Some(Box::new(stall_in_the_slot)));
            let _ = table.add(Colliding(2), 0);
            ON_EQ.set(None);
        });
        thread::scope(|scope| {
            let decide = |seen: Option<&u32>| {
                if let Some(rival) = rival.take() {
                    [0, 1, 9]
                        .into_iter()
                        .for_each(|k| _ = table.insert(Colliding(k), 0));
                    table.remove(&Colliding(1));
                    scope.spawn(rival);
                    stalled.recv().unwrap();
                } else if seen.is_some() {
                    table.remove(&Colliding(9));
                    return Change::Remove;
                } else {
                    (20..30).for_each(|k| _ = table.insert(Colliding(k), 0));
                }
                Change::Amend(1)
            };
            let was_stored = table.compute(Colliding(9), decide).is_ok();
            drop(hold);
            assert_eq!(table.contains_key(&Colliding(9)), was_stored);
        });
        assert!(table.len() <= 6);
    });
}

#[test]
fn a_writer_that_gave_up_on_one_reader_finishes_after_it_has_held_up_that_reader() {
    must_end(|| {
        let (map, token, step) = (Map::new(), Arc::new(()), Barrier::new(2));
        map.extend((0..=1_000).map(|k| (k, Arc::clone(&token))));
        map.reclaim();
        let wait = |steps| (0..steps).for_each(|_| _ = step.wait());
        let undropped = thread::scope(|scope| {
            scope.spawn(|| {
                map.get(&0);
                let held = map.get(&0);
                wait(2);
                drop(held);
                wait(2);
            });
            wait(1);
            (0..300).for_each(|_| _ = map.get(&0));
            (1..=1_000).for_each(|k| _ = map.remove(&k));
            (0..10).for_each(|_| _ = map.get(&0));
            let held = map.get(&0);
            wait(2);
            drop(held);
            let undropped = Arc::strong_count(&token) - 2;
            wait(1);
            undropped
        });
        assert!(undropped <= 20, "{undropped}");
    });
}
