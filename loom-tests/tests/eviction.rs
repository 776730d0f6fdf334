//! Eviction under both policies: the bounds hold, each victim leaves once, and no room is lost.

use loom_tests::{Callbacks, Life::*, Model, Op, Op::*, Reply, Setup, Sight, Subject};
use loom_tests::{explore, race, unable_to_hash};
use tierhash::Eviction;

const fn add(key: char, value: u32) -> Op {
    Add(key, value, Endless)
}

const X: Op = add('x', 1);
const Y: Op = add('y', 1);

macro_rules! under_each_policy {
    ($($model:ident),* $(,)?) => {$(
        mod $model {
            #[test]
            fn lru() {
                super::$model(super::Eviction::Lru);
            }

            #[test]
            fn adaptive() {
                super::$model(super::Eviction::Adaptive);
            }
        }
    )*};
}

under_each_policy!(
    two_adds_want_one_victim,
    two_adds_want_two_victims,
    the_victim_is_in_use,
    nothing_is_evicted_once_a_removal_has_made_room,
    an_expired_entry_goes_before_any_victim,
    two_threads_evict_if_full,
    a_victim_outlasts_its_reader,
    a_victim_outlasts_its_postponed_callback,
    two_adds_want_the_last_weight,
    a_replacement_changes_its_weight,
    an_entry_gains_weight,
    a_value_that_is_too_heavy_still_removes_the_old,
    an_add_wants_the_weight_that_a_removal_frees,
    the_max_weight_falls_during_an_add,
    the_max_weight_rises_during_an_add,
    the_capacity_falls_during_an_add,
    the_capacity_rises_during_an_add,
    the_capacity_moves_during_evict_if_full,
    two_threads_set_the_capacity,
    set_capacity_gives_up_during_an_add,
);

fn cache(capacity: usize, eviction: Eviction) -> Setup {
    Setup::cache(capacity, eviction).distinct_hashes().pinned()
}

/// A cache without exit callbacks makes room by a shorter path.
fn two_adds_want_one_victim(eviction: Eviction) {
    for callbacks in [Callbacks::None, Callbacks::Exits] {
        Model::new(cache(1, eviction).callbacks(callbacks), &[X])
            .thread(&[add('a', 1)])
            .thread(&[add('b', 2)])
            .check(1);
    }
}

fn two_adds_want_two_victims(eviction: Eviction) {
    Model::new(Setup::cache(2, eviction).pinned(), &[X, Y])
        .thread(&[add('a', 1)])
        .thread(&[add('b', 2)])
        .symmetric()
        .check(1);
}

/// This does not depend on the choice of victim, so it runs under the policy with fewer steps.
#[test]
fn racing_writes_of_one_key_in_a_full_cache_lose_no_update() {
    let pairs = [
        (Callbacks::Exits, Upsert('a', 1), Upsert('a', 2)),
        (Callbacks::None, Swap('a', 1), add('a', 2)),
    ];
    for (callbacks, left, right) in pairs {
        Model::new(cache(2, Eviction::Lru).callbacks(callbacks), &[X, Y])
            .thread(&[left])
            .thread(&[right])
            .check(1);
    }
}

fn the_victim_is_in_use(eviction: Eviction) {
    for op in [Get('x'), Update('x', 2), Remove('x')] {
        Model::new(cache(2, eviction), &[X, Y])
            .thread(&[add('a', 1)])
            .thread(&[op])
            .check(1);
    }
}

fn nothing_is_evicted_once_a_removal_has_made_room(eviction: Eviction) {
    Model::new(cache(2, eviction), &[X, Y])
        .thread(&[Remove('y')])
        .thread(&[Peek('y'), add('a', 1)])
        .check(1);
}

fn an_expired_entry_goes_before_any_victim(eviction: Eviction) {
    Model::new(cache(2, eviction), &[X, Add('y', 1, Short), Tick])
        .thread(&[add('a', 1)])
        .thread(&[Purge])
        .check(1);
}

fn two_threads_evict_if_full(eviction: Eviction) {
    Model::new(cache(1, eviction), &[X])
        .thread(&[EvictIfFull])
        .thread(&[EvictIfFull])
        .symmetric()
        .check(2);
}

fn a_victim_outlasts_its_reader(eviction: Eviction) {
    Model::new(Setup::cache(1, eviction).collecting_at_once(), &[X])
        .thread(&[add('a', 1), Reclaim])
        .thread(&[Get('x')])
        .must_see(Sight::KeyReclaimed)
        .check(1);
}

