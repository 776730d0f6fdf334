//! A call does no work for each idle thread, whatever those did before.

use std::sync::Arc;

use shuttle::sync::Barrier;
use shuttle::thread;
use tierhash::{Cache, Table};

use super::steps;
use crate::history::setup::{Hashes, Spread};
use crate::runtime::repeat;

const CAPACITY: u64 = 256;
const CALLS: u64 = 2_000;

/// Compares the steps of `call` alone with those beside threads that have each made a `visit`.
fn assert_idle_threads_are_free<T: Send + Sync + 'static>(
    new: fn() -> T,
    visit: fn(&T),
    call: fn(&T, u64),
) {
    repeat(1, move |_| {
        let [alone, beside] = [0, 64].map(|threads| {
            let (subject, meeting) = (Arc::new(new()), Arc::new(Barrier::new(threads + 1)));
            visit(&subject);
            let spawn = |_| {
                let (subject, meeting) = (Arc::clone(&subject), Arc::clone(&meeting));
                thread::spawn(move || _ = (visit(&subject), meeting.wait(), meeting.wait()))
            };
            let idle = Vec::from_iter((0..threads).map(spawn));
            meeting.wait();
            (0..2 * CALLS).for_each(|key| call(&subject, key));
            let keys = 2 * CALLS..3 * CALLS;
            let cost: usize = keys.map(|key| steps(|| call(&subject, key))).sum();
            meeting.wait();
            idle.into_iter().for_each(|it| it.join().unwrap());
            cost
        });
        assert!(
            beside <= alone + alone / 10,
            "{alone} steps grew to {beside}"
        );
    });
}

fn table() -> Table<u64, (), Hashes> {
    let builder = Table::builder(CAPACITY as usize).hasher(Hashes::from(Spread::Good));
    builder.build().unwrap()
}

fn pass_through(table: &Table<u64, (), Hashes>) {
    assert!(table.add(0, ()).unwrap() && table.remove(&0).is_some());
}

#[test]
fn of_a_refusal() {
    assert_idle_threads_are_free(table, pass_through, |table, key| {
        assert_eq!(table.add(key, ()).is_ok(), key < CAPACITY);
    });
}

/// Nothing is retired here, so the reads alone must lead to grace periods.
#[test]
fn of_is_empty() {
    assert_idle_threads_are_free(table, pass_through, |table, _| assert!(table.is_empty()));
}

#[test]
fn of_an_eviction_of_values_with_destructors() {
    type Boxes = Cache<u64, Box<u64>, Hashes>;
    let new = || {
        let builder = Cache::builder(16).hasher(Hashes::from(Spread::Good));
        builder.build().unwrap()
    };
    let visit = |cache: &Boxes| _ = (cache.insert(0, Box::new(0)), cache.remove(&0));
    assert_idle_threads_are_free(new, visit, |cache, key| cache.insert(key, Box::new(key)));
}

/// The records of threads that have left are pruned together.
#[test]
fn of_a_call_after_another_thread_has_left() {
    const EXITS: u64 = 64;
    repeat(1, |_| {
        let [few, many] = [64, 256].map(|threads| {
            let (table, meeting) = (Arc::new(table()), Arc::new(Barrier::new(threads + 1)));
            let spawn = |_| {
                let (table, meeting) = (Arc::clone(&table), Arc::clone(&meeting));
                thread::spawn(move || _ = (table.len(), meeting.wait(), meeting.wait()))
            };
            pass_through(&table);
            let idle = Vec::from_iter((0..threads).map(spawn));
            meeting.wait();
            let after_an_exit = |_| {
                let shared = Arc::clone(&table);
                thread::spawn(move || shared.len()).join().unwrap();
                steps(|| assert!(table.get(&0).is_none()))
            };
            let cost: usize = (0..EXITS).map(after_an_exit).sum();
            meeting.wait();
            idle.into_iter().for_each(|it| it.join().unwrap());
            cost
        });
        assert!(many <= few + few / 4, "{few} steps grew to {many}");
    });
}
