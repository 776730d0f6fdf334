//! The capacity is exact: no permit is lost, shared or hidden by a thread that stalls.

use loom_tests::{Life::*, Model, Op::*, Setup, Sight};

#[test]
fn the_last_permit_goes_to_one_of_two_keys() {
    Model::new(Setup::table(2).pinned(), &[Add('x', 7, Endless)])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Add('b', 2, Endless)])
        .check(3);
}

#[test]
fn the_last_permit_goes_to_one_of_two_adds_of_a_key() {
    Model::new(Setup::table(1).pinned(), &[])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Swap('a', 2)])
        .check(3);
}

#[test]
fn a_permit_that_was_given_back_goes_to_one_of_two_keys() {
    Model::new(
        Setup::table(1).pinned(),
        &[Add('x', 7, Endless), Remove('x')],
    )
    .thread(&[Add('a', 1, Endless)])
    .thread(&[Add('b', 2, Endless)])
    .check(3);
}

/// An add that follows a miss is never refused, wherever the remover stalls.
#[test]
fn a_permit_is_free_the_instant_its_key_is_absent() {
    for miss in [Peek('x'), Remove('x')] {
        Model::new(Setup::table(1).pinned(), &[Add('x', 7, Endless)])
            .thread(&[Remove('x')])
            .thread(&[miss, Add('a', 1, Endless)])
            .check(2);
    }
}

#[test]
fn a_permit_is_counted_once_while_its_remover_credits_it() {
    Model::new(Setup::table(1).pinned(), &[Add('x', 7, Endless)])
        .thread(&[Remove('x')])
        .thread(&[Add('a', 1, Endless), Add('b', 2, Endless)])
        .check(2);
}

#[test]
fn a_remover_and_a_rival_want_the_same_permit() {
    Model::new(Setup::table(1).pinned(), &[Add('x', 7, Endless)])
        .thread(&[Remove('x'), Add('a', 1, Endless)])
        .thread(&[Add('b', 2, Endless)])
        .check(2);
}

/// The first removal's intent names a node that is recycled, and then ended again.
#[test]
fn an_old_removal_is_not_credited_again() {
    let passing = ['x', 'y'].map(|key| [Add(key, 7, Endless), Remove(key)]);
    Model::new(
        Setup::table(1).pinned(),
        &[passing.as_flattened(), &[Reclaim]].concat(),
    )
    .thread(&[Add('a', 1, Endless), Remove('a')])
    .thread(&[Add('b', 2, Endless)])
    .must_see(Sight::NodeReused)
    .check(2);
}

#[test]
fn an_expired_entry_makes_room_for_one_of_two_keys() {
    Model::new(Setup::table(1).pinned(), &[Add('x', 7, Short), Tick])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Add('b', 2, Endless)])
        .check(2);
}

#[test]
fn an_add_is_not_refused_while_another_thread_expires_its_room() {
    for sweep in [Purge, Peek('x')] {
        Model::new(Setup::table(1).pinned(), &[Add('x', 7, Short), Tick])
            .thread(&[Add('a', 1, Endless)])
            .thread(&[sweep])
            .check(2);
    }
}

#[test]
fn a_replacement_needs_no_permit() {
    Model::new(Setup::table(1).pinned(), &[Add('a', 1, Endless)])
        .thread(&[Swap('a', 2)])
        .thread(&[Add('b', 3, Endless), Remove('a')])
        .check(2);
}

#[test]
fn the_length_counts_a_key_that_stays_while_another_comes_and_goes() {
    for setup in [Setup::map(), Setup::table(2)] {
        Model::new(setup.pinned(), &[Add('x', 7, Endless)])
            .thread(&[Add('a', 1, Endless), Remove('a')])
            .thread(&[Count('x')])
            .check(2);
    }
}

/// Another thread may remove the key before its adder has taken a further step.
#[test]
fn the_length_counts_a_key_that_stays_while_another_is_removed_as_it_is_added() {
    Model::new(Setup::map().pinned(), &[Add('x', 7, Endless)])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Remove('a'), Count('x')])
        .check(2);
}
