//! Which calls during a load leave it alone, and the lifetime that a refresh keeps.

use std::time::Duration;

use tierhash::{Change, ManualClock, Ttl, Verdict};

use crate::harness::*;

const SECOND: Duration = Duration::from_secs(1);

/// It has no default TTL.
fn refreshing(
    set: fn(tierhash::CacheBuilder<u64, u64>) -> tierhash::CacheBuilder<u64, u64>,
) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    let builder = Cache::builder(100)
        .clock(clock.clone())
        .refresh_after(10 * SECOND);
    (set(builder).build().unwrap(), clock)
}

fn ttl(cache: &Cache) -> Option<Duration> {
    cache.peek(&1).unwrap().ttl()
}

#[test]
fn a_compute_that_keeps_leaves_a_load_alone() {
    let cache = counted_cache();
    assert_eq!(
        cache.get_or_init(&1, || (cache.compute(1, |_| Change::Keep), 7).1),
        7
    );
    assert_eq!(cache.get_cloned(&1), Some(7));
}

#[test]
fn a_closure_that_keeps_an_entry_leaves_its_refresh_alone() {
    let keeps: [fn(&Cache); 6] = [
        |cache| _ = cache.compute(1, |_| Change::Keep),
        |cache| _ = cache.remove_if(&1, |_, _| false),
        |cache| _ = cache.get_and(&1, |_, _| Verdict::Keep),
        |cache| _ = cache.add_or(1, 0, Ttl::Default, |_, _| Verdict::Keep),
        |cache| cache.retain(|_, _| true),
        |cache| _ = cache.extract_if(|_, _| false).count(),
    ];
    for (number, keep) in keeps.into_iter().enumerate() {
        let (cache, clock) = refreshing(|it| it);
        cache.insert(1, 7);
        clock.advance(11 * SECOND);
        assert_eq!(cache.get_or_init(&1, || (keep(&cache), 8).1), 8);
        assert_eq!(cache.get_cloned(&1), Some(8), "{number}");
    }
}

#[test]
fn a_periodic_retain_does_not_restart_a_refresh() {
    let (cache, clock) = refreshing(|it| it);
    cache.extend([(1, 7), (2, 7)]);
    clock.advance(11 * SECOND);
    let (end, loader) = gate::<Result<_, Down>>();
    let refresh = Caller::start(cache.fetch_async(&1, loader));
    for _ in 0..3 {
        cache.retain(|&key, _| key == 1);
        assert_eq!(at_once(cache.fetch_async(&1, unused())), Ok(7));
    }
    end.send(Ok(8)).unwrap();
    assert_eq!((refresh.finish(), cache.get_cloned(&1)), (Ok(8), Some(8)));
}

#[test]
fn a_load_from_before_a_clear_never_replaces_a_later_one() {
    let (cache, clock) = refreshing(|it| it);
    let (end, loader) = gate::<Result<_, Down>>();
    let stale = Caller::start(cache.get_or_load_async(1, loader));
    cache.clear();
    assert_eq!(at_once(cache.fetch_async(&1, ok(8))), Ok(8));
    clock.advance(11 * SECOND);
    end.send(Ok(7)).unwrap();
    assert_eq!((stale.finish(), cache.get_cloned(&1)), (Ok(7), Some(8)));
}

#[test]
fn a_closure_that_removes_an_entry_overtakes_its_refresh() {
    let removals: [fn(&Cache); 5] = [
        |cache| _ = cache.compute(1, |_| Change::Remove),
        |cache| _ = cache.remove_if(&1, |_, _| true),
        |cache| _ = cache.get_and(&1, |_, _| Verdict::Remove),
        |cache| cache.retain(|_, _| false),
        |cache| _ = cache.extract_if(|_, _| true).count(),
    ];
    for (number, remove) in removals.into_iter().enumerate() {
        let (cache, clock) = refreshing(|it| it);
        cache.insert(1, 7);
        clock.advance(11 * SECOND);
        assert_eq!(cache.get_or_init(&1, || (remove(&cache), 8).1), 8);
        assert_eq!(cache.get_cloned(&1), None, "{number}");
    }
}

