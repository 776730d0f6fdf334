//! Memory follows what a table holds, and not its capacity or its past.

use std::time::Duration;

use allocation_counter::measure;
use tierhash::{Cache, Eviction, MAX_CAPACITY, ManualClock, Map, Table};

const HOUR: Duration = Duration::from_secs(3_600);

/// The result of `job`, and the bytes that it has left allocated.
pub fn kept<T>(job: impl FnOnce() -> T) -> (T, i64) {
    // The first use on a thread sets up what all its tables share.
    Map::<u64, u64>::new().insert(0, 0);
    let mut result = None;
    let bytes = measure(|| result = Some(job())).bytes_current;
    (result.unwrap(), bytes)
}

fn pairs(keys: std::ops::Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    keys.map(|key| (key, key))
}

#[test]
fn building_allocates_nothing_at_any_capacity() {
    for capacity in [100, 1_000_000, MAX_CAPACITY] {
        let heap = measure(|| {
            let (table, cache) = (
                Table::<u64, u64>::new(capacity),
                Cache::<u64, u64>::new(capacity),
            );
            assert!(table.is_empty() && cache.is_empty() && Map::<u64, u64>::new().is_empty());
        });
        assert_eq!(heap.count_total, 0);
    }
    println!("an empty cache: {} bytes", size_of::<Cache<u64, u64>>());
    assert!(size_of::<Cache<u64, u64>>() <= 1024);
}

#[test]
fn a_cache_of_ten_entries_allocates_about_8_kb() {
    // A large capacity is counted on up to 16 cache lines in place of one.
    for (capacity, most) in [(100, 8 * 1024), (MAX_CAPACITY, 9 * 1024)] {
        let (_cache, bytes) = kept(|| {
            let cache = Cache::new(capacity);
            cache.extend(pairs(0..10));
            cache
        });
        println!("10 entries at capacity {capacity}: {bytes} bytes");
        assert!(bytes <= most);
    }
}

#[test]
fn spare_capacity_costs_a_cache_little() {
    for eviction in [Eviction::Adaptive, Eviction::Lru] {
        let [full, spare] = [100_000, 100_000_000].map(|capacity| {
            let (cache, bytes) = kept(|| {
                let cache = Cache::builder(capacity).eviction(eviction).build().unwrap();
                cache.extend(pairs(0..100_000));
                cache
            });
            // A walk goes through the slots.
            (bytes, cache.stats().primary.slots)
        });
        println!("{eviction:?}: bytes and slots when full {full:?}, with room {spare:?}");
        assert!(spare.0 <= 8_000_000 && spare.1 <= full.1 * 3 / 2);
    }
}

#[test]
fn a_work_set_is_never_refused_and_stays_in_proportion() {
    for capacity in [100, 10_000] {
        let (table, fresh) = kept(|| {
            let table = Table::new(capacity as usize);
            pairs(0..capacity).for_each(|(key, value)| table.insert(key, value).unwrap());
            table
        });
        let ((), growth) = kept(|| {
            for key in capacity..100_000 {
                let first = *table.iter().next().unwrap().key();
                table.remove(&first).unwrap();
                assert_eq!(table.add(key, key), Ok(true));
            }
        });
        println!("{capacity} entries: {fresh} bytes, and {growth} more after use");
        assert!(growth < fresh / 2 + 32 * 1024);
    }
}

#[test]
fn shrink_to_fit_gives_back_what_a_stalled_reader_cost() {
    let (table, fresh) = kept(|| {
        let table = Table::new(500);
        pairs(0..500).for_each(|(key, value)| table.insert(key, value).unwrap());
        table
    });
    let ((), growth) = kept(|| {
        let reader = table.get(&0);
        (0..2_000_000).for_each(|i| table.insert(i % 500, i).unwrap());
        drop(reader);
        table.shrink_to_fit();
    });
    println!("{fresh} bytes before, and {growth} more after");
    // The last 500 writes lie in one block of nodes, or two, which stay.
    assert!(growth < 1_000_000);
}

#[test]
fn clear_gives_back_nearly_everything() {
    let (cache, full) = kept(|| {
        let cache = Cache::new(100_000);
        cache.extend(pairs(0..200_000));
        cache
    });
    let left = full + kept(|| cache.clear()).1;
    println!("{full} bytes when full, {left} after clear");
    assert!(left <= 16 * 1024);
}

