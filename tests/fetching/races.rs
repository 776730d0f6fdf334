//! Writes and other callers that arrive at one chosen step of a load.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use tierhash::{Cache, ManualClock};

thread_local! {
    static ON_HASH: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
    static ON_EQ: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

/// The one key, whose next `hash` or `eq` stands in for another thread.
struct Key;

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {
        ON_HASH.take().into_iter().for_each(|job| job());
    }
}

impl PartialEq for Key {
    fn eq(&self, _: &Self) -> bool {
        ON_EQ.take().into_iter().for_each(|job| job());
        true
    }
}

impl Eq for Key {}

#[test]
fn a_key_that_comes_and_goes_is_loaded_while_an_earlier_waiter_sleeps() {
    let (cache, sleeper) = (Rc::new(Cache::new(10)), Rc::new(RefCell::new(None)));
    let (rival, slot) = (Rc::clone(&cache), Rc::clone(&sleeper));
    let before_the_join = move || {
        rival.insert(Key, 1);
        ON_EQ.set(Some(Box::new(move || {
            rival.remove(&Key);
            let load = async move { rival.get_or_load_async(Key, async { Ok::<_, ()>(3) }).await };
            let mut waiter = Box::pin(load);
            assert!(
                waiter
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
            slot.replace(Some(waiter));
        })));
    };
    ON_HASH.set(Some(Box::new(|| {
        ON_HASH.set(Some(Box::new(before_the_join)))
    })));

    assert_eq!(cache.get_or_load(Key, || Ok::<_, ()>(2)), Ok(2));
    assert!(sleeper.take().is_some());
}

#[test]
fn a_batch_that_finds_no_row_leaves_the_write_that_overtook_it() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let cache: Cache<u32, u32> = Cache::builder(10)
        .clock(clock.clone())
        .refresh_after(second)
        .build()
        .unwrap();
    cache.insert(1, 1);
    clock.advance(2 * second);
    let values = cache.fetch_many([&1], |_| {
        cache.insert(1, 2);
        clock.advance(2 * second);
        Ok::<Vec<(u32, u32)>, ()>(Vec::new())
    });
    assert_eq!((values, cache.get_cloned(&1)), (Ok(vec![None]), Some(2)));
}
