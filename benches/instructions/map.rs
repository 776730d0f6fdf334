//! The calls of `Map`, `Table` and `MutexMap`, beside dashmap's.

use std::hash::{self, Hash};
use std::hint::black_box;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use tierhash::{Change, Map, MutexMap, Table, Ttl, Verdict};

use crate::meter::Side::{self, Job};
use crate::meter::{ALL, DONE, HALF, scramble};
use crate::{Hasher, LIFETIME, SHARDS};

const PEER: Side = Side::Peer("dashmap");
/// The entries of a map whose keys are picked at random.
const KEYS: u64 = 16_384;
/// The entries of a map that is filled, walked or emptied.
const WALKED: u64 = 50_000;

type Ours<K = u64, V = u64> = Map<K, V, Hasher>;
type Theirs<K = u64, V = u64> = DashMap<K, V, Hasher>;

pub fn run() {
    reads();
    writes();
    strings();
    whole_maps();
    shared_hashes();
}

fn ours(entries: u64) -> Ours {
    (0..entries).map(|key| (key, key)).collect()
}

fn theirs(entries: u64) -> Theirs {
    let mut map = empty_peer();
    map.extend((0..entries).map(|key| (key, key)));
    map
}

fn empty_peer<K: Hash + Eq, V>() -> Theirs<K, V> {
    DashMap::with_hasher_and_shard_amount(Hasher::default(), SHARDS)
}

fn full_table() -> Table<u64, u64, Hasher> {
    let table = Table::builder(KEYS as usize).hasher(Hasher::default());
    let table = table.build().unwrap();
    (0..KEYS).for_each(|key| table.insert(key, key).unwrap());
    table
}

fn key(draw: u64) -> u64 {
    draw % KEYS
}

fn reads() {
    let (map, table, peer) = (ours(KEYS), full_table(), theirs(KEYS));
    let get = |draw| map.get(&key(draw)).map(|value| *value);

    PEER.repeat(ALL, &|draw| peer.get(&key(draw)).map(|value| *value));
    Job("get").repeat(ALL, &get);
    Job("get, Table").repeat(ALL, &|draw| table.get(&key(draw)).map(|value| *value));
    Job("get_and").repeat(ALL, &|draw| {
        let mut found = None;
        map.get_and(&key(draw), |_, &value| {
            found = Some(value);
            Verdict::Keep
        });
        found
    });
    let pinned = map.pin();
    Job("get, pinned").repeat(ALL, &|draw| pinned.get(&key(draw)).copied());
    drop(pinned);
    (0..KEYS).for_each(|key| drop(map.update(&key, |value| value + 1)));
    Job("get of an updated key").repeat(ALL, &get);

    let map = ours(KEYS);
    PEER.repeat(ALL, &|draw| Some(*peer.entry(key(draw)).or_insert(0)));
    Job("get_or_insert_with, present")
        .repeat(ALL, &|draw| Some(*map.get_or_insert_with(key(draw), || 0)));
    Job("add_or, present").repeat(ALL, &|draw| {
        let mut met = None;
        map.add_or(key(draw), 0, Ttl::Default, |_, &value| {
            met = Some(value);
            Verdict::Keep
        });
        met
    });
}

fn writes() {
    let (map, table, peer) = (ours(KEYS), full_table(), theirs(KEYS));
    PEER.repeat(ALL, &|draw| peer.insert(key(draw), 0));
    Job("insert over").repeat(ALL, &|draw| {
        map.insert(key(draw), 0);
        DONE
    });
    Job("insert over, Table").repeat(ALL, &|draw| table.insert(key(draw), 0).ok().and(DONE));

    PEER.repeat(ALL, &|draw| {
        let mut count = peer.entry(key(draw)).or_insert(0);
        *count += 1;
        Some(*count)
    });
    Job("upsert of a counter").repeat(ALL, &|draw| {
        Some(*map.upsert(key(draw), |count| count.map_or(1, |count| count + 1)))
    });
    let counters: MutexMap<u64, u64, Hasher> = (0..KEYS).map(|key| (key, key)).collect();
    Job("MutexMap::with_entry of a counter").repeat(ALL, &|draw| {
        counters.with_entry(key(draw), |count| {
            let count = count.get_or_insert(0);
            *count += 1;
            Some(*count)
        })
    });

    let map = ours(KEYS);
    PEER.repeat(ALL, &|draw| {
        let mut count = peer.get_mut(&key(draw))?;
        *count += 1;
        Some(*count)
    });
    Job("update").repeat(ALL, &|draw| {
        map.update(&key(draw), |count| count + 1)
            .map(|count| *count)
    });
    let map = ours(KEYS);
    Job("set_ttl").repeat(ALL, &|draw| {
        // Two lifetimes, so that about half of the calls move the deadline.
        let ttl = if draw >> 63 == 0 {
            LIFETIME
        } else {
            2 * LIFETIME
        };
        map.set_ttl(&key(draw), ttl).then_some(0)
    });

    let (map, peer) = (ours(KEYS / 2), theirs(KEYS / 2));
    PEER.repeat(HALF, &|draw| match peer.entry(key(draw)) {
        Entry::Occupied(entry) => Some(entry.remove()),
        Entry::Vacant(entry) => {
            entry.insert(draw);
            None
        }
    });
    Job("compute, adding or removing").repeat(HALF, &|draw| {
        let toggle = |old: Option<&u64>| old.map_or(Change::Amend(draw), |_| Change::Remove);
        map.compute(key(draw), toggle).before().copied()
    });
}

