//! A hasher that changes its answer, in many tables, since each has a seed of its own.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::FixedState;
use rand::RngExt;
use tierhash::Map;

use crate::rig::trap::{self, Site};
use crate::rig::{Hashing, Kind, Setup, rng};

/// A removal under the wrong hash uncounts another key's spill, which hides that key from a get.
#[test]
fn an_add_ends_although_its_twin_is_hidden() {
    let setup = Setup {
        hashing: Hashing::Inconsistent,
        logged: false,
        ..Setup::new(150)
    };
    for seed in 0..60 {
        let (map, mut rng) = (setup.build(Kind::Adaptive), rng(seed));
        for _ in 0..4_000 {
            let key = rng.random_range(0..200);
            trap::set(Site::Eq, 1_000, || panic!("the insert does not end"));
            assert!(map.swap(key, key).unwrap().is_none_or(|old| old == key));
        }
        assert!(!trap::clear());
    }
}

/// The segments that it has emptied merge with those that it has still to walk.
#[test]
fn clear_removes_the_keys_whose_hash_has_changed() {
    for keys in [4_000, 6_000, 9_000, 20_000] {
        let map = Map::with_hasher(FixedState::default());
        map.extend((0..keys).map(|id| (Changing(AtomicU64::new(id)), ())));
        map.retain(|key, ()| key.0.load(Relaxed) % 5 == 0);
        map.clear();
        assert_eq!(map.len(), 0);
    }
}

/// Its hash is another each time.
struct Changing(AtomicU64);

impl Hash for Changing {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.fetch_add(1 << 32, Relaxed).hash(state);
    }
}

impl PartialEq for Changing {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Changing {}
