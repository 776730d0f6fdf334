//! Nobody waits for a load on account of its callbacks, or of another key.

use std::future::pending;
use std::sync::{Arc, Barrier, Weak};
use std::task::{Context, Waker};
use std::time::Duration;

use tierhash::{Cache, ManualClock};

use crate::harness::{CALLBACKS, Scene, must_end, stall};
use crate::rig::trap::{self, Site};
use crate::rig::{Map, Setup, secs};

const KEY: u64 = 100;

/// Caches in which a load of [`KEY`] evicts, sweeps another key, and finds its own expired.
const PREPARATIONS: [fn(&Map); 3] = [
    |map| map.fill(0..map.capacity()),
    |map| add_expired(map, 0),
    |map| add_expired(map, KEY),
];

fn add_expired(map: &Map, k: u64) {
    map.insert_with_ttl(k, 0, secs(1)).unwrap();
    map.advance(secs(1));
}

fn load(map: &Map) -> Result<u64, u64> {
    map.load(KEY, &|| Ok(1))
}

#[test]
fn a_load_stalled_in_a_callback_holds_up_no_load_of_its_key() {
    must_end(|| {
        for prepare in PREPARATIONS {
            for capacity in [1, 4] {
                let scene = Scene {
                    setup: Setup::new(capacity),
                    prepare: &prepare,
                    call: &load,
                    rival: &|map| {
                        // Otherwise it would be a hit, and never look for a load to wait for.
                        map.remove(KEY);
                        load(map)
                    },
                };
                scene.play(&CALLBACKS, |_, first, second| {
                    assert_eq!((first, second), (Ok(1), Ok(1)));
                });
            }
        }
    });
}

#[test]
fn a_callback_of_a_load_may_load_the_same_key() {
    must_end(|| {
        let sites = [Site::OnDel, Site::OnExpired, Site::OnExpired];
        for (prepare, exit) in PREPARATIONS.into_iter().zip(sites) {
            for site in [exit, Site::OnAdd] {
                for map in Setup::new(1).caches().map(Arc::new) {
                    prepare(&map);
                    let inner = Arc::clone(&map);
                    trap::set(site, 0, move || {
                        inner.remove(KEY);
                        assert_eq!(inner.load(KEY, &|| Ok(2)), Ok(2));
                    });
                    assert!(load(&map).is_ok());
                    assert!(trap::clear());
                    assert_eq!(map.entries(), [(KEY, 2)]);
                }
            }
        }
    });
}

#[test]
fn on_expired_may_reload_a_key_that_came_and_expired_after_the_miss() {
    must_end(|| {
        for map in Setup::new(4).caches().map(Arc::new) {
            add_expired(&map, KEY);
            let inner = Arc::clone(&map);
            trap::set(Site::OnExpired, 0, move || {
                inner.insert_with_ttl(KEY, 0, Duration::ZERO).unwrap();
                // It runs once the outer load has stored its value.
                trap::set(Site::OnExpired, 0, move || {
                    assert_eq!(inner.load(KEY, &|| Ok(2)), Ok(1));
                });
            });
            assert_eq!(load(&map), Ok(1));
            assert!(trap::clear());
        }
    });
}

#[test]
fn a_caller_stalled_in_eq_as_it_joins_a_load_holds_up_no_other_key() {
    must_end(|| {
        for map in Setup::new(1_000).caches() {
            let mut unending = Box::pin(map.load_async(KEY, pending()));
            let context = &mut Context::from_waker(Waker::noop());
            assert!(unending.as_mut().poll(context).is_pending());

            let load_others = || {
                // Enough keys for some to share any lock with the stalled one.
                (KEY + 1..KEY + 500).for_each(|k| assert_eq!(map.load(k, &|| Ok(k)), Ok(k)));
                drop(unending);
            };
            let played = stall(Site::Eq, 0, || load(&map), load_others);
            assert_eq!(played, Some((Ok(1), ())));
        }
    });
}

#[test]
fn a_thread_that_leads_a_load_drops_no_value_that_would_wait_for_it() {
    /// A load clones it after its miss.
    #[derive(Hash, PartialEq, Eq)]
    struct Key;

    impl Clone for Key {
        fn clone(&self) -> Self {
            trap::visit(Site::Clone);
            Self
        }
    }

    #[derive(Clone, Default)]
    struct Reloading(Weak<Cache<Key, Reloading>>);

    impl Drop for Reloading {
        fn drop(&mut self) {
            if let Some(cache) = self.0.upgrade() {
                cache.get_or_init(&Key, Self::default);
            }
        }
    }

    must_end(|| {
        for is_in_loader in [false, true] {
            let cache = Arc::new(Cache::builder(100).record_stats().build().unwrap());
            cache.insert(Key, Reloading(Arc::downgrade(&cache)));
            cache.remove(&Key);
            // The guard that ends next after a thread's exit collects.
            let shared = Arc::clone(&cache);
            let come_and_go = move || {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || shared.contains_key(&Key))
                    .join()
                    .unwrap();
            };
            if !is_in_loader {
                trap::set(Site::Clone, 0, come_and_go.clone());
            }
            cache.get_or_init(&Key, || {
                is_in_loader.then(come_and_go);
                Reloading::default()
            });
            assert!(cache.contains_key(&Key));
            assert_eq!(
                Arc::weak_count(&cache),
                0,
                "the value was dropped afterwards"
            );
        }
    });
}

#[test]
fn a_load_from_before_a_clear_does_not_replace_a_write_that_was_in_flight() {
    must_end(|| {
        for is_refresh in [false, true] {
            let (clock, meeting) = (ManualClock::new(), Arc::new(Barrier::new(2)));
            let in_weigher = Arc::clone(&meeting);
            let cache = Cache::builder_by_weight(100, move |_: &u64, &value: &u64| {
                if value == 8 {
                    in_weigher.wait();
                    in_weigher.wait();
                }
                1
            });
            let cache = cache.clock(clock.clone()).refresh_after(secs(10));
            let cache = &cache.build().unwrap();
            if is_refresh {
                cache.insert(KEY, 6);
                clock.advance(secs(11));
            }
            std::thread::scope(|scope| {
                let write = scope.spawn(|| cache.insert(KEY, 8));
                meeting.wait();
                cache.get_or_init(&KEY, || {
                    cache.clear();
                    meeting.wait();
                    write.join().unwrap();
                    clock.advance(secs(11));
                    7
                });
            });
            assert_eq!(cache.get_cloned(&KEY), Some(8));
        }
    });
}
