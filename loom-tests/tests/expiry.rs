//! Deadlines and their bounds. Every model ends by checking that a purge finds each entry in time.

use loom_tests::{Life::*, Model, Op::*, Setup};

#[test]
fn an_entry_that_was_seen_expired_is_not_refreshed() {
    Model::new(Setup::table(2).pinned().refreshing(), &[Add('a', 1, Short)])
        .thread(&[Get('a'), Peek('a')])
        .thread(&[Tick, Peek('a'), Peek('a')])
        .check(3);
}

#[test]
fn a_refresh_an_expiry_and_a_replacement() {
    Model::new(Setup::table(4).pinned().refreshing(), &[Add('a', 1, Short)])
        .thread(&[Get('a')])
        .thread(&[Tick, Peek('a')])
        .thread(&[Update('a', 2)])
        .check(2);
}

/// The purge raises the bound for the bucket in which the write lowers it.
#[test]
fn a_purge_does_not_hide_a_deadline_that_is_written_beside_it() {
    let given = [Add('x', 7, Short), Add('a', 1, Endless), Tick];
    for write in [SetLife('a', Short), Insert('a', 2, Short)] {
        Model::new(Setup::table(3).pinned(), &given)
            .thread(&[write])
            .thread(&[Purge])
            .check(2);
    }
}

/// Here they meet only higher up the tree of bounds.
#[test]
fn a_purge_does_not_hide_a_deadline_in_another_bucket() {
    let given = [
        Add('x', 7, Short),
        Add('y', 8, Endless),
        Add('a', 1, Endless),
        Tick,
    ];
    Model::new(Setup::table(3).pinned(), &given)
        .thread(&[SetLife('a', Short)])
        .thread(&[Purge])
        .check(3);
}

#[test]
fn a_purge_does_not_hide_an_add() {
    Model::new(Setup::table(2).pinned(), &[Add('x', 7, Short), Tick])
        .thread(&[Add('a', 1, Short)])
        .thread(&[Purge])
        .check(2);
}

#[test]
fn two_purges_do_not_hide_a_deadline() {
    let given = [Add('x', 7, Short), Add('a', 1, Endless), Tick];
    Model::new(Setup::table(2).pinned(), &given)
        .thread(&[Purge])
        .thread(&[SetLife('a', Short), Purge])
        .check(2);
}

#[test]
fn the_earlier_of_two_deadlines_is_bounded() {
    let given = [Add('a', 1, Endless), Add('b', 2, Endless)];
    Model::new(Setup::table(2).pinned(), &given)
        .thread(&[SetLife('a', Short)])
        .thread(&[SetLife('b', Long)])
        .check(3);
}

/// Each of these leaves the bound alone, and trusts the write that it follows to lower it.
#[test]
fn a_deadline_that_is_inherited_or_extended_is_bounded() {
    for heir in [Update('a', 2), Insert('a', 2, Long), Get('a')] {
        Model::new(Setup::table(2).pinned().refreshing(), &[])
            .thread(&[Add('a', 1, Short)])
            .thread(&[heir])
            .check(2);
    }
}