/// The victim is retired before the new entry is published, and reported only after.
fn a_victim_outlasts_its_postponed_callback(eviction: Eviction) {
    Model::new(Setup::cache(1, eviction), &[X])
        .thread(&[add('a', 1)])
        .thread(&[Reclaim])
        .must_see(Sight::KeyReclaimed)
        .check(1);
}

fn two_adds_want_the_last_weight(eviction: Eviction) {
    Model::new(cache(3, eviction).max_weight(4), &[X])
        .thread(&[add('a', 2)])
        .thread(&[add('b', 3)])
        .check(1);
}

fn a_replacement_changes_its_weight(eviction: Eviction) {
    for op in [Swap('a', 1), Swap('a', 3)] {
        Model::new(cache(3, eviction).max_weight(4), &[X, add('a', 2)])
            .thread(&[Swap('a', 4)])
            .thread(&[op])
            .check(1);
    }
}

/// The bound that leads to it must outlast a rival's news that it has none.
fn an_entry_gains_weight(eviction: Eviction) {
    for op in [Get('a'), Swap('a', 10), Shrink] {
        Model::new(cache(2, eviction).max_weight(4), &[add('a', 0)])
            .thread(&[Swap('a', 2)])
            .thread(&[op])
            .check(1);
    }
}

fn a_value_that_is_too_heavy_still_removes_the_old(eviction: Eviction) {
    Model::new(cache(2, eviction).max_weight(4), &[X, add('a', 1)])
        .thread(&[Swap('a', 9)])
        .thread(&[Swap('a', 2)])
        .check(1);
}

fn an_add_wants_the_weight_that_a_removal_frees(eviction: Eviction) {
    Model::new(cache(3, eviction).max_weight(4), &[X, add('a', 2)])
        .thread(&[Remove('a')])
        .thread(&[Peek('a'), add('b', 3)])
        .check(1);
}

/// The new bound has room for the add alone, or not even for that.
fn the_max_weight_falls_during_an_add(eviction: Eviction) {
    for bound in [1, 2] {
        Model::new(cache(3, eviction).max_weight(4), &[X])
            .thread(&[SetMaxWeight(bound)])
            .thread(&[add('a', 2)])
            .check(1);
    }
}

fn the_max_weight_rises_during_an_add(eviction: Eviction) {
    Model::new(cache(3, eviction).max_weight(4), &[X, SetMaxWeight(2)])
        .thread(&[SetMaxWeight(4)])
        .thread(&[add('a', 2)])
        .check(2);
}

fn the_capacity_falls_during_an_add(eviction: Eviction) {
    for capacity in [0, 1] {
        Model::new(cache(2, eviction), &[X])
            .thread(&[SetCapacity(capacity)])
            .thread(&[add('a', 1)])
            .check(1);
    }
}

fn the_capacity_rises_during_an_add(eviction: Eviction) {
    Model::new(cache(2, eviction), &[X, SetCapacity(1)])
        .thread(&[SetCapacity(2)])
        .thread(&[add('a', 1)])
        .check(1);
}

/// The cache is never full, although its permits are in transit.
fn the_capacity_moves_during_evict_if_full(eviction: Eviction) {
    for (before, after) in [(4, 2), (2, 4)] {
        let lens = explore("the capacity moves", 1, move || {
            let subject = Subject::new(cache(4, eviction));
            for op in [X, SetCapacity(before)] {
                subject.apply(op);
            }
            race(&subject, 2, 0, move |subject, role| {
                subject.apply([SetCapacity(after), EvictIfFull][role])
            });
            subject.cache().len()
        });
        assert!(lens.into_iter().eq([1]));
    }
}

fn two_threads_set_the_capacity(eviction: Eviction) {
    Model::new(cache(2, eviction), &[X])
        .thread(&[SetCapacity(0)])
        .thread(&[SetCapacity(2)])
        .check(2);
}

/// Only the add can evict, so it alone decides how far the capacity falls.
fn set_capacity_gives_up_during_an_add(eviction: Eviction) {
    let capacities = explore("set_capacity gives up", 1, move || {
        let subject = Subject::new(cache(3, eviction));
        for op in [X, Y, add('z', 1)] {
            subject.apply(op);
        }
        let replies = race(&subject, 2, 0, |subject, role| match role {
            0 => unable_to_hash(|| subject.cache().set_capacity(1)),
            _ => subject.apply(add('a', 1)) == Reply::Did(true),
        });
        let capacity = subject.cache().capacity();
        let (panicked, added) = (replies[0], replies[1]);
        assert!(added && (panicked || capacity == 1));
        subject.finish('a');
        capacity
    });
    assert!(capacities.contains(&1) && capacities.contains(&3));
}
