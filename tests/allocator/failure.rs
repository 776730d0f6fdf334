//! Memory runs out at each large allocation of a table's growth in turn, and nothing is lost.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tierhash::{Cache, FullReason, Map, Table};

use crate::heap::limit_large_blocks;

/// Past the first split.
const KEYS: u64 = 4_500;

/// Whether `job` completed. If not, it must have panicked with a clear message.
fn has_memory(job: impl FnOnce()) -> bool {
    let Err(panic) = catch_unwind(AssertUnwindSafe(job)) else {
        return true;
    };
    let message = panic.downcast::<String>().unwrap();
    assert!(message.starts_with("tierhash: out of memory"), "{message}");
    false
}

/// `$add` stores `$key` with the value `!$key`, and says whether there was memory.
macro_rules! assert_growth_may_fail {
    ($new:expr, |$map:ident, $key:ident| $add:expr) => {
        let ($map, mut failures) = ($new, 0);
        for $key in 0..KEYS {
            // Each try gets one block further than the last.
            for granted in 0.. {
                limit_large_blocks(Some(granted));
                let is_added = $add;
                limit_large_blocks(None);
                if is_added {
                    break;
                }
                assert_eq!([$map.len(), $map.iter().count()], [$key as usize; 2]);
                assert!((0..$key).all(|key| $map.get_cloned(&key) == Some(!key)));
                assert!(!$map.contains_key(&$key) && granted < 100);
                failures += 1;
            }
        }
        // No failure has cost any of the capacity.
        assert_eq!($map.iter().count() as u64, KEYS);
        assert!(failures > 20, "only {failures} allocations were refused");
    };
}

#[test]
fn a_table_refuses_and_hands_back() {
    assert_growth_may_fail!(Table::new(KEYS as usize), |table, key| {
        let refusal = table.add(key, !key).err();
        refusal.is_none_or(|full| {
            assert_eq!(full.reason(), FullReason::OutOfMemory);
            assert_eq!(full.into_parts(), (key, !key));
            false
        })
    });
}

#[test]
fn a_map_panics_and_stays_usable() {
    assert_growth_may_fail!(Map::new(), |map, key| has_memory(|| map.insert(key, !key)));
}

#[test]
fn a_cache_panics_and_stays_usable() {
    assert_growth_may_fail!(Cache::new(KEYS as usize), |cache, key| has_memory(
        || cache.insert(key, !key)
    ));
}

#[test]
fn a_reserve_that_fails_panics_and_loses_nothing() {
    for granted in 0.. {
        let map: Map<u64, u64> = (0..500).map(|key| (key, !key)).collect();
        limit_large_blocks(Some(granted));
        let is_reserved = has_memory(|| map.reserve(KEYS as usize));
        limit_large_blocks(None);
        map.extend((500..1_000).map(|key| (key, !key)));
        assert!((0..1_000).all(|key| map.get_cloned(&key) == Some(!key)));
        if is_reserved {
            return assert!(granted > 3);
        }
    }
}

#[test]
fn entries_can_be_removed_and_memory_given_back_with_none_to_spare() {
    let map: Map<u64, u64> = (0..10 * KEYS).map(|key| (key, !key)).collect();
    (0..KEYS).for_each(|key| _ = map.update(&key, |&value| value));
    let full = map.stats().bytes;
    limit_large_blocks(Some(0));
    let removed = (0..5 * KEYS)
        .filter(|key| map.remove(key).is_some())
        .count();
    map.clear();
    limit_large_blocks(None);
    assert_eq!((removed as u64, map.len()), (5 * KEYS, 0));
    // The nodes have gone. A smaller index needs memory, which that has now freed.
    assert!(map.stats().bytes < full / 3, "{}", map.stats());
    map.shrink_to_fit();
    assert!(map.stats().bytes < full / 50, "{}", map.stats());
}

#[test]
fn writes_behind_a_stalled_reader_recover_once_it_has_gone() {
    let table = Table::new(1);
    let reader = table.pin();
    limit_large_blocks(Some(3));
    let full = (0..1_000_000).find_map(|i: u64| table.insert(1_u64, i).err());
    let last = table.get_cloned(&1);
    drop(reader);
    let retried = table.insert(1, 0);
    limit_large_blocks(None);
    let full = full.unwrap();
    assert_eq!(
        (full.reason(), last),
        (FullReason::OutOfMemory, Some(full.value() - 1))
    );
    assert_eq!(retried, Ok(()));
}
