//! `mem::forget` of anything that borrows a table is sound, and the table's drop still drops every
//! key and value. Only the forgetful thread's epoch handle leaks, with the collector that it keeps,
//! and the segments that a forgotten iterator keeps.

use std::mem::forget;
use std::thread;

use crate::rig::{Id, Kind, Map, race};
use crate::tour::{self, SETUP};

const LAPSES: [fn(&Map); 3] = [
    |map| forget(map.cache().get(&Id(1)).unwrap()),
    |map| forget(map.cache().pin()),
    |map| {
        let mut entries = map.cache().iter();
        forget(entries.next().unwrap());
        forget_in_a_box(entries);
    },
];

/// Makes the thread's handle by being its first use of the map. scripts/leak.supp names this.
#[inline(never)]
fn make_the_handle_that_leaks(map: &Map) {
    assert!(!map.contains_key(tour::ABSENT));
}

/// scripts/leak.supp names this too, which excuses whatever the box leads to.
#[inline(never)]
fn forget_in_a_box<T>(value: T) {
    std::hint::black_box(Box::leak(Box::new(value)));
}

fn assert_still_works(map: Map) {
    race(2, |_| (0..20).for_each(|_| tour::run(&map)));
    map.clear();
    map.set_capacity(4);
    map.fill(0..4);
    assert_eq!(map.entries().len(), 4);
    // Dropped on a thread other than the forgetful one.
    thread::spawn(|| drop(map)).join().unwrap();
}

#[test]
fn on_a_thread_that_lives_on() {
    for lapse in LAPSES {
        let map = SETUP.build(Kind::Adaptive);
        make_the_handle_that_leaks(&map);
        map.put(1, 1);
        lapse(&map);
        tour::run(&map);
        assert_still_works(map);
    }
}

#[test]
fn on_a_thread_that_then_exits() {
    for lapse in LAPSES {
        let map = SETUP.build(Kind::Lru);
        map.put(1, 1);
        race(2, |_| {
            make_the_handle_that_leaks(&map);
            lapse(&map);
        });
        assert_still_works(map);
    }
}