#[test]
fn the_index_shrinks_by_itself_as_entries_leave() {
    const MANY: u64 = 100_000;
    let is_kept = |key: u64| key.is_multiple_of(100);
    type Leave<'a> = &'a dyn Fn(&Map<u64, u64>, &ManualClock);
    let ways: [(&str, Leave<'_>); 4] = [
        ("remove", &|map, _| {
            (0..MANY)
                .filter(|&key| !is_kept(key))
                .for_each(|key| _ = map.remove(&key))
        }),
        ("retain", &|map, _| map.retain(|&key, _| is_kept(key))),
        ("purge", &|map, clock| {
            clock.advance(HOUR);
            map.purge_expired();
        }),
        ("sweep", &|map, clock| {
            clock.advance(HOUR);
            (0..MANY).for_each(|_| map.insert(0, 0));
        }),
    ];
    let fresh = Map::<u64, u64>::from_iter(pairs(0..MANY / 100))
        .stats()
        .primary
        .slots;
    for (name, leave) in ways {
        let clock = ManualClock::new();
        let map = Map::builder().clock(clock.clone()).build().unwrap();
        (0..MANY)
            .for_each(|key| map.insert_with_ttl(key, key, HOUR * (1 + u32::from(is_kept(key)))));
        leave(&map, &clock);
        let slots = map.stats().primary.slots;
        println!("{name}: {slots} slots, where a fresh map has {fresh}");
        assert_eq!(map.len() as u64, MANY / 100);
        assert!(slots <= 8 * fresh);
    }
}

#[test]
fn shrink_to_fit_frees_the_blocks_that_hold_no_survivor() {
    let bytes_with = |is_kept: fn(u64) -> bool| {
        let shrunk = || {
            let map = Map::<u64, u64>::from_iter(pairs(0..200_000));
            map.retain(|&key, _| is_kept(key));
            map.shrink_to_fit();
            assert_eq!(map.len(), 2_000);
            map
        };
        kept(shrunk).1
    };
    let (together, scattered) = (
        bytes_with(|key| key < 2_000),
        bytes_with(|key| key % 100 == 0),
    );
    println!("2,000 of 200,000: {together} bytes if together, {scattered} if scattered");
    let fresh = kept(|| Map::<u64, u64>::from_iter(pairs(0..2_000))).1;
    assert!(together < fresh * 3 / 2, "{fresh} if fresh");
    // Their nodes, and 4 bytes to list each free one.
    assert!(scattered < 200_000 * 31);
}

#[test]
fn stats_agree_with_the_allocator_after_any_history() {
    type Numbers = Cache<u64, u64>;
    type Step = fn(&Numbers, u64);
    let steps: [(&str, Step); 12] = [
        ("a miss", |cache, _| _ = cache.get(&0)),
        ("filling", |cache, len| cache.extend(pairs(0..len))),
        ("evictions", |cache, len| cache.extend(pairs(len..3 * len))),
        ("updates", |cache, len| {
            (0..3 * len).for_each(|key| _ = cache.update(&key, |v| v + 1))
        }),
        ("a stalled reader", |cache, len| {
            let _reader = cache.pin();
            cache.extend(pairs(3 * len..6 * len + 5_000));
        }),
        ("removals", |cache, len| {
            (0..6 * len + 5_000)
                .filter(|key| key % 20 > 0)
                .for_each(|key| _ = cache.remove(&key))
        }),
        ("shrink_to_fit", |cache, _| cache.shrink_to_fit()),
        ("reserve", |cache, len| cache.reserve(len as usize)),
        ("expiry", |cache, len| {
            (0..len).for_each(|key| cache.insert_with_ttl(key, key, Duration::ZERO));
            cache.purge_expired();
        }),
        ("growth behind a reader", |cache, len| {
            let _reader = cache.pin();
            cache.extend(pairs(0..len));
        }),
        ("set_capacity", |cache, len| {
            cache.set_capacity(len as usize / 10)
        }),
        ("clear", |cache, _| cache.clear()),
    ];
    let (mut worst, mut misses) = (0.0_f64, Vec::new());
    for len in [1, 10, 300, 30_000] {
        for (eviction, has_options) in [(Eviction::Adaptive, false), (Eviction::Lru, true)] {
            let (cache, mut bytes) = kept(|| {
                let builder = Numbers::builder(len as usize).eviction(eviction);
                match has_options {
                    true => builder
                        .record_stats()
                        .weigher(u64::MAX, |_, _| 1)
                        .build()
                        .unwrap(),
                    false => builder.build().unwrap(),
                }
            });
            for (name, step) in steps {
                let mut reported = 0;
                bytes += kept(|| (step(&cache, len), reported = cache.stats().bytes)).1;
                let error = (reported as f64 / bytes as f64 - 1.0).abs();
                worst = worst.max(error);
                // crossbeam does not say how many of its bags are queued, so two may be missed.
                if error > 0.05 && reported.abs_diff(bytes as usize) > 4_608 {
                    misses.push(format!(
                        "{len} {eviction:?} after {name}: {reported}, not {bytes}"
                    ));
                }
            }
        }
    }
    println!("stats are off by at most {:.1}%", 100.0 * worst);
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}
