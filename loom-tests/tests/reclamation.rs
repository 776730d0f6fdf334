//! Keys and values are dropped once, and never under a reader. Each model insists that something
//! was dropped during its race, since otherwise there would be nothing to find.

use loom_tests::{Life::*, Model, Op, Op::*, Setup, Sight::*};

const A: Op = Add('a', 1, Endless);

fn table(capacity: usize) -> Setup {
    Setup::table(capacity).collecting_at_once()
}

#[test]
fn a_node_is_reused_only_after_its_reader() {
    for read in [Get('a'), Scan('a')] {
        Model::new(table(2), &[A])
            .thread(&[Remove('a'), Reclaim, Add('b', 2, Endless), Peek('b')])
            .thread(&[read])
            .must_see(KeyReclaimed)
            .must_see(NodeReused)
            .check(2);
    }
}

#[test]
fn a_replaced_value_outlasts_its_reader() {
    Model::new(table(2), &[A])
        .thread(&[Swap('a', 2), Reclaim])
        .thread(&[Get('a')])
        .must_see(ValueReclaimed)
        .check(2);
}

#[test]
fn writes_alone_recycle_nodes_under_a_reader() {
    let swaps = [2, 3, 4, 5, 6, 7, 8, 9].map(|value| Swap('a', value));
    Model::new(Setup::table(1), &[A])
        .thread(&swaps)
        .thread(&[Get('a')])
        .must_see(NodeReused)
        .check(1);
}

#[test]
fn an_updated_entry_keeps_the_key_of_a_node_that_is_recycled() {
    Model::new(table(2), &[A])
        .thread(&[Update('a', 2), Reclaim, Add('b', 3, Endless)])
        .thread(&[Get('a')])
        .must_see(ValueReclaimed)
        .check(2);
}

#[test]
fn a_shared_key_outlasts_the_readers_of_all_its_nodes() {
    for exit in [Remove('a'), Swap('a', 3)] {
        Model::new(table(2), &[A])
            .thread(&[Update('a', 2), exit, Reclaim])
            .thread(&[Get('a')])
            .must_see(KeyReclaimed)
            .check(2);
    }
}

/// One thread empties the holder's value and the other its key. The later of the two frees it.
#[test]
fn two_threads_empty_the_halves_of_a_key_holder() {
    Model::new(table(2), &[A, Update('a', 2), Remove('a')])
        .thread(&[Reclaim])
        .thread(&[Add('b', 3, Endless), Remove('b')])
        .must_see(KeyReclaimed)
        .check(1);
}

/// The first batch is on the free stack, and `reclaim` puts the second there.
#[test]
fn a_batch_is_recycled_while_an_add_takes_another() {
    let adds = ['x', 'y', 'z'].map(|key| Add(key, 1, Endless));
    let given = [&adds[..], &[Remove('x'), Remove('y'), Reclaim, Remove('z')]].concat();
    Model::new(table(4), &given)
        .thread(&[Reclaim])
        .thread(&[A, Peek('a')])
        .must_see(NodeReused)
        .check(2);
}

#[test]
fn an_update_that_loses_does_not_drop_the_key_it_borrowed() {
    Model::new(table(2), &[A])
        .thread(&[Update('a', 2)])
        .thread(&[Remove('a'), Reclaim])
        .must_see(KeyReclaimed)
        .check(1);
}

/// The loser's key stays in its aborted node, where the winner may be comparing it.
#[test]
fn the_key_of_an_aborted_add_outlasts_its_rival() {
    for loser in [A, Swap('a', 1)] {
        Model::new(Setup::table(4), &[])
            .thread(&[loser, AtOnce(&Reclaim)])
            .thread(&[Add('a', 2, Endless)])
            .must_see(AddAborted)
            .must_see(KeyReclaimed)
            .check(2);
    }
}

#[test]
fn an_exit_callback_reads_its_entry_while_another_thread_reclaims() {
    for exit in [Remove('a'), Insert('a', 2, Endless)] {
        Model::new(table(2), &[A])
            .thread(&[exit])
            .thread(&[Reclaim])
            .must_see(KeyReclaimed)
            .check(1);
    }
}

/// Only `reclaim` starts a grace period here, and it runs on the thread that retired nothing.
#[test]
fn reclaim_takes_another_threads_retired_node() {
    Model::new(table(4), &[A])
        .thread(&[Remove('a')])
        .thread(&[Reclaim])
        .must_see(KeyReclaimed)
        .check(1);
}

/// No grace period can end here, which leaves time for more preemptions around the ring.
#[test]
fn reclaim_drains_a_ring_while_its_owner_adds_to_it() {
    Model::new(Setup::table(4).thread_pinned(0), &[A])
        .thread(&[Remove('a')])
        .thread(&[Reclaim])
        .check(2);
}

#[test]
fn reclaim_takes_from_a_ring_that_its_owner_fills_and_drains() {
    Model::new(table(4), &[A, Swap('a', 2)])
        .thread(&[Swap('a', 3), Remove('a')])
        .thread(&[Reclaim])
        .must_see(KeyReclaimed)
        .check(1);
}
