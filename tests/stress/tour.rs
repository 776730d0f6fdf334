//! A sequence of calls that reaches every kind of user code by every route.

use std::task::{Context, Waker};

use tierhash::{Change, Ttl, Verdict};

use crate::rig::{Map, Setup, secs};

pub const SETUP: Setup = Setup {
    default_ttl: Some(10),
    reset_ttl: Some(10),
    logged: false,
    ..Setup::new(4)
};

/// A key that no scene has.
pub const ABSENT: u64 = 15;

/// Each is given a key. They store only values that are a multiple of ten more than the key.
pub const OPERATIONS: [fn(&Map, u64); 25] = [
    |map, k| _ = map.add(k, k),
    |map, k| _ = map.add_or(k, k, Ttl::Never, &|v| verdict(k, v, Verdict::Remove)),
    |map, k| _ = map.insert(k, k + 30),
    |map, k| _ = map.insert(k, k + 1_000),
    |map, k| _ = map.insert_with_ttl(k, k, secs(0)),
    |map, k| check(k, map.swap(k, k).ok().flatten()),
    |map, k| check(k, map.upsert(k, &|v| v.map_or(k, |v| v + 10)).ok()),
    |map, k| compute(map, k, |_| Change::Keep),
    |map, k| compute(map, k, |k| Change::Put(k + 40, secs(7).into())),
    |map, k| compute(map, k, |_| Change::Remove),
    // Enough to rebuild an unbounded map's index, and the next rebuilds it again.
    |map, _| map.reserve(30),
    |map, _| map.shrink_to_fit(),
    |map, k| check(k, map.update(k, &|v| v + 10)),
    |map, k| check(k, map.get_or_insert_with(k, &|| k).ok()),
    |map, k| check(k, map.get_cloned(k)),
    |map, k| _ = map.get_and(k, &|v| verdict(k, v, Verdict::SetTtl(secs(3).into()))),
    |map, k| map.get_many(&[k, k]).into_iter().for_each(|v| check(k, v)),
    |map, k| check(k, map.peek(k)),
    |map, k| _ = map.set_ttl(k, secs(5)),
    |map, k| check(k, map.remove(k)),
    |map, k| check(k, map.remove_if(k, &|_| true)),
    |map, _| map.for_each(&mut |k, v| check(k, Some(v))),
    |map, k| map.retain(&|key, _| key != k),
    |map, _| _ = map.purge_expired(),
    |map, _| map.clear(),
];

pub const CACHE_OPERATIONS: [fn(&Map, u64); 4] = [
    |map, _| _ = map.evict_if_full(),
    |map, _| _ = map.keys_by_recency(),
    |map, k| {
        map.set_capacity(if k % 2 == 0 {
            u64::MAX
        } else {
            map.setup.capacity / 2
        })
    },
    load,
];

/// Polled once and then cancelled, because it may find another caller loading the key.
pub fn load(map: &Map, key: u64) {
    let call = std::pin::pin!(map.load_async(key, async { Ok(key) }));
    let answer = call.poll(&mut Context::from_waker(Waker::noop()));
    _ = answer.map(|value| check(key, value.ok()));
}

fn compute(map: &Map, key: u64, change: fn(u64) -> Change<u64>) {
    let values = map.compute(key, &|_| change(key));
    values.into_iter().flatten().for_each(|v| check(key, v));
}

#[track_caller]
fn check(key: u64, value: Option<u64>) {
    assert!(
        value.is_none_or(|v| v % 10 == key % 10),
        "key {key} has {value:?}"
    );
}

fn verdict(key: u64, value: u64, verdict: Verdict) -> Verdict {
    check(key, Some(value));
    verdict
}

pub fn operations(map: &Map) -> impl Iterator<Item = fn(&Map, u64)> + use<> {
    let extra = if map.is_cache() {
        &CACHE_OPERATIONS[..]
    } else {
        &[]
    };
    OPERATIONS.into_iter().chain(extra.iter().copied())
}

/// The states that an operation may find, each with the key to give it.
pub const SCENES: [fn(&Map) -> u64; 6] = [
    |_empty| 1,
    |full| fill(full, 1),
    |full| fill(full, ABSENT),
    |expired| {
        fill(expired, 0);
        expired.advance(secs(10));
        1
    },
    |expired| {
        fill(expired, 0);
        expired.advance(secs(10));
        ABSENT
    },
    // Removed entries pile up behind a reader, and the next writes have to drop them.
    |littered| {
        fill(littered, 0);
        littered.hold(1, &mut || {
            (0..15).for_each(|_| _ = littered.update(1, &|v| v))
        });
        1
    },
];

fn fill(map: &Map, key: u64) -> u64 {
    // Backwards, so that among colliding keys it is key 1 that leaves its home.
    (0..map.setup.capacity)
        .rev()
        .for_each(|k| map.put(k, k + 20));
    key
}

/// Every operation, on the keys of the scenes. A loader may not ask for its own key, so the load
/// is of another.
pub fn run(map: &Map) {
    for (number, operation) in operations(map).enumerate() {
        let is_load = number == OPERATIONS.len() + CACHE_OPERATIONS.len() - 1;
        for key in if is_load { [17, 17] } else { [1, ABSENT] } {
            operation(map, key);
        }
        _ = map.add(1, 1);
    }
}
