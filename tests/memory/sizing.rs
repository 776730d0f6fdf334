//! The formula of docs/sizing.md, against the allocator and against `stats`.

use std::time::Duration;

use allocation_counter::measure;
use tierhash::{Cache, Eviction, Map, Table};

use crate::contents::kept;

const PAGE: &str = include_str!("../../docs/sizing.md");
const CAPACITY: u64 = 250_000;
const HOUR: Duration = Duration::from_secs(3_600);

/// The bytes that the page gives in the last column of the row that starts so.
fn documented(row: &str) -> f64 {
    let line = PAGE
        .lines()
        .find(|line| line.starts_with(&format!("| {row}")));
    let cell = line.and_then(|line| line.rsplit('|').nth(1)?.trim().parse().ok());
    cell.unwrap_or_else(|| panic!("docs/sizing.md has no figure for {row}"))
}

fn node<K, V>() -> f64 {
    (8 + size_of::<K>().max(4) + size_of::<V>()).next_multiple_of(8) as f64
}

/// Checks the sum of `node` and the page's `terms`, and returns the allocator's bytes an entry.
/// `run` fills a map and returns it with its `Stats::bytes`.
#[track_caller]
fn assert_costs<T>(node: f64, terms: &[&str], run: impl FnOnce() -> (T, usize)) -> f64 {
    let formula = node + documented("Index") + terms.iter().copied().map(documented).sum::<f64>();
    let ((_map, reported), allocated) = kept(run);
    let [reported, allocated] =
        [reported as f64, allocated as f64].map(|all| all / CAPACITY as f64);
    println!("{terms:?}: formula {formula:.1}, stats {reported:.2}, allocator {allocated:.2}");
    for bytes in [reported, allocated] {
        assert!(
            (bytes / formula - 1.0).abs() < 0.03,
            "{bytes} bytes an entry, not {formula}"
        );
    }
    allocated
}

/// Fills the map, and then replaces, removes and adds every key.
macro_rules! churned {
    ($builder:expr, $key:expr, $value:expr) => {
        || {
            let map = $builder.default_ttl(HOUR).build().unwrap();
            (0..2 * CAPACITY).for_each(|i| _ = map.insert($key(i % CAPACITY), $value));
            for i in 0..CAPACITY {
                map.remove(&$key(i));
                _ = map.add($key(CAPACITY + i), $value);
            }
            // A table refuses these, and a cache evicts for them.
            (2 * CAPACITY..3 * CAPACITY).for_each(|i| _ = map.add($key(i), $value));
            assert_eq!(map.len() as u64, CAPACITY);
            let bytes = map.stats().bytes;
            (map, bytes)
        }
    };
}

#[test]
fn a_table_of_words_with_a_ttl_takes_at_most_34_bytes_an_entry() {
    let run = churned!(Table::builder(CAPACITY as usize), u64::from, 0_u64);
    assert!(assert_costs(node::<u64, u64>(), &[], run) <= 34.0);
}

#[test]
fn a_cache_of_words_with_a_ttl_takes_at_most_44_bytes_an_entry() {
    let run = churned!(Cache::builder(CAPACITY as usize), u64::from, 0_u64);
    assert!(assert_costs(node::<u64, u64>(), &["`Eviction::Adaptive`"], run) <= 44.0);
}

#[test]
fn each_option_adds_its_term() {
    let builder = Cache::builder(CAPACITY as usize)
        .eviction(Eviction::Lru)
        .max_lifetime(HOUR);
    let run = churned!(builder.weigher(u64::MAX, |_, _| 1), u64::from, 0_u64);
    assert_costs(
        node::<u64, u64>(),
        &["`Eviction::Lru`", "`max_lifetime`", "`weigher`"],
        run,
    );
}

#[test]
fn a_node_follows_the_sizes_of_the_key_and_value() {
    let run = churned!(Table::builder(CAPACITY as usize), |i| i as u32, ());
    assert_costs(node::<u32, ()>(), &[], run);
    let run = churned!(Table::builder(CAPACITY as usize), |i| [i; 3], [0_u8; 100]);
    assert_costs(node::<[u64; 3], [u8; 100]>(), &[], run);
}

#[test]
fn an_updated_entry_takes_two_nodes_however_often_it_is_updated() {
    let table = Table::new(CAPACITY as usize);
    (0..CAPACITY).for_each(|key| table.insert(key, 0_u64).unwrap());
    (0..3 * CAPACITY).for_each(|i| _ = table.update(&(i % CAPACITY), |v| v + 1));
    table.reclaim();
    let bytes = table.stats().bytes as f64 / CAPACITY as f64;
    let formula = 2.0 * node::<u64, u64>() + documented("Index");
    assert!((bytes / formula - 1.0).abs() < 0.03, "{bytes}");
}

#[test]
fn a_map_of_words_with_a_ttl_takes_at_most_42_bytes_an_entry_from_20_000_up() {
    // Past the size from which nodes come in whole huge pages.
    const MOST: u64 = 800_000;
    let (map, mut bytes) = kept(|| Map::builder().default_ttl(HOUR).build().unwrap());
    let (mut least, mut most) = (f64::MAX, (0.0, 0));
    let mut len = 0;
    while len < MOST {
        let next = len + 1 + len / 2_000;
        bytes += measure(|| (len..next).for_each(|key| map.insert(key, key))).bytes_current;
        len = next;
        if len >= 20_000 {
            let each = bytes as f64 / len as f64;
            least = least.min(each);
            most = if each > most.0 { (each, len) } else { most };
        }
    }
    println!(
        "a map: from {least:.1} bytes an entry to {:.1}, at {}",
        most.0, most.1
    );
    assert!(most.0 <= 42.0);
}
