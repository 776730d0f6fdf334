//! The dynamic library that `lent.rs` loads.

use tierhash::Map;

/// Replaces each of the first `keys` values with its double, and says how many it found.
#[unsafe(no_mangle)]
pub fn double_values(lent: &Map<u64, u64>, keys: u64) -> usize {
    // These are this copy's first maps, as the lent one is among the host's first.
    let own = [(); 4].map(|()| Map::<u64, u64>::from_iter([(0, 0)]));
    let doubled = (0..keys).filter_map(|key| {
        lent.get_cloned(&key)
            .map(|value| lent.insert(key, 2 * value))
    });
    let found = doubled.count();
    assert!(own.iter().all(|map| map.len() == 1));
    found
}
