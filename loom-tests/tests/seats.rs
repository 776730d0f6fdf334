//! Threads that arrive and leave. A seat, and all that a table keeps under it, has one tenant.

use std::sync::Arc;

use loom_tests::{BATCHING, Life::*, Model, Op::*, Reply, Setup, Subject, explore, spawn};

#[test]
fn two_threads_use_a_table_for_the_first_time() {
    Model::new(Setup::table(2).cold(), &[])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Add('b', 2, Endless)])
        .check(2);
}

#[test]
fn the_permit_of_a_newcomers_removal_is_found() {
    Model::new(Setup::table(1).cold(), &[Add('x', 7, Endless)])
        .thread(&[Remove('x')])
        .thread(&[Peek('x'), Add('a', 1, Endless)])
        .check(2);
}

/// Nothing but the seat orders the second thread after the first, whose permits, retired nodes
/// and epoch handle it may inherit.
#[test]
fn a_seat_passes_from_one_thread_to_the_next() {
    let footprints = explore("a seat passes on", 2, || {
        let table = Subject::new(Setup::table(BATCHING));
        table.apply(Add('a', 1, Endless));
        table.apply(Add('b', 2, Endless));

        loom::explore();
        let removers = ['a', 'b'].map(|key| {
            let table = Arc::clone(&table);
            spawn(move || table.apply(Remove(key)))
        });
        let removed = removers.map(|remover| remover.join().unwrap());
        loom::stop_exploring();

        assert_eq!(removed, [Reply::Found(1), Reply::Found(2)]);
        let footprint = table.stats().bytes;
        assert_eq!(table.finish('a'), None);
        footprint
    });
    // The table keeps a record for each seat, and is otherwise the same in every run.
    assert_eq!(footprints.len(), 2, "seats must be both reused and not");
}
