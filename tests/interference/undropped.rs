//! With no reader in the way, removed values do not pile up: at most 16 + `len / 8` are undropped,
//! or an eighth of a weigher's bound, and 4 more for each live thread that removed some.

use std::sync::{Barrier, Mutex};
use std::thread;

use crate::harness::must_end;
use crate::rig::{Kind, Map, Setup, race, secs};

fn quiet(capacity: u64) -> Setup {
    Setup {
        logged: false,
        ..Setup::new(capacity)
    }
}

/// Checks the bound, and gives the number of removed values that are undropped.
#[track_caller]
fn undropped(map: &Map, threads: u64) -> u64 {
    // Before `len`, which might do some of the dropping.
    let (alive, len) = (map.live_values(), map.len());
    let allowed = 16 + len / 8 + 4 * threads;
    assert!(
        alive - len <= allowed,
        "{:?}: {alive} alive for {len} entries",
        map.kind
    );
    alive - len
}

/// Has threads that all stay alive run `turn` one at a time, in so many rounds.
fn take_turns(threads: u64, rounds: u64, turn: impl Fn(u64, u64) + Sync) {
    let (lock, round_end) = (Mutex::new(()), Barrier::new(threads as usize));
    race(threads, |thread| {
        let failures = (0..rounds).filter_map(|round| {
            // A failure must not keep this thread from the barrier.
            let locked = lock.lock().unwrap();
            let result =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| turn(thread, round)));
            drop(locked);
            round_end.wait();
            result.err()
        });
        assert_eq!(failures.count(), 0);
    });
}

#[test]
fn overwriting_one_key() {
    for kind in Kind::WITH_UNBOUNDED {
        for len in [1, 100, 5_000] {
            let map = quiet(len).build(kind);
            map.fill(0..len);
            let most = (0..3_000).map(|i| {
                match i / 1_000 {
                    0 => map.put(0, i),
                    1 => _ = map.update(0, &|v| v),
                    _ => _ = map.swap(0, i),
                }
                undropped(&map, 1)
            });
            println!("{kind:?} of {len}: at most {:?} undropped", most.max());
        }
    }
}

#[test]
fn emptying_a_large_table_by_removal_or_by_reads_that_find_entries_expired() {
    const KEYS: u64 = 30_000;
    for kind in Kind::WITH_UNBOUNDED {
        for expires in [false, true] {
            let map = Setup {
                default_ttl: Some(1),
                ..quiet(KEYS)
            }
            .build(kind);
            map.fill(0..KEYS);
            map.advance(secs(expires.into()));
            for k in 0..KEYS {
                match expires {
                    true => assert_eq!(map.get(k), None),
                    false => assert_eq!(map.remove(k), Some(k)),
                }
                undropped(&map, 1);
            }
            println!("{kind:?}, expiring: {expires}: {} left", map.live_values());
            assert!(map.is_empty());
        }
    }
}

#[test]
fn calls_that_remove_many_entries() {
    let calls: [fn(&Map); 5] = [
        |map| map.retain(&|k, _| k < 3),
        |map| (0..5_000).for_each(|k| _ = map.get_and(k, &|_| tierhash::Verdict::Remove)),
        |map| (map.advance(secs(1)), map.for_each(&mut |_, _| ())).0,
        |map| {
            (
                map.advance(secs(1)),
                map.get_many(&Vec::from_iter(0..5_000)),
            )
                .0
        },
        |map| (map.advance(secs(1)), map.purge_expired_bounded(5_000)).0,
    ];
    for call in calls {
        for map in (Setup {
            default_ttl: Some(1),
            ..quiet(5_000)
        })
        .of([Kind::Unbounded])
        {
            map.fill(0..5_000);
            call(&map);
            undropped(&map, 1);
            assert!(map.len() <= 3);
        }
    }
}

