//! Calls that go through every segment, while another thread has them split and merged.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tierhash::Cache;

#[test]
fn each_untouched_key_is_met_once_by_recency() {
    const STAYING: u64 = 100;
    let (cache, is_done) = (Cache::<u64, u64>::new(100_000), AtomicBool::new(false));
    cache.extend((0..STAYING).zip(0..));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..10 {
                cache.extend((STAYING..20_000).zip(STAYING..));
                cache.retain(|&key, _| key < STAYING);
            }
            is_done.store(true, Relaxed);
        });
        for _ in (0..10_000).take_while(|_| !is_done.load(Relaxed)) {
            let keys = cache.iter_by_recency().map(|entry| *entry.key());
            let mut met = Vec::from_iter(keys.filter(|&key| key < STAYING));
            met.sort_unstable();
            assert_eq!(met, Vec::from_iter(0..STAYING));
        }
    });
}
