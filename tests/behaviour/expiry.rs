//! Deadlines, on a clock that the test moves.

use std::time::Duration;

use tierhash::{Cause, Clock, ManualClock, Table, Ttl, Verdict};

use crate::rig::trap::{self, Site};
use crate::rig::{Event, Map, Setup, secs};

const NANO: Duration = Duration::from_nanos(1);
const MORTAL: Setup = Setup {
    default_ttl: Some(10),
    ..Setup::new(8)
};
const IDLE: Setup = Setup {
    default_ttl: Some(5),
    reset_ttl: Some(5),
    ..MORTAL
};

type Probe = (&'static str, fn(&Map) -> bool);

/// Each says whether it found key 1 with value 1.
const USES: [Probe; 7] = [
    ("get", |map| map.get(1).is_some()),
    ("get_cloned", |map| map.get_cloned(1).is_some()),
    ("get_and", |map| map.get_and(1, &|_| Verdict::Refresh)),
    ("get_many", |map| map.get_many(&[1]) == [Some(1)]),
    ("add", |map| map.add(1, 2) == Ok(false)),
    ("add_or", |map| {
        map.add_or(1, 2, Ttl::Default, &|_| Verdict::Refresh) == Ok(false)
    }),
    ("get_or_insert_with", |map| {
        map.get_or_insert_with(1, &|| 2) == Ok(1)
    }),
];
const KEEPERS_OF_THE_DEADLINE: [Probe; 6] = [
    ("peek", |map| map.peek(1).is_some()),
    ("contains_key", |map| map.contains_key(1)),
    ("iter", |map| !map.entries().is_empty()),
    ("update", |map| map.update(1, &|v| v).is_some()),
    ("upsert", |map| map.upsert(1, &|v| v.unwrap_or(2)) == Ok(1)),
    ("purge_expired", |map| map.purge_expired() == 0),
];
const OTHERS: [Probe; 4] = [
    ("swap", |map| map.swap(1, 2) == Ok(Some(1))),
    ("remove", |map| map.remove(1).is_some()),
    ("remove_if", |map| map.remove_if(1, &|_| true).is_some()),
    ("set_ttl", |map| map.set_ttl(1, Ttl::Never)),
];

fn probes() -> impl Iterator<Item = Probe> {
    USES.into_iter()
        .chain(KEEPERS_OF_THE_DEADLINE)
        .chain(OTHERS)
}

#[test]
fn every_operation_finds_an_entry_until_its_deadline_and_not_at_it() {
    for (name, finds) in probes() {
        for (time, live) in [(secs(10) - NANO, true), (secs(10), false)] {
            for map in MORTAL.each_with_and_without_callbacks() {
                map.put(1, 1);
                map.advance(time);
                assert_eq!(finds(&map), live, "{name} at {time:?}");
                let expired = map.events().contains(&Event::Expired(1, 1));
                assert_eq!(expired, !live && map.setup.callbacks, "{name}");
                assert_eq!(map.stats().expirations, u64::from(!live), "{name}");
            }
        }
    }
}

#[test]
fn what_any_operation_found_expired_stays_so_when_the_clock_steps_back() {
    for (name, finds) in probes() {
        for map in IDLE.each_with_and_without_callbacks() {
            map.set_time(secs(100));
            map.put(1, 1);
            map.set_time(secs(105));
            assert!(!finds(&map));
            for time in [104, 100, 0] {
                map.set_time(secs(time));
                assert_ne!(map.get(1), Some(1), "{name}");
            }
            map.assert_healthy();
        }
    }
}

#[test]
fn entries_written_after_the_clock_stepped_back_still_expire() {
    for map in MORTAL.each() {
        map.set_time(secs(1_000));
        map.put(1, 1);
        map.purge_expired();
        map.set_time(secs(0));
        map.put(2, 2);
        assert_eq!(map.entries(), [(1, 1), (2, 2)]);
        map.set_time(secs(1_010));
        assert_eq!(map.purge_expired(), 2);
    }
}

#[test]
fn retain_and_clear_report_expired_entries_as_expired() {
    let walks: [fn(&Map); 2] = [Map::clear, |map| map.retain(&|_, _| unreachable!())];
    for walk in walks {
        for map in MORTAL.each() {
            map.put(1, 1);
            map.advance(secs(10));
            walk(&map);
            assert_eq!(map.events(), [Event::Add(1, 1), Event::Expired(1, 1)]);
        }
    }
}

#[test]
fn each_form_of_ttl_means_the_same_to_each_write() {
    for default_ttl in [None, Some(10)] {
        for map in (Setup {
            default_ttl,
            ..MORTAL
        })
        .each()
        {
            map.advance(secs(1_000));
            for (ttl, left) in [
                (Ttl::Default, default_ttl.map(secs)),
                (Ttl::Never, None),
                (Ttl::After(NANO), Some(NANO)),
                (secs(99).into(), Some(secs(99))),
                (Duration::MAX.into(), None),
                (secs(u64::MAX / 2).into(), None),
            ] {
                map.add_with_ttl(1, 0, ttl).unwrap();
                map.add_or(2, 0, ttl, &|_| unreachable!()).unwrap();
                map.insert_with_ttl(3, 0, ttl).unwrap();
                (4..7).for_each(|k| map.insert_with_ttl(k, 0, secs(50)).unwrap());
                map.insert_with_ttl(4, 0, ttl).unwrap();
                assert!(map.set_ttl(5, ttl) && map.get_and(6, &|_| Verdict::SetTtl(ttl)));
                assert_eq!([1, 2, 3, 4, 5, 6].map(|k| map.ttl(k)), [left; 6], "{ttl:?}");
                map.clear();
            }
        }
    }
}

#[test]
fn writes_that_name_no_ttl_take_the_default() {
    for map in MORTAL.each() {
        map.insert_with_ttl(1, 0, Ttl::Never).unwrap();
        map.swap(1, 0).unwrap();
        map.add(2, 0).unwrap();
        map.upsert(3, &|_| 0).unwrap();
        map.get_or_insert_with(4, &|| 0).unwrap();
        assert_eq!([1, 2, 3, 4].map(|k| map.ttl(k)), [Some(secs(10)); 4]);
    }
}

#[test]
fn a_zero_ttl_is_already_expired() {
    for map in MORTAL.each_with_and_without_callbacks() {
        map.fill(1..3);
        assert_eq!(map.add_with_ttl(0, 0, Duration::ZERO), Ok(true));
        map.insert_with_ttl(1, 0, Duration::ZERO).unwrap();
        assert!(map.set_ttl(2, Duration::ZERO));
        assert_eq!(map.get_many(&[0, 1, 2]), [None; 3]);
        assert_eq!(map.len(), 0);
    }
}

#[test]
fn each_use_restarts_the_idle_timeout() {
    for (name, finds) in USES {
        for map in IDLE.each_with_and_without_callbacks() {
            map.put(1, 1);
            for (time, live) in [(4, true), (6, true), (12, false), (12, false)] {
                map.set_time(secs(time));
                let found = if live {
                    finds(&map)
                } else {
                    map.get(1).is_some()
                };
                assert_eq!(found, live, "{name} at {time} s");
            }
        }
    }
}

#[test]
fn other_operations_leave_the_deadline() {
    for (name, finds) in KEEPERS_OF_THE_DEADLINE {
        for map in IDLE.each_with_and_without_callbacks() {
            map.put(1, 1);
            map.advance(secs(4));
            assert!(finds(&map));
            assert_eq!(map.ttl(1), Some(secs(1)), "{name}");
        }
    }
}

#[test]
fn a_reset_shortens_a_long_life_but_spares_an_endless_one() {
    for map in IDLE.each_with_and_without_callbacks() {
        map.insert_with_ttl(1, 1, secs(100)).unwrap();
        map.insert_with_ttl(2, 2, Ttl::Never).unwrap();
        map.get_many(&[1, 2]);
        assert_eq!((map.ttl(1), map.ttl(2)), (Some(secs(5)), None));
        map.advance(secs(5));
        assert_eq!((map.purge_expired(), map.entries()), (1, vec![(2, 2)]));
    }
}

#[test]
fn nothing_keeps_an_entry_past_the_maximum_lifetime() {
    let extensions: [fn(&Map) -> bool; 6] = [
        |map| map.get(1).is_some(),
        |map| map.set_ttl(1, Ttl::Never),
        |map| map.set_ttl(1, Duration::MAX),
        |map| map.get_and(1, &|_| Verdict::SetTtl(Ttl::Never)),
        |map| map.update(1, &|v| v).is_some() && map.set_ttl(1, secs(99)),
        |map| map.upsert(1, &|_| 1).is_ok() && map.set_ttl(1, secs(99)),
    ];
    for extend in extensions {
        for map in (Setup {
            max_lifetime: Some(12),
            ..IDLE
        })
        .each_with_and_without_callbacks()
        {
            map.put(1, 1);
            for _ in 0..11 {
                map.advance(secs(1));
                assert!(extend(&map));
            }
            assert_eq!(map.ttl(1), Some(secs(1)));
            map.advance(secs(1));
            assert_eq!(map.purge_expired(), 1);
        }
    }
}

#[test]
fn a_replacement_starts_a_new_maximum_lifetime() {
    for map in (Setup {
        max_lifetime: Some(12),
        ..Setup::new(8)
    })
    .each()
    {
        map.put(1, 1);
        map.advance(secs(11));
        map.put(1, 2);
        assert_eq!(map.ttl(1), Some(secs(12)));
    }
}

#[test]
fn overwriting_an_expired_entry_is_an_expiry_and_then_a_replacement() {
    for map in MORTAL.each() {
        map.insert_with_ttl(1, 1, secs(1)).unwrap();
        map.advance(secs(2));
        map.put(1, 2);
        map.put(1, 3);
        let mut exits = map.events();
        exits.retain(|event| !matches!(event, Event::Add(..)));
        assert_eq!(
            exits,
            [Event::Expired(1, 1), Event::Del(1, 2, Cause::Replaced)]
        );
    }
}

#[test]
fn an_entry_that_expires_during_its_callback_and_is_seen_so_is_not_refreshed() {
    for map in IDLE.each() {
        map.put(1, 1);
        assert!(map.get_and(1, &|_| {
            map.advance(secs(5));
            assert_eq!(map.peek(1), None);
            Verdict::Refresh
        }));
        assert_eq!(map.peek(1), None);
    }
}

#[test]
fn purge_removes_exactly_what_is_due_at_each_tick() {
    for map in Setup::new(2_000).each_with_and_without_callbacks() {
        (0..2_000).for_each(|k| map.insert_with_ttl(k, k, secs(k % 20 + 1)).unwrap());
        for tick in 1..=20 {
            map.events();
            map.advance(secs(1));
            assert_eq!((map.len(), map.events()), (2_100 - 100 * tick, vec![]));
            assert_eq!((map.purge_expired(), map.purge_expired()), (100, 0));
        }
        assert!(map.is_empty());
    }
}

#[test]
fn a_bounded_purge_keeps_to_its_budget_and_gets_through() {
    for map in (Setup {
        capacity: 1_000,
        ..MORTAL
    })
    .each()
    {
        map.fill(0..1_000);
        map.advance(secs(10));
        assert_eq!(map.purge_expired_bounded(0), 0);
        let purged: Vec<_> = (0..300).map(|_| map.purge_expired_bounded(7)).collect();
        assert_eq!(
            (purged.iter().max(), purged.iter().sum()),
            (Some(&7), 1_000)
        );
    }
}

#[test]
fn each_kind_of_write_sheds_entries_that_nobody_asks_for() {
    let writes: [fn(&Map); 3] = [
        |map| map.put(5_000, 0),
        |map| _ = map.upsert(5_000, &|_| 0),
        |map| _ = (map.remove(5_000), map.add(5_000, 0)),
    ];
    for write in writes {
        for map in (Setup {
            capacity: 2_000,
            logged: false,
            ..MORTAL
        })
        .each()
        {
            map.fill(0..500);
            map.advance(secs(10));
            (0..5_000).for_each(|_| write(&map));
            assert_eq!(map.len(), 1);
        }
    }
}

#[test]
fn clones_of_a_manual_clock_share_one_time() {
    let clock = ManualClock::new();
    let table = Table::builder(1).clock(clock.clone()).build().unwrap();
    table.insert_with_ttl(1, 1, secs(3)).unwrap();
    let entry = table.get(&1).unwrap();

    clock.clone().advance(secs(2));
    assert_eq!((clock.now(), entry.ttl()), (secs(2), Some(secs(1))));
    clock.advance(Duration::MAX);
    clock.advance(Duration::MAX);
    assert_eq!(
        (table.purge_expired(), entry.ttl()),
        (1, Some(Duration::ZERO))
    );
}

#[test]
fn a_clock_may_read_anything() {
    struct Fixed(Duration);
    impl Clock for Fixed {
        fn now(&self) -> Duration {
            self.0
        }
    }
    for now in [secs(1_800_000_000) + NANO, secs(1 << 38), Duration::MAX] {
        let table = Table::builder(3).clock(Fixed(now)).build().unwrap();
        for (key, ttl) in [Duration::ZERO, secs(1), Duration::MAX]
            .into_iter()
            .enumerate()
        {
            table.insert_with_ttl(key, (), ttl).unwrap();
        }
        assert_eq!(
            [0, 1, 2].map(|k| table.contains_key(&k)),
            [false, true, true],
            "{now:?}"
        );
    }
}

#[test]
fn the_clock_is_not_read_for_entries_that_never_expire() {
    for (name, finds) in probes() {
        for map in (Setup {
            default_ttl: None,
            ..IDLE
        })
        .each_with_and_without_callbacks()
        {
            trap::set(Site::Clock, 0, || ());
            map.put(1, 1);
            assert!(finds(&map));
            assert!(!trap::clear(), "{name}");
        }
    }
}
