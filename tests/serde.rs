//! The entries are written and read as a `HashMap`'s are.

#[path = "serde/snapshots.rs"]
mod snapshots;

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{from_str, to_string, to_value};
use tierhash::{Cache, Map, Table};

#[test]
fn each_type_writes_the_bytes_that_a_hash_map_does() {
    let (map, table, cache) = (
        Map::<u64, u64>::new(),
        Table::<u64, u64>::new(9),
        Cache::<u64, u64>::new(9),
    );
    let written = || [to_string(&map), to_string(&table), to_string(&cache)].map(Result::unwrap);
    assert_eq!(written(), ["{}"; 3]);
    for (key, ttl) in [(1, Duration::MAX), (2, Duration::ZERO)] {
        map.insert_with_ttl(key, 7, ttl);
        table.insert_with_ttl(key, 7, ttl).unwrap();
        cache.insert_with_ttl(key, 7, ttl);
    }
    let expected = to_string(&HashMap::from([(1, 7)])).unwrap();
    assert_eq!(written(), [&*expected; 3]);
}

#[test]
fn a_map_and_a_hash_map_read_what_the_other_wrote() {
    let model: HashMap<u64, u64> = (0..5_000).map(|key| (key, !key)).collect();
    let map: Map<u64, u64> = from_str(&to_string(&model).unwrap()).unwrap();
    assert_eq!(to_value(&map).unwrap(), to_value(&model).unwrap());
    assert_eq!(
        from_str::<HashMap<u64, u64>>(&to_string(&map).unwrap()).unwrap(),
        model
    );
}

#[test]
fn odd_input_is_treated_as_a_hash_map_treats_it() {
    for text in [
        r#"{"1":1,"1":2}"#,
        "[1]",
        r#"{"1":"x"}"#,
        r#"{"1":1"#,
        "null",
    ] {
        let map = from_str::<Map<u64, u64>>(text).map(HashMap::from_iter);
        let model = from_str::<HashMap<u64, u64>>(text);
        assert_eq!(
            map.map_err(|it| it.to_string()),
            model.map_err(|it| it.to_string())
        );
    }
}
