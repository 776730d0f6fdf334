//! Serializing beside a writer, and the forms of `Set` and `MutexMap`.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::{from_str, to_string};
use tierhash::{Cache, Clock, Map, MutexMap, Set, Table};

const KEYS: u64 = 200;
const HOUR: Duration = Duration::from_secs(3600);

thread_local! {
    static WRITER: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
}

/// A walk reads it at each entry, so it can stand for a thread that writes in between.
struct Interrupting;

impl Clock for Interrupting {
    fn now(&self) -> Duration {
        if let Some(mut write) = WRITER.take() {
            write();
            WRITER.set(Some(write));
        }
        Duration::ZERO
    }
}

/// Serializes while `remove` and `add` are called for one key after another.
fn assert_no_key_twice<M: Serialize + 'static>(map: M, remove: fn(&M, u64), add: fn(&M, u64)) {
    (0..KEYS).for_each(|key| add(&map, key));
    let map = Arc::new(map);
    for round in 0..20 {
        let (shared, mut starts) = (Arc::clone(&map), (round..KEYS).step_by(4));
        WRITER.set(Some(Box::new(move || {
            // Added in another order, they take each other's slots.
            let keys = starts.next().map_or(0..0, |start| start / 2..start);
            keys.clone().for_each(|key| remove(&shared, key));
            keys.rev().for_each(|key| add(&shared, key));
        })));
        let text = to_string(&*map).unwrap();
        WRITER.take();
        let entries = Vec::from_iter(text[1..text.len() - 1].split(','));
        assert!(entries.len() as u64 >= KEYS / 4);
        assert_eq!(HashSet::<_>::from_iter(&entries).len(), entries.len());
    }
}

#[test]
fn no_key_is_written_twice() {
    macro_rules! built {
        ($builder:expr) => {
            ($builder.default_ttl(HOUR).clock(Interrupting).build()).unwrap()
        };
    }
    assert_no_key_twice::<Map<u64, ()>>(
        built!(Map::builder()),
        |map, key| _ = map.remove(&key),
        |map, key| map.insert(key, ()),
    );
    assert_no_key_twice::<Table<u64, ()>>(
        built!(Table::builder(1_000)),
        |table, key| _ = table.remove(&key),
        |table, key| table.insert(key, ()).unwrap(),
    );
    assert_no_key_twice::<Cache<u64, ()>>(
        built!(Cache::builder(1_000)),
        |cache, key| _ = cache.remove(&key),
        |cache, key| cache.insert(key, ()),
    );
    assert_no_key_twice::<Set<u64>>(
        built!(Map::builder()).into(),
        |set, key| _ = set.remove(&key),
        |set, key| _ = set.insert(key),
    );
}

#[test]
fn a_set_reads_and_writes_what_a_hash_set_does() {
    type Model = HashSet<u64>;
    for text in ["[]", "[3,1,3,2]", "[1", "{}", r#"["x"]"#] {
        let set = from_str::<Set<u64>>(text).map_err(|it| it.to_string());
        let again = set.map(|set| from_str::<Model>(&to_string(&set).unwrap()).unwrap());
        assert_eq!(again, from_str::<Model>(text).map_err(|it| it.to_string()));
    }
}

#[test]
fn a_mutex_map_reads_and_writes_what_a_hash_map_does() {
    type Model = HashMap<u64, u64>;
    for text in ["{}", r#"{"1":1,"2":5,"1":2}"#, "[1]", r#"{"1":"x"}"#] {
        let map = from_str::<MutexMap<u64, u64>>(text).map_err(|it| it.to_string());
        let again = map.map(|map| from_str::<Model>(&to_string(&map).unwrap()).unwrap());
        assert_eq!(again, from_str::<Model>(text).map_err(|it| it.to_string()));
    }
}
