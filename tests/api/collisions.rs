//! Keys that share a hash, as when `Hash` covers only part of a key.

use std::hash::{BuildHasher, Hasher};

use tierhash::{Cache, FullReason, Map, Table};

use crate::rig::Hashing;

/// Hashes only what its function leaves of a key.
#[derive(Clone, Copy)]
struct Part(fn(u64) -> u64, u64);

impl BuildHasher for Part {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Part {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = self.0(u64::from_ne_bytes(bytes.try_into().unwrap()));
    }

    fn finish(&self) -> u64 {
        Hashing::Good.hash_one(self.1)
    }
}

#[test]
fn every_key_is_kept_with_64_to_a_hash() {
    const KEYS: u64 = 200_000;
    let hasher = Part(|key| key / 64, 0);
    let map = Map::with_hasher(hasher);
    let table = Table::builder(KEYS as usize)
        .hasher(hasher)
        .build()
        .unwrap();
    let cache = Cache::builder(2 * KEYS as usize)
        .hasher(hasher)
        .build()
        .unwrap();
    for key in 0..KEYS {
        map.insert(key, key);
        table.insert(key, key).unwrap();
        cache.insert(key, key);
    }
    assert_eq!([map.len(), table.len(), cache.len()], [KEYS as usize; 3]);
    assert!((0..KEYS).step_by(7).all(|key| {
        [
            map.get_cloned(&key),
            table.get_cloned(&key),
            cache.get_cloned(&key),
        ] == [Some(key); 3]
    }));
}

#[test]
fn a_map_keeps_and_gives_up_every_key_under_a_hasher_that_sums_bytes() {
    const KEYS: u64 = 50_000;
    let map = Map::with_hasher(Part(|key| key.to_le_bytes().map(u64::from).iter().sum(), 0));
    (0..KEYS).for_each(|key| map.insert(key, key));
    assert!((0..KEYS).step_by(2).all(|key| map.remove(&key).is_some()));
    assert!((0..KEYS).all(|key| map.get_cloned(&key) == (key % 2 == 1).then_some(key)));
    assert_eq!(map.iter().count() as u64, KEYS / 2);
}

#[test]
fn only_keys_with_the_same_hash_count_towards_the_limit_or_are_evicted_for_it() {
    const HASHES: u64 = 300;
    let hasher = Part(|key| key % HASHES, 0);
    let table = Table::builder(100_000).hasher(hasher).build().unwrap();
    let cache = Cache::builder(100_000).hasher(hasher).build().unwrap();
    for key in 0..110 * HASHES {
        let refusal = table.insert(key, key).err().map(|full| full.reason());
        assert_eq!(
            refusal,
            (key >= 108 * HASHES).then_some(FullReason::Collisions)
        );
        cache.insert(key, key);
    }
    let mut kept = [0; HASHES as usize];
    (cache.iter()).for_each(|entry| kept[(entry.key() % HASHES) as usize] += 1);
    assert_eq!(kept, [108; HASHES as usize]);
}
