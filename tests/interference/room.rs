//! A callback that stalls or panics costs a cache none of its room, and gains it none.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tierhash::{Cache, Eviction, ManualClock};

use crate::harness::{ADDS, CALLBACKS, OVERWRITES, Scene, must_end, stall};
use crate::rig::trap::{self, Site};
use crate::rig::{Kind, Map, Setup, secs};

/// Room for one entry of value 10: by count, and by weight.
const ROOM_FOR_ONE: [Setup; 2] = [
    Setup::new(1),
    Setup {
        max_weight: Some(10),
        ..Setup::new(4)
    },
];

fn with_a_live_entry(map: &Map) {
    map.put(0, 10);
}

fn with_an_expired_entry(map: &Map) {
    map.insert_with_ttl(0, 10, secs(1)).unwrap();
    map.advance(secs(1));
}

#[test]
fn a_write_stalled_in_a_callback_holds_no_room() {
    must_end(|| {
        for write in OVERWRITES.into_iter().chain(ADDS) {
            for setup in ROOM_FOR_ONE {
                for prepare in [with_a_live_entry, with_an_expired_entry] {
                    let scene = Scene {
                        setup,
                        prepare: &prepare,
                        call: &|map| write(map, 1, 10),
                        rival: &|map| (map.add(2, 10), map.entries()),
                    };
                    scene.play(&CALLBACKS, |_, (), seen| {
                        assert_eq!(seen, (Ok(true), vec![(2, 10)]));
                    });
                }
            }
        }
    });
}

#[test]
fn a_write_that_lost_a_race_holds_no_room_in_its_callbacks() {
    must_end(|| {
        for kind in Kind::ALL {
            let setup = Setup {
                default_ttl: Some(60),
                ..Setup::new(2)
            };
            let map = Arc::new(setup.build(kind));
            let rival = Arc::clone(&map);
            // The clock is read between getting room and appearing.
            trap::set(Site::Clock, 0, move || {
                rival.put(1, 1);
                trap::set(Site::OnDel, 0, move || rival.fill(2..3));
            });
            map.put(1, 10);
            assert_eq!(map.entries(), [(1, 10), (2, 2)], "{kind:?}");
        }
    });
}

#[test]
fn set_capacity_stalled_in_a_callback_holds_no_room() {
    must_end(|| {
        for map in Setup::new(4).caches() {
            map.fill(0..4);
            let add = || (map.add(9, 9), map.contains_key(9));
            let played = stall(Site::OnDel, 2, || map.set_capacity(1), add);
            assert_eq!(played, Some(((), (Ok(true), true))));
            assert_eq!(map.entries(), [(9, 9)]);
        }
    });
}

#[test]
fn set_capacity_reaches_its_limit_despite_one_panic() {
    must_end(|| {
        for site in [Site::OnDel, Site::Hash] {
            for skip in [0, 1, 5, 14] {
                for map in Setup::new(20).caches() {
                    map.fill(0..20);
                    trap::set(site, skip, || panic!("on purpose"));
                    catch_unwind(AssertUnwindSafe(|| map.set_capacity(5))).unwrap_err();
                    assert_eq!((map.capacity(), map.entries().len()), (5, 5));
                    map.assert_healthy();
                }
            }
        }
    });
}

#[test]
fn set_capacity_reaches_its_limit_although_every_exit_callback_panics() {
    must_end(|| {
        for eviction in [Eviction::Adaptive, Eviction::Lru] {
            let clock = ManualClock::new();
            let cache = Cache::builder(20)
                .eviction(eviction)
                .clock(clock.clone())
                .on_del(|_, _, _| panic!("on purpose"))
                .on_expired(|_, _| panic!("on purpose"))
                .build()
                .unwrap();
            (0..20).for_each(|k| cache.insert_with_ttl(k, (), secs(1 + k % 2)));
            clock.advance(secs(1));
            catch_unwind(|| cache.set_capacity(5)).unwrap_err();
            assert_eq!(cache.iter().count(), 5);
            catch_unwind(move || drop(cache)).unwrap_err();
        }
    });
}
