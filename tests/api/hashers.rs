//! A hasher that changes its answer, in many tables, since each has a seed of its own.

use rand::RngExt;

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
