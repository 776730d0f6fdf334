//! Writes of one key that overlap never evict each other's entry, nor a bystander's in its place.

use crate::harness::{OVERWRITES, Scene, Write, must_end};
use crate::rig::trap::Site;
use crate::rig::{Map, Setup};

const KEY: u64 = 1_000;

/// With and without callbacks, which take different paths. The TTL makes a write read the clock
/// between getting its room and appearing.
fn setups(capacity: u64) -> [Setup; 2] {
    [true, false].map(|callbacks| Setup {
        callbacks,
        default_ttl: Some(60),
        ..Setup::new(capacity)
    })
}

fn fill(map: &Map) {
    map.fill(0..map.capacity());
}

/// Gives the result of `write`, and leaves [`KEY`] as the next victim.
fn then_use_the_rest<T>(map: &Map, write: impl Fn(&Map) -> T) -> T {
    let result = write(map);
    for k in (0..map.capacity()).flat_map(|k| [k; 4]) {
        map.get(k);
    }
    result
}

#[test]
fn exactly_one_of_two_adds_wins() {
    must_end(|| {
        for setup in [1, 2, 8].into_iter().flat_map(setups) {
            for prepare in [fill, |_: &Map| ()] {
                let scene = Scene {
                    setup,
                    prepare: &prepare,
                    call: &|map| map.add(KEY, 1).unwrap(),
                    rival: &|map| then_use_the_rest(map, |map| map.add(KEY, 2).unwrap()),
                };
                scene.play(&Site::ALL, |map, first, second| {
                    assert_ne!(first, second);
                    assert_eq!(map.peek(KEY), Some(if first { 1 } else { 2 }));
                });
            }
        }
    });
}

fn two_upserts_both_count(capacity: u64, sites: &[Site]) {
    let increment = |map: &Map| map.upsert(KEY, &|n| n.unwrap_or(0) + 1).unwrap();
    for setup in setups(capacity) {
        let scene = Scene {
            setup,
            prepare: &fill,
            call: &increment,
            rival: &|map| then_use_the_rest(map, increment),
        };
        scene.play(sites, |map, first, second| {
            assert_eq!((first + second, map.peek(KEY)), (1 + 2, Some(2)));
        });
    }
}

#[test]
fn an_upsert_into_a_full_cache_loses_no_update() {
    must_end(|| {
        two_upserts_both_count(1, &[Site::Closure]);
        for capacity in [2, 8, 100] {
            two_upserts_both_count(capacity, &Site::ALL);
        }
    });
}

/// The documented limit: a write cannot wait for room that another one in flight holds.
#[test]
fn an_upsert_is_evicted_at_once_by_one_that_holds_all_the_room() {
    must_end(|| {
        let increment = |map: &Map| map.upsert(KEY, &|n| n.unwrap_or(0) + 1).unwrap();
        for setup in setups(1) {
            let scene = Scene {
                setup,
                prepare: &fill,
                call: &increment,
                rival: &increment,
            };
            scene.play(&[Site::Clock], |map, first, second| {
                let seen = (first + second, map.peek(KEY));
                assert!(
                    [(1 + 2, Some(2)), (1 + 1, Some(1))].contains(&seen),
                    "{seen:?}"
                );
            });
        }
    });
}

#[test]
fn one_of_two_swaps_into_a_full_cache_gets_the_other_s_value() {
    must_end(|| {
        for setup in [2, 8].into_iter().flat_map(setups) {
            let scene = Scene {
                setup,
                prepare: &fill,
                call: &|map| map.swap(KEY, 1).unwrap(),
                rival: &|map| then_use_the_rest(map, |map| map.swap(KEY, 2).unwrap()),
            };
            scene.play(&Site::ALL, |map, first, second| {
                let seen = [first, second, map.peek(KEY)];
                let orders = [[None, Some(1), Some(2)], [Some(2), None, Some(1)]];
                assert!(orders.contains(&seen), "{seen:?}");
            });
        }
    });
}

#[test]
fn a_heavy_write_evicts_nothing_if_its_key_has_become_as_heavy() {
    must_end(|| {
        let update: Write = |map, k, v| assert_eq!(map.update(k, &|_| v), Some(v));
        let from_absent = OVERWRITES.map(|write| (write, None));
        let from_light = OVERWRITES.into_iter().chain([update]);
        for (write, before) in from_light.map(|write| (write, Some(10))).chain(from_absent) {
            let scene = Scene {
                setup: Setup {
                    max_weight: Some(100),
                    ..Setup::new(10)
                },
                prepare: &|map| {
                    map.put(0, 5);
                    before.into_iter().for_each(|light| map.put(KEY, light));
                },
                call: &|map| write(map, KEY, 90),
                rival: &|map| map.put(KEY, 91),
            };
            scene.play(&[Site::Closure, Site::Weigher], |map, (), ()| {
                assert_eq!(map.entries(), [(0, 5), (KEY, 90)]);
            });
        }
    });
}