#[test]
fn threads_that_write_and_stay() {
    must_end(|| {
        for len in [1, 2_000] {
            let map = quiet(len).build(Kind::Adaptive);
            map.fill(0..len);
            take_turns(32, 3, |thread, _| {
                for i in 0..3 * thread {
                    map.put(0, i);
                    undropped(&map, 32);
                }
            });
        }
    });
}

#[test]
fn a_table_that_empties_while_other_writers_are_idle() {
    must_end(|| {
        let map = quiet(20_000).build(Kind::Table);
        map.fill(0..20_000);
        take_turns(8, 2, |thread, round| match (thread, round) {
            (_, 0) => (0..100).for_each(|i| map.put(thread, i)),
            (0, _) => (0..20_000).for_each(|k| _ = (map.remove(k), undropped(&map, 8))),
            _ => {}
        });
    });
}

#[test]
fn threads_that_write_and_exit() {
    must_end(|| {
        for (threads, len) in [(512, 100), (8, 10_000)] {
            let map = quiet(len).build(Kind::Adaptive);
            map.fill(0..len);
            let all_alive = Barrier::new(threads as usize);
            race(threads, |thread| {
                (0..60).for_each(|i| map.put(thread * 60 + i, i));
                all_alive.wait();
            });
            let most = (0..500).map(|i| (map.put(0, i), undropped(&map, 1)).1);
            println!(
                "after {threads} threads: at most {:?} undropped",
                most.max()
            );
        }
    });
}

#[test]
fn a_stalled_reader_that_leaves() {
    must_end(|| {
        for kind in Kind::WITH_UNBOUNDED {
            for writer_exits in [false, true] {
                let map = quiet(10).build(kind);
                map.fill(0..10);
                let write = || (0..5_000).for_each(|i| map.put(i % 10, i));
                let (start, end) = (Barrier::new(2), Barrier::new(2));
                thread::scope(|scope| {
                    let held = map.entry(0);
                    let writer = scope.spawn(|| {
                        write();
                        if !writer_exits {
                            start.wait();
                            end.wait();
                        }
                    });
                    if writer_exits {
                        writer.join().unwrap();
                    } else {
                        start.wait();
                    }
                    let piled_up = map.live_values();
                    drop(held);
                    let left = map.live_values();
                    if !writer_exits {
                        end.wait();
                    }
                    assert!(
                        piled_up > 5_000 && left <= 10 + 16 + 1 + 4,
                        "{kind:?}: {left}"
                    );
                });
            }
        }
    });
}

#[test]
fn lowering_a_bound_drops_the_victims_before_it_returns() {
    for kind in Kind::CACHES {
        let map = Setup {
            max_weight: Some(10_000),
            ..quiet(100)
        }
        .build(kind);
        (0..100).for_each(|k| map.put(k, 100));
        map.set_capacity(10);
        assert_eq!(map.live_values(), 10);
        map.set_max_weight(300);
        assert_eq!(map.live_values(), 3);
    }
}

#[test]
fn threads_that_take_turns_with_heavy_values() {
    const THREADS: u64 = 256;
    must_end(|| {
        for (fitting, readers_expire) in [(8, false), (64, false), (64, true)] {
            let setup = Setup {
                max_weight: Some(fitting * 1_000),
                default_ttl: Some(1),
                ..quiet(100_000)
            };
            let (map, most) = (setup.build(Kind::Adaptive), Mutex::new(0));
            let check = || {
                let waiting = map.live_values() - map.len();
                assert!(
                    waiting <= fitting / 8 + 4,
                    "{waiting} undropped where {fitting} fit"
                );
                let mut most = most.lock().unwrap();
                *most = waiting.max(*most);
            };
            take_turns(THREADS, 2, |thread, round| {
                if readers_expire && thread % 8 == 0 {
                    map.advance(secs(1));
                    (0..2 * THREADS).for_each(|k| _ = (map.get(k), check()));
                } else {
                    map.put(round * THREADS + thread, 1_000);
                    check();
                }
            });
            println!(
                "{fitting} fit, readers expire: {readers_expire}: at most {} undropped",
                most.lock().unwrap()
            );
        }
    });
}
