//! Expiry in real time. Each verdict rests on times read around the call, so a delay cannot fail it.

use std::time::{Duration, Instant};

use tierhash::Table;

/// Polls key 0, whose deadline `write` sets to `ttl` from then, until it expires.
fn assert_punctual(table: &Table<u8, ()>, ttl: Duration, write: impl FnOnce()) {
    let before = Instant::now();
    write();
    let after = Instant::now();
    loop {
        let asked = Instant::now();
        if !table.contains_key(&0) {
            let lived = before.elapsed();
            return assert!(lived >= ttl.mul_f64(0.99), "{ttl:?} ended by {lived:?}");
        }
        assert!(asked < after + ttl, "{ttl:?} served at {:?}", asked - after);
    }
}

#[test]
fn nothing_is_served_late_or_expires_early() {
    let table = Table::new(1);
    for (micros, rounds) in [
        (0, 10),
        (30, 100),
        (700, 50),
        (9_000, 10),
        (130_000, 2),
        (1_300_000, 1),
    ] {
        let ttl = Duration::from_micros(micros);
        for _ in 0..rounds {
            assert_punctual(&table, ttl, || table.insert_with_ttl(0, (), ttl).unwrap());
        }
    }
}

#[test]
fn a_reset_is_as_punctual() {
    for ttl in [1, 20, 1_100].map(Duration::from_millis) {
        let table = Table::builder(1).reset_ttl(ttl).build().unwrap();
        table
            .insert_with_ttl(0, (), Duration::from_secs(3_600))
            .unwrap();
        assert_punctual(&table, ttl, || assert!(table.get(&0).is_some()));
    }
}

#[test]
fn what_is_due_is_found_by_a_purge_and_by_an_add_at_capacity() {
    let (table, ttl) = (Table::new(1), Duration::from_micros(300));
    for key in 0..100 {
        table.insert_with_ttl(key, (), ttl).unwrap();
        std::thread::sleep(ttl);
        if key % 2 == 0 {
            assert_eq!(table.purge_expired(), 1);
        }
    }
}

#[test]
fn a_long_lived_write_tells_an_expired_entry_from_a_live_one() {
    let (short, hour) = (Duration::from_micros(300), Duration::from_secs(3_600));
    let table = Table::builder(1).default_ttl(hour).build().unwrap();
    table.insert_with_ttl(0, 'a', short).unwrap();
    std::thread::sleep(short);
    assert!(table.swap(0, 'b').unwrap().is_none());

    let before = Instant::now();
    assert_eq!(table.swap(0, 'c').unwrap().as_deref(), Some(&'b'));
    let left = table.peek(&0).unwrap().ttl().unwrap();
    assert!(left <= hour && left + before.elapsed() >= hour.mul_f64(0.99));
}
