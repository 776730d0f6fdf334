//! Loads that run as tasks of their own.

use std::sync::Arc;
use std::time::Duration;

use crate::harness::*;

fn setup() -> (Arc<Cache>, Spawner) {
    (Arc::new(counted_cache()), Spawner::default())
}

#[test]
fn the_first_load_ends_and_is_stored_although_every_caller_gives_up() {
    let (cache, tasks) = setup();
    let (end, loader) = gate();
    drop(Caller::start(cache.fetch_spawned(
        &1,
        loader,
        tasks.spawn(),
    )));
    let task = Caller::start(tasks.only_task());
    for _ in 0..999 {
        drop(Caller::start(cache.fetch_spawned(
            &1,
            unused(),
            tasks.spawn(),
        )));
    }
    end.send(Ok::<_, Down>(7)).unwrap();
    task.finish();
    assert_eq!(
        at_once(cache.fetch_spawned(&1, unused(), tasks.spawn())),
        Ok(7)
    );
    assert!(tasks.is_empty());
    assert_eq!((cache.stats().loads, Arc::strong_count(&cache)), (1, 1));
}

#[test]
fn its_caller_and_the_waiters_get_its_result_even_if_the_cache_keeps_nothing() {
    for result in [Ok(7), Err(Down)] {
        let (cache, tasks) = (Arc::new(Cache::new(0)), Spawner::default());
        let loader = std::future::ready(result.clone());
        let first = Caller::start(cache.fetch_spawned(&1, loader, tasks.spawn()));
        let second = Caller::start(cache.fetch_spawned(&1, unused(), tasks.spawn()));
        let third = Caller::start(cache.fetch_async(&1, unused()));
        at_once(tasks.only_task());
        for caller in [first, second, third] {
            assert_eq!(caller.finish(), result.clone().map_err(Arc::new));
        }
    }
}

#[test]
fn a_removal_before_the_task_ends_keeps_its_value_out() {
    let (cache, tasks) = setup();
    let caller = Caller::start(cache.fetch_spawned(&1, ok(7), tasks.spawn()));
    cache.remove(&1);
    at_once(tasks.only_task());
    assert_eq!((caller.finish(), cache.get_cloned(&1)), (Ok(7), None));
}

type End = tokio::sync::oneshot::Sender<Result<u64, Down>>;

/// The ways for a task to come to nothing. In the first, it never starts.
const MISHAPS: [fn(Task, End); 3] = [
    |task, _| drop(task),
    |task, _| drop(Caller::start(task)),
    |task, end| {
        let task = Caller::start(task);
        drop(end);
        task.panics();
    },
];

#[test]
fn a_waiter_takes_over_from_a_lost_task_and_answers_its_caller_too() {
    for mishap in MISHAPS {
        let (cache, tasks) = setup();
        let (end, loader) = gate();
        let mut first = Caller::start(cache.fetch_spawned(&1, loader, tasks.spawn()));
        let mut second = Caller::start(cache.fetch_spawned(&1, ok(8), tasks.spawn()));
        mishap(tasks.only_task(), end);
        first.stays_pending();
        assert!(second.is_woken());
        second.stays_pending();
        at_once(tasks.only_task());
        assert_eq!([first.finish(), second.finish()], [Ok(8), Ok(8)]);
    }
}

#[test]
fn a_lone_caller_runs_the_loader_of_a_task_that_never_started() {
    let (cache, _) = setup();
    assert_eq!(at_once(cache.fetch_spawned(&1, ok(7), drop)), Ok(7));
    assert_eq!(cache.get_cloned(&1), Some(7));
}

#[test]
fn a_lone_caller_panics_if_its_loader_is_lost() {
    for mishap in &MISHAPS[1..] {
        let (cache, tasks) = setup();
        let (end, loader) = gate();
        let caller = Caller::start(cache.fetch_spawned(&1, loader, tasks.spawn()));
        mishap(tasks.only_task(), end);
        assert!(message(&*caller.panics()).contains("spawned load"));
        assert_eq!(at_once(cache.fetch_async(&1, ok(8))), Ok(8));
    }
}

#[test]
fn a_spawner_that_panics_leaves_the_key_free() {
    let (cache, _) = setup();
    let caller = Caller::start(async {
        yield_now().await;
        let no_runtime = |_task| std::panic::resume_unwind(Box::new(()));
        cache.fetch_spawned(&1, unused(), no_runtime).await
    });
    assert!(caller.panics().is::<()>());
    assert_eq!(at_once(cache.fetch_async(&1, ok(8))), Ok(8));
}

#[tokio::test]
async fn it_outlasts_timeouts_on_tokio() {
    let (cache, _) = setup();
    let spawn = |task| _ = tokio::spawn(task);
    let (end, loader) = gate();
    let call = cache.fetch_spawned(&1, loader, spawn);
    assert!(tokio::time::timeout(Duration::ZERO, call).await.is_err());
    end.send(Ok::<_, Down>(7)).unwrap();
    assert_eq!(cache.fetch_spawned(&1, unused(), spawn).await, Ok(7));
}