pub fn names(count: u64) -> Vec<String> {
    let name = |id| format!("session:{:016x}", scramble(id));
    (0..count).map(name).collect()
}

/// Keys and values that have destructors.
pub fn named(names: &[String]) -> Ours<String, Arc<u64>> {
    names
        .iter()
        .map(|name| (name.clone(), Arc::new(0)))
        .collect()
}

fn strings() {
    for (entries, suffix) in [(KEYS, ""), (32, ", 32 entries")] {
        let names = names(entries);
        let name = |draw: u64| names[(draw & (entries - 1)) as usize].as_str();
        let (map, mut peer) = (named(&names), empty_peer());
        peer.extend(names.iter().map(|name| (name.clone(), Arc::new(0))));

        PEER.repeat(ALL, &|draw| peer.get(name(draw)).map(|value| **value));
        Job(&format!("String get{suffix}"))
            .repeat(ALL, &|draw| map.get(name(draw)).map(|value| **value));
        PEER.repeat(ALL, &|draw| {
            peer.insert(name(draw).to_owned(), Arc::new(draw)).and(DONE)
        });
        Job(&format!("String insert over{suffix}")).repeat(ALL, &|draw| {
            map.insert(name(draw).to_owned(), Arc::new(draw));
            DONE
        });
    }
}

/// Counted for each entry, but for the last job.
fn whole_maps() {
    let (map, peer) = (ours(0), theirs(0));
    PEER.count(WALKED, &mut || {
        (0..WALKED).for_each(|key| _ = peer.insert(key, key))
    });
    Job("growing from empty").count(WALKED, &mut || {
        (0..WALKED).for_each(|key| map.insert(key, key))
    });

    let check = |sum: u64| assert_eq!(sum, WALKED * (WALKED - 1) / 2);
    PEER.count(WALKED, &mut || check(peer.iter().map(|entry| *entry).sum()));
    Job("iter").count(WALKED, &mut || check(map.iter().map(|entry| *entry).sum()));
    Job("iter, pinned").count(WALKED, &mut || check(map.pin().values().sum()));

    PEER.count(WALKED, &mut || peer.retain(|_, value| *value % 10 != 0));
    Job("retain 9 in 10").count(WALKED, &mut || map.retain(|_, value| value % 10 != 0));
    assert_eq!([map.len(), peer.len()], [WALKED as usize / 10 * 9; 2]);

    let (map, peer) = (ours(WALKED), theirs(WALKED));
    PEER.count(WALKED, &mut || peer.clear());
    Job("clear").count(WALKED, &mut || map.clear());
    assert!(map.is_empty());

    const MAPS: u64 = 1_000;
    PEER.count(MAPS, &mut || {
        (0..MAPS).for_each(|_| drop(black_box(theirs(4))))
    });
    Job("a map of four, from new to drop").count(MAPS, &mut || {
        (0..MAPS).for_each(|_| drop(black_box(ours(4))))
    });
}

/// A key whose `Hash` leaves out what tells it from fifteen others.
#[derive(PartialEq, Eq)]
struct Sixteenth(u64);

impl Hash for Sixteenth {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        state.write_u64(self.0 / 16);
    }
}

fn shared_hashes() {
    let (map, peer) = (Ours::default(), empty_peer());
    PEER.count(KEYS, &mut || {
        (0..KEYS).for_each(|key| _ = peer.insert(Sixteenth(key), key))
    });
    Job("growing, 16 keys to a hash").count(KEYS, &mut || {
        (0..KEYS).for_each(|key| map.insert(Sixteenth(key), key))
    });
    PEER.repeat(ALL, &|draw| {
        peer.get(&Sixteenth(key(draw))).map(|value| *value)
    });
    Job("get, 16 keys to a hash").repeat(ALL, &|draw| {
        map.get(&Sixteenth(key(draw))).map(|value| *value)
    });
}
