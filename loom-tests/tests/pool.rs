//! Slabs and free lists that are taken away while another thread allocates. No node is handed out
//! twice, lost, or used after its slab has gone.

use loom_tests::{Life::*, Model, Op, Op::*, Setup, Sight::*};

const X: Op = Add('x', 7, Endless);
const A: Op = Add('a', 1, Endless);

/// Every node of the first slab is on the free stack.
fn emptied() -> Vec<Op> {
    let keys = ['w', 'x', 'y', 'z'];
    let adds = keys.map(|key| Add(key, 7, Endless));
    [&adds[..], &keys.map(Remove), &[Reclaim]].concat()
}

#[test]
fn a_slab_is_trimmed_under_an_add() {
    Model::new(Setup::table(4).thread_pinned(1), &emptied())
        .thread(&[Shrink])
        .thread(&[A])
        .must_see(SlabTrimmed)
        .check(1);
}

/// The given add leaves a node in the free list of the thread that starts first.
#[test]
fn a_free_list_is_adopted_under_its_owner() {
    Model::new(Setup::table(2).thread_pinned(1), &[X])
        .thread(&[Shrink])
        .thread(&[A])
        .check(1);
}

/// Here the grace periods can end, so the list and its slab can go as soon as the owner allows.
#[test]
fn an_adopted_free_list_outlasts_its_owners_add() {
    Model::new(Setup::table(2), &[X, Remove('x'), Reclaim])
        .thread(&[AtOnce(&Shrink)])
        .thread(&[A])
        .check(1);
}

#[test]
fn a_slab_outlasts_the_reader_of_its_last_entry() {
    Model::new(Setup::table(2), &[X])
        .thread(&[Remove('x'), Shrink])
        .thread(&[Get('x')])
        .must_see(SlabTrimmed)
        .check(1);
}

/// A new thread keeps one node of a free batch, and puts the rest back.
#[test]
fn two_new_threads_split_a_free_batch() {
    Model::new(Setup::table(4).distinct_hashes().pinned(), &emptied())
        .thread(&[A])
        .thread(&[Add('b', 2, Endless)])
        .check(2);
}

/// The first slab has four nodes.
#[test]
fn two_adds_want_a_new_slab() {
    let given = ['w', 'x', 'y', 'z'].map(|key| Add(key, 7, Endless));
    let setup = Setup::table(8).distinct_hashes().pinned();
    Model::new(setup, &[&[Reserve(4)], &given[..]].concat())
        .thread(&[A])
        .thread(&[Add('b', 2, Endless)])
        .symmetric()
        .check(2);
}

/// Eight nodes are free. The next collection puts half of them in a bale.
fn ready_to_bale() -> Vec<Op> {
    let adds = ('s'..='z').map(|key| Add(key, 7, Endless));
    let removals = ('s'..='z').map(Remove);
    Vec::from_iter(adds.chain(removals).chain([Reclaim]))
}

#[test]
fn free_nodes_are_baled_under_an_add() {
    let setup = Setup::table(8).distinct_hashes().thread_pinned(1);
    Model::new(setup, &ready_to_bale())
        .thread(&[Reclaim])
        .thread(&[A])
        .check(1);
}

/// The given adds use up the free stack.
#[test]
fn two_adds_want_one_bale() {
    let adds = ['w', 'x', 'y', 'z'].map(|key| Add(key, 7, Endless));
    let given = [&ready_to_bale()[..], &[Reclaim], &adds].concat();
    Model::new(Setup::table(8).distinct_hashes().pinned(), &given)
        .thread(&[A])
        .thread(&[Add('b', 2, Endless)])
        .check(1);
}
