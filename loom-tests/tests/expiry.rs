//! Deadlines and their hints. Every model ends by checking that a purge finds each entry in time.

use loom_tests::{Life::*, Model, Op::*, Setup};

#[test]
fn an_entry_that_was_seen_expired_is_not_refreshed() {
    Model::new(Setup::table(2).refreshing(), &[Add('a', 1, Short)])
        .thread(&[Get('a'), Peek('a')])
        .thread(&[Tick, Peek('a'), Peek('a')])
        .check(3);
}

#[test]
fn a_refresh_an_expiry_and_a_replacement() {
    Model::new(Setup::table(4).refreshing(), &[Add('a', 1, Short)])
        .thread(&[Get('a')])
        .thread(&[Tick, Peek('a')])
        .thread(&[Update('a', 2)])
        .check(2);
}

/// The purge raises the hint for the group of slots in which the write lowers it.
#[test]
fn a_purge_does_not_hide_a_deadline_that_is_written_beside_it() {
    let given = [Add('x', 7, Short), Add('a', 1, Endless), Tick];
    for write in [SetLife('a', Short), Insert('a', 2, Short)] {
        Model::new(Setup::table(3), &given)
            .thread(&[write])
            .thread(&[Purge])
            .check(2);
    }
}

/// Here they meet only higher up the tree of hints.
#[test]
fn a_purge_does_not_hide_a_deadline_in_another_group() {
    let given = [
        Add('x', 7, Short),
        Add('y', 8, Endless),
        Add('a', 1, Endless),
        Tick,
    ];
    Model::new(Setup::table(3), &given)
        .thread(&[SetLife('a', Short)])
        .thread(&[Purge])
        .check(3);
}

#[test]
fn a_purge_does_not_hide_an_add() {
    Model::new(Setup::table(2), &[Add('x', 7, Short), Remove('x'), Tick])
        .thread(&[Add('a', 1, Short)])
        .thread(&[Purge])
        .check(2);
}

#[test]
fn two_purges_do_not_hide_a_deadline() {
    let given = [Add('x', 7, Short), Add('a', 1, Endless), Remove('x'), Tick];
    Model::new(Setup::table(2), &given)
        .thread(&[Purge])
        .thread(&[SetLife('a', Short), Purge])
        .check(2);
}

#[test]
fn the_earlier_of_two_deadlines_is_hinted() {
    let given = [Add('a', 1, Endless), Add('b', 2, Endless)];
    Model::new(Setup::table(2), &given)
        .thread(&[SetLife('a', Short)])
        .thread(&[SetLife('b', Long)])
        .check(3);
}

/// Each of these leaves the hint alone, and trusts the write that it follows to lower it.
#[test]
fn a_deadline_that_is_inherited_or_extended_is_hinted() {
    for heir in [Update('a', 2), Insert('a', 2, Long), Get('a')] {
        Model::new(Setup::table(2).refreshing(), &[])
            .thread(&[Add('a', 1, Short)])
            .thread(&[heir])
            .check(2);
    }
}
