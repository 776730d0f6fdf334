//! When removed keys and values are dropped.

use std::sync::{Barrier, mpsc};
use std::thread;

use crate::rig::{Map, Setup, race, secs};

#[test]
fn a_reference_outlives_its_entry_and_any_amount_of_churn() {
    for map in (Setup {
        logged: false,
        ..Setup::new(4)
    })
    .each_with_and_without_callbacks()
    {
        map.put(1, 77);
        let held = map.hold(1, &mut || {
            map.put(1, 2);
            map.remove(1);
            map.clear();
            for key in 0..3_000 {
                map.put(key, key);
                map.remove(key);
            }
            map.reclaim();
            assert!(map.stats().nodes_awaiting_reclamation >= 3_000);
        });
        assert_eq!(held, Some(77));
        map.assert_healthy();
    }
}

#[test]
fn reclaim_drops_what_left_by_any_way() {
    let exits: [fn(&Map); 5] = [
        |map| _ = map.remove(1),
        |map| map.put(1, 2),
        |map| _ = map.update(1, &|v| v),
        |map| _ = (map.set_ttl(1, secs(0)), map.get(1)),
        |map| _ = map.insert(2, 2),
    ];
    for exit in exits {
        for map in Setup::new(1).each_with_and_without_callbacks() {
            map.put(1, 1);
            exit(&map);
            map.reclaim();
            assert_eq!(map.live_values(), map.len());
        }
    }
}

#[test]
fn idle_threads_keep_neither_room_nor_removed_values() {
    for map in Setup::new(64).each() {
        map.fill(0..64);
        let (asleep, woken) = (Barrier::new(9), Barrier::new(9));
        let observed = race(9, |thread| {
            (0..64)
                .filter(|k| k / 8 == thread)
                .for_each(|k| _ = map.remove(k));
            asleep.wait();
            let observed = (thread == 8).then(|| {
                let added = (64..128).filter(|&k| map.add(k, k) == Ok(true)).count();
                map.reclaim();
                (added, map.len(), map.live_values())
            });
            woken.wait();
            observed
        });
        assert_eq!(observed[8], Some((64, 64, 64)));
    }
}

#[test]
fn writes_alone_keep_the_garbage_bounded() {
    for map in (Setup {
        logged: false,
        ..Setup::new(100)
    })
    .each()
    {
        for round in 0..20_000 {
            map.put(round % 100, round);
            assert!(map.live_values() < 1_000);
        }
    }
}

/// Each `Map` checks as it is dropped that nothing is left.
#[test]
fn the_tables_drop_does_not_wait_for_a_user_that_is_pinned_elsewhere() {
    for map in Setup::new(64).each() {
        let ((give_back, take_back), (release, released)) =
            (mpsc::channel(), mpsc::channel::<()>());
        let user = thread::spawn(move || {
            let other = tierhash::Table::<u8, u8>::new(1);
            let _pins = (other.pin(), crossbeam_epoch::pin());
            (0..500).for_each(|round| map.put(round % 64, round));
            give_back.send(map).unwrap();
            released.recv().unwrap_err();
        });
        assert_eq!(take_back.recv().unwrap().last_events().len(), 64);
        drop(release);
        user.join().unwrap();
    }
}
