//! Stalling one call while another runs, and turning a hang into a failure.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::{panic, thread};

use crate::rig::trap::{self, Site};
use crate::rig::{Kind, Map, PATIENCE, Setup};

pub const CALLBACKS: [Site; 3] = [Site::OnAdd, Site::OnDel, Site::OnExpired];

pub type Write = fn(&Map, u64, u64);

/// The calls that store a value under a key, whether or not it is present.
pub const OVERWRITES: [Write; 3] = [
    |map, k, v| map.put(k, v),
    |map, k, v| assert!(map.swap(k, v).is_ok()),
    |map, k, v| assert_eq!(map.upsert(k, &|_| v), Ok(v)),
];

/// The calls that store a value in a cache only if its key is absent.
pub const ADDS: [Write; 3] = [
    |map, k, v| assert!(map.add(k, v).is_ok()),
    |map, k, v| assert!(map.get_or_insert_with(k, &|| v).is_ok()),
    |map, k, v| assert!(map.load(k, &|| Ok(v)).is_ok()),
];

/// Runs `test`, and fails if it hangs.
pub fn must_end(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let runner = thread::spawn(move || {
        let _running = running;
        test();
    });
    let end = ended.recv_timeout(PATIENCE);
    assert_eq!(end, Err(RecvTimeoutError::Disconnected), "it hangs");
    if let Err(panic) = runner.join() {
        panic::resume_unwind(panic);
    }
}

/// Runs `meanwhile` while `call` is stalled at `site`, after it has skipped so many visits.
/// `None` if it makes no such visit.
pub fn stall<A: Send, B>(
    site: Site,
    visits_to_skip: usize,
    call: impl FnOnce() -> A + Send,
    meanwhile: impl FnOnce() -> B,
) -> Option<(A, B)> {
    thread::scope(|scope| {
        let ((stalling, stalled), (hold, held)) = (mpsc::channel(), mpsc::channel::<()>());
        let caller = scope.spawn(move || {
            trap::set(site, visits_to_skip, move || {
                stalling.send(()).unwrap();
                held.recv().unwrap_err();
            });
            let result = call();
            trap::clear();
            result
        });
        let other = stalled.recv().ok().map(|()| meanwhile());
        drop(hold);
        let result = caller.join();
        Some((result.unwrap_or_else(|p| panic::resume_unwind(p)), other?))
    })
}

/// A call and its rival, each time on a fresh map.
pub struct Scene<'a, A, B> {
    pub setup: Setup,
    pub prepare: &'a dyn Fn(&Map),
    pub call: &'a (dyn Fn(&Map) -> A + Sync),
    pub rival: &'a dyn Fn(&Map) -> B,
}

impl<A: Send, B> Scene<'_, A, B> {
    /// Runs the rival at each visit that the call makes to `sites`, in each kind of cache.
    pub fn play(&self, sites: &[Site], check: impl Fn(&Map, A, B)) {
        let mut plays = 0;
        for (kind, &site) in Kind::CACHES
            .into_iter()
            .flat_map(|kind| sites.iter().map(move |site| (kind, site)))
        {
            for skip in 0.. {
                let map = self.setup.build(kind);
                (self.prepare)(&map);
                // Shown if the test fails.
                println!("{kind:?}, {site:?} {skip}, {:?}", self.setup);
                let (call, rival) = (self.call, self.rival);
                let Some((first, second)) = stall(site, skip, || call(&map), || rival(&map)) else {
                    break;
                };
                check(&map, first, second);
                map.assert_healthy();
                plays += 1;
            }
        }
        assert!(plays > 0, "the call never reached {sites:?}");
    }
}
