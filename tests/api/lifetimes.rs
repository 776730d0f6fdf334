//! `time_to_idle` and `ttl_from`, lifetimes at their extremes, and when the clock is read.

use std::time::Duration;

use tierhash::{Change, Clock, ManualClock, Map, Ttl, Verdict};

use crate::rig::{Setup, secs};

fn ttl(map: &Map<u64, u64>, key: u64) -> Option<Duration> {
    map.peek(&key).unwrap().ttl()
}

#[test]
fn time_to_idle_counts_from_the_last_use() {
    let clock = ManualClock::new();
    let map = Map::builder()
        .clock(clock.clone())
        .time_to_idle(secs(10))
        .build()
        .unwrap();
    map.extend((0..4).map(|key| (key, 0)));
    clock.advance(secs(9));
    _ = (map.get(&0), map.add(1, 0), map.peek(&2));
    assert_eq!(
        [0, 1, 2, 3].map(|key| ttl(&map, key)),
        [10, 10, 1, 1].map(|left| Some(secs(left)))
    );
    clock.advance(secs(1));
    assert_eq!((map.purge_expired(), map.len()), (2, 2));
}

/// An entry lives for as many seconds as its value. 0 is the default, 100 s, and 1 is for ever.
fn choosing() -> Map<u64, u64> {
    let builder = Map::builder()
        .clock(ManualClock::new())
        .default_ttl(secs(100));
    let choose = |_: &u64, &value: &u64| match value {
        0 => Ttl::Default,
        1 => Ttl::Never,
        _ => secs(value).into(),
    };
    builder.ttl_from(choose).build().unwrap()
}

#[test]
fn ttl_from_chooses_wherever_the_default_would_apply() {
    type Write = fn(&Map<u64, u64>, u64);
    let writes: [Write; 9] = [
        |map, v| _ = map.add(7, v),
        |map, v| _ = map.swap(7, v),
        |map, v| map.extend([(7, 50), (7, v)]),
        |map, v| _ = map.upsert(7, |_| v),
        |map, v| _ = map.get_or_insert_with(7, || v),
        |map, v| _ = map.compute(7, |_| Change::Amend(v)),
        |map, v| {
            _ = (
                map.insert(7, 50),
                map.compute(7, |_| Change::Put(v, Ttl::Default)),
            )
        },
        |map, v| {
            _ = (
                map.insert_with_ttl(7, v, secs(50)),
                map.set_ttl(&7, Ttl::Default),
            )
        },
        |map, v| {
            _ = (
                map.insert_with_ttl(7, v, secs(50)),
                map.get_and(&7, |_, _| Verdict::SetTtl(Ttl::Default)),
            )
        },
    ];
    for (number, write) in writes.into_iter().enumerate() {
        for (value, expected) in [(0, Some(100)), (1, None), (5, Some(5))] {
            let map = choosing();
            write(&map, value);
            assert_eq!(ttl(&map, 7), expected.map(secs), "write {number}");
        }
    }
}

#[test]
fn ttl_from_leaves_a_named_lifetime_and_a_kept_deadline_alone() {
    let map = choosing();
    map.insert_with_ttl(7, 5, secs(50));
    map.update(&7, |_| 6);
    map.upsert(7, |_| 7);
    map.compute(7, |_| Change::Amend(8));
    assert_eq!(ttl(&map, 7), Some(secs(50)));
}

#[test]
fn a_reset_of_thousands_of_years_is_applied_on_the_system_clock() {
    const YEAR: u64 = 365 * 86_400;
    for (reset, least) in [
        (Duration::MAX, 10_000),
        (secs(5_000 * YEAR), 4_950),
        (secs(100 * YEAR), 99),
    ] {
        let builder = Map::builder().default_ttl(secs(3_600)).reset_ttl(reset);
        let map = builder.build().unwrap();
        map.insert(1, 1);
        map.get(&1);
        let left = ttl(&map, 1).unwrap_or(Duration::MAX);
        assert!((secs(least * YEAR)..=reset).contains(&left), "{left:?}");
    }
}

#[test]
fn a_use_does_not_shorten_an_endless_entry_that_has_a_maximum_lifetime() {
    let setup = Setup {
        reset_ttl: Some(5),
        max_lifetime: Some(60),
        ..Setup::new(1)
    };
    for map in setup.each_with_unbounded() {
        map.insert_with_ttl(1, 1, Ttl::Never).unwrap();
        _ = (map.get(1), map.update(1, &|v| v), map.add(1, 2));
        map.advance(secs(59));
        assert_eq!(map.get(1), Some(1));
        map.advance(secs(1));
        assert_eq!(map.get(1), None);
    }
}

#[test]
fn no_clock_is_read_until_a_deadline_needs_one() {
    struct Missing;
    impl Clock for Missing {
        fn now(&self) -> Duration {
            panic!("the clock was read")
        }
    }
    let builder = Map::builder().clock(Missing).time_to_idle(secs(1));
    let map = builder.on_expired(|_, _| ()).build().unwrap();
    assert_eq!(map.stats().entries, 0);
    (0..5_000).for_each(|key: u64| map.insert_with_ttl(key, key, Ttl::Never));
    _ = (map.get(&1), map.update(&2, |v| v + 1), map.remove(&3));
    assert_eq!((map.purge_expired(), ttl(&map, 1)), (0, None));
    assert_eq!((map.stats().entries, map.iter().count()), (4_999, 4_999));

    // With counters only a snapshot reads it, for `operations_per_second`.
    let counted = Map::<u64, u64>::builder()
        .clock(Missing)
        .record_stats()
        .build()
        .unwrap();
    assert!(counted.add(1, 1));
}

/// With no callback, counter or default lifetime, a replacement takes a path of its own.
#[test]
fn a_plain_map_does_not_swap_out_an_expired_entry() {
    let clock = ManualClock::new();
    let map: Map<u64, u64> = Map::builder().clock(clock.clone()).build().unwrap();
    map.insert_with_ttl(0, 1, secs(1));
    clock.advance(secs(1));
    assert!(map.swap(0, 2).is_none());
    assert_eq!((map.get_cloned(&0), ttl(&map, 0)), (Some(2), None));
}
