//! Threads that arrive and leave. What a thread leaves in its record is neither lost nor taken twice.
//!
//! The given operations are run by the thread that starts first, so each has their permits and
//! retired nodes in turn.

use loom_tests::{Life::*, Model, Op, Op::*, Setup, Sight::*};

const X: Op = Add('x', 7, Endless);
const A: Op = Add('a', 1, Endless);
const B: Op = Add('b', 2, Endless);

#[test]
fn two_threads_use_a_table_for_the_first_time() {
    Model::new(Setup::table(2).cold(), &[])
        .thread(&[A])
        .thread(&[AtOnce(&B)])
        .check(1);
}

#[test]
fn the_permit_of_a_newcomers_removal_is_found() {
    Model::new(Setup::table(1).cold(), &[X])
        .thread(&[Remove('x')])
        .thread(&[Peek('x'), A])
        .check(1);
}

/// Nothing but the registry orders the newcomer after the thread whose number it may take.
#[test]
fn a_thread_leaves_while_another_arrives() {
    Model::new(Setup::table(2), &[A, B])
        .thread(&[Remove('a'), Leave])
        .thread(&[AtOnce(&Leave), AtOnce(&Remove('b'))])
        .must_see(RecordPruned)
        .check(1);
}

#[test]
fn a_thread_leaves_with_a_permit_that_another_draws() {
    Model::new(Setup::table(1), &[X, Remove('x')])
        .thread(&[Leave])
        .thread(&[A, B])
        .must_see(RecordPruned)
        .check(1);
}

#[test]
fn a_thread_leaves_with_a_retired_node_while_another_reclaims() {
    Model::new(Setup::table(1).collecting_at_once(), &[X])
        .thread(&[Remove('x'), Leave])
        .thread(&[Reclaim])
        .must_see(RecordPruned)
        .must_see(KeyReclaimed)
        .check(1);
}

/// The permit moves from the account to the bequest, and is free throughout.
#[test]
fn a_permit_is_drawn_while_its_account_is_closed() {
    Model::new(Setup::table(1).thread_pinned(1), &[X])
        .departed(&[Remove('x')])
        .thread(&[Reclaim])
        .thread(&[A, B])
        .must_see(RecordPruned)
        .check(3);
}

#[test]
fn two_threads_prune_one_record() {
    Model::new(Setup::table(1), &[X])
        .departed(&[Remove('x')])
        .thread(&[Peek('x')])
        .thread(&[AtOnce(&Reclaim), AtOnce(&A)])
        .must_see(RecordPruned)
        .check(1);
}

/// A map only counts, and its adds and removals are summed over the records.
#[test]
fn a_maps_counts_outlast_their_threads() {
    Model::new(Setup::map(), &[X])
        .thread(&[A, Leave])
        .thread(&[Remove('x'), Remove('a')])
        .must_see(RecordPruned)
        .check(1);
}

/// A lease lapses at the fifth collection that finds it unused. If the remover is too late to renew
/// its account and its ring, it gets new ones.
#[test]
fn an_idle_threads_leases_lapse_while_it_wakes() {
    let given = [A, Remove('a'), X, Reclaim, Reclaim, Reclaim, Reclaim];
    Model::new(Setup::table(1).thread_pinned(0), &given)
        .thread(&[Remove('x')])
        .thread(&[Reclaim, B])
        .check(1);
}

/// Here no period ends, so a notice must take nothing from under the thread that is pinned.
#[test]
fn a_lease_lasts_for_the_pin_that_found_it_held() {
    Model::new(Setup::table(1).thread_pinned(0), &[A, Remove('a'), X])
        .thread(&[Remove('x')])
        .thread(&[AtOnce(&Reclaim), AtOnce(&Reclaim)])
        .check(1);
}