#[test]
fn without_a_default_each_refresh_has_the_old_lifetime() {
    let (cache, clock) = refreshing(|it| it);
    cache.insert_with_ttl(1, 0, 60 * SECOND);
    for round in 1..100 {
        clock.advance(11 * SECOND + Duration::from_nanos(round));
        match round % 2 {
            0 => assert_eq!(cache.get_or_init(&1, || round), round),
            _ => assert_eq!(
                cache.fetch_many(&[1], |_| Ok::<_, Down>([(1, round)])),
                Ok(vec![Some(round)])
            ),
        }
        assert_eq!(ttl(&cache), Some(60 * SECOND));
    }
}

#[test]
fn a_default_that_never_ends_counts_as_none() {
    let (cache, clock) = refreshing(|it| it.default_ttl(Duration::MAX));
    cache.insert_with_ttl(1, 7, 60 * SECOND);
    clock.advance(11 * SECOND);
    assert_eq!(cache.get_or_init(&1, || 8), 8);
    assert_eq!(ttl(&cache), Some(60 * SECOND));
}

#[test]
fn a_refresh_that_outlasts_its_entry_has_the_old_lifetime() {
    let (cache, clock) = refreshing(|it| it);
    cache.insert_with_ttl(1, 7, 60 * SECOND);
    clock.advance(11 * SECOND);
    assert_eq!(
        cache.get_or_init(&1, || (clock.advance(50 * SECOND), 8).1),
        8
    );
    assert_eq!(ttl(&cache), Some(60 * SECOND));
}

#[test]
fn a_chosen_lifetime_comes_first_and_an_endless_entry_stays_so() {
    let (cache, clock) = refreshing(|it| {
        it.ttl_from(|_, &value| match value {
            0 => Ttl::Default,
            _ => Ttl::After(value as u32 * SECOND),
        })
    });
    cache.insert(1, 0);
    for (value, expected) in [(0, None), (30, Some(30)), (0, Some(30))] {
        clock.advance(11 * SECOND);
        assert_eq!(cache.get_or_init(&1, || value), value);
        assert_eq!(ttl(&cache), expected.map(|seconds| seconds * SECOND));
    }
}

#[test]
fn a_write_that_is_too_heavy_still_displaces_what_was_loaded_during_its_closure() {
    let cache = Cache::builder_by_weight(10, |_, &value| value as u32)
        .build()
        .unwrap();
    cache.upsert(1, |old| {
        if old.is_none() {
            assert_eq!(cache.get_or_init(&1, || 1), 1);
        }
        11
    });
    assert_eq!(cache.get_cloned(&1), None);
}

#[test]
fn a_spawned_refresh_that_outlasts_its_entry_has_the_old_lifetime() {
    let ((cache, clock), tasks) = (refreshing(|it| it), Spawner::default());
    let cache = std::sync::Arc::new(cache);
    cache.insert_with_ttl(1, 7, 60 * SECOND);
    clock.advance(11 * SECOND);
    let loader = std::future::ready(Ok::<_, Down>(8));
    assert_eq!(
        at_once(cache.fetch_spawned(&1, loader, tasks.spawn())),
        Ok(7)
    );
    clock.advance(50 * SECOND);
    at_once(tasks.only_task());
    assert_eq!(ttl(&cache), Some(60 * SECOND));
}

#[test]
fn uses_that_kept_an_entry_alive_do_not_lengthen_the_lifetime_of_its_refresh() {
    let (cache, clock) = refreshing(|it| it.reset_ttl(60 * SECOND));
    cache.insert_with_ttl(1, 7, 60 * SECOND);
    for _ in 0..10 {
        clock.advance(30 * SECOND);
        assert_eq!(cache.get_cloned(&1), Some(7));
    }
    assert_eq!(cache.get_or_init(&1, || 8), 8);
    assert_eq!(ttl(&cache), Some(60 * SECOND));
}

#[test]
fn a_verdict_overtakes_a_refresh_that_began_during_an_update() {
    let (cache, clock) = refreshing(|it| it);
    cache.insert(1, 7);
    clock.advance(11 * SECOND);
    let (end, loader) = gate();
    let (mut loader, mut refresh) = (Some(loader), None);
    cache.update(&1, |old| {
        refresh = Some(Caller::start(cache.fetch_async(&1, loader.take().unwrap())));
        old + 1
    });
    cache.get_and(&1, |_, _| Verdict::Remove);
    end.send(Ok::<_, Down>(9)).unwrap();
    assert_eq!(refresh.unwrap().finish(), Ok(9));
    assert_eq!(cache.get_cloned(&1), None);
}
