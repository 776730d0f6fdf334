//! A thread that stalls hides few free nodes, so the pool does not grow with each stall. It takes
//! tiny batches for a few nodes to fill many bales.

use std::cell::Cell;
use std::sync::Arc;

use shuttle::thread;
use tierhash::Map;

use crate::history::setup::{Hashes, Spread};
use crate::runtime::{Case, repeat, stepping};

const FREED: u64 = 96;
/// Enough to empty the free stack, and open a bale.
const OWN_ADDS: u64 = 8;
const OTHER_ADDS: u64 = 24;
const STOPS: usize = 1_000;

#[test]
fn free_nodes_are_used_while_an_adder_stalls() {
    repeat(STOPS, |stop| {
        let _case = Case(stop);
        let hasher = Hashes::from(Spread::Good);
        let map = Arc::new(Map::with_capacity_and_hasher(FREED as usize, hasher));
        let nodes = || {
            let stats = map.stats();
            stats.nodes_in_use + stats.nodes_free + stats.nodes_awaiting_reclamation
        };
        (0..FREED).for_each(|key| map.insert(key, ()));
        (0..FREED).for_each(|key| _ = map.remove(&key));
        (0..2).for_each(|_| map.reclaim());
        let before = nodes();

        let (other, left) = (Arc::clone(&map), Cell::new(Some(stop)));
        let stall = move |_| {
            if left.replace(left.get().and_then(|steps| steps.checked_sub(1))) == Some(0) {
                let map = Arc::clone(&other);
                let add = move || (FREED..FREED + OTHER_ADDS).for_each(|key| map.insert(key, ()));
                thread::spawn(add).join().unwrap();
            }
        };
        stepping(stall, || (0..OWN_ADDS).for_each(|key| map.insert(key, ())));
        assert_eq!(nodes(), before);
    });
}
